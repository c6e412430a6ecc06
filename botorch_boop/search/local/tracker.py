"""Fitting a local model again and again as the history grows.

Each fit starts from the one before. Which fits are made depends on the history alone, so a resumed
search makes the same ones, and goes on as an unbroken search would.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.evaluation import Phase
from botorch_boop.models.errors import FIT_ERRORS
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.search import tuning
from botorch_boop.search.design import tolerance_for
from botorch_boop.search.gradient_check import BIASED, Verdict, check_gradients
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.local.gp import GPModel
from botorch_boop.search.local.newton import NewtonModel
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.repeats import Calibration
from botorch_boop.search.tuning import Parts
from botorch_boop.space.space import MOST_BY_VALUES


class Fit(NamedTuple):
    """A local model, and what it was fitted to.

    Attributes:
        snapshot: The history then, with penalties as failures and the errors corrected.
        calibration: What its repeats say.
        model: The model, or None if there are too few values to make one.
        verdict: What the values say of the gradients.
        given_up: Whether the quadratic model has been tried, and was left for the GP.
    """

    snapshot: Snapshot
    calibration: Calibration
    tolerance: float
    model: LocalModel | None
    verdict: Verdict
    given_up: bool


class Tracker:
    """Gives the latest fit for ever longer snapshots of one history."""

    def __init__(self, tolerance: float | None, seeds: Seeds, parts: Parts) -> None:
        self._tolerance, self._seeds, self._parts = tolerance, seeds, parts
        self._kept: Fit | None = None
        self._latest: Fit | None = None
        self._followed = 0

    def fit(self, snapshot: Snapshot, whole: bool = True) -> Fit:
        """The fit to the `whole` history; or else to most of it, if the rest changes little."""
        for rows in range(self._followed, snapshot.rows):
            # Only a fit that chose a point is built on. Others may or may not have been made.
            if snapshot.forecasts[rows] is not None and self._is_due(snapshot, rows):
                with suppress(*FIT_ERRORS):
                    self._kept = self._fit_at(snapshot, rows)
        self._followed = max(self._followed, snapshot.rows)
        if self._kept is None or whole or self._is_due(snapshot, snapshot.rows):
            return self._fit_at(snapshot, snapshot.rows)
        return self._kept

    def _is_due(self, snapshot: Snapshot, rows: int) -> bool:
        """Whether to fit again. In a long history, one more refining step can wait."""
        kept = self._kept
        if kept is None or not isinstance(kept.model, GPModel):
            return True
        since = range(kept.snapshot.rows, rows)
        chosen = [snapshot.forecasts[row] for row in since]
        if not all(f and f.phase == Phase.REFINE for f in chosen):
            return True
        failed = snapshot.data.failed[since.start : rows].any()
        return bool(failed or len(since) >= kept.snapshot.ours.sum() // tuning.REFIT_GROWTH)

    def _fit_at(self, snapshot: Snapshot, rows: int) -> Fit:
        if self._latest is None or self._latest.snapshot.rows != rows:
            self._latest = self._fitted(snapshot.first(rows))
        return self._latest

    def _fitted(self, snapshot: Snapshot) -> Fit:
        kept = self._kept
        fault = snapshot.fault or (kept and kept.verdict.fault) or None
        data = without_penalties(snapshot.data)
        tolerance = self._tolerance or tolerance_for(data)
        calibration = Calibration.of(data.without_gradients() if fault else data)
        snapshot = snapshot._replace(data=calibration.data)
        before, given_up = (None, False) if kept is None else (kept.model, kept.given_up)

        model = self._model(snapshot, tolerance, before, given_up)
        if isinstance(model, NewtonModel) and model.stuck:
            model, given_up = self._model(snapshot, tolerance, None, True), True
        verdict = Verdict(fault)
        if self._parts.audit and model is not None and snapshot.data.has_gradient.any():
            verdict = check_gradients(snapshot.data, model.metric, tolerance)
            # On the way up a curved ridge, the misfits all lean one way, as a bias would make them.
            if verdict.fault == BIASED and isinstance(model, GPModel) and not model.located:
                verdict = verdict._replace(fault=None)
            if verdict.fault:
                snapshot = snapshot._replace(data=snapshot.data.without_gradients())
                model = self._model(snapshot, tolerance, None, given_up)
        return Fit(snapshot, calibration, tolerance, model, verdict, given_up)

    def _model(
        self, snapshot: Snapshot, tolerance: float, before: LocalModel | None, given_up: bool
    ) -> LocalModel | None:
        data, seed = snapshot.data, self._seeds.seed(Use.FIT, snapshot.rows, 0)
        if not given_up and _suits_newton(snapshot, tolerance, before):
            return NewtonModel(snapshot, tolerance, seed, before)
        if data.X.shape[1] > MOST_BY_VALUES or not data.has_value.any():
            return None
        known = ~np.isnan(data.value)
        earlier = before.gp if isinstance(before, GPModel) else None
        zoom = snapshot.phase(-1) not in (Phase.DESIGN, Phase.CLIMB)
        gp = LocalGP.fitted(
            data.rows(known), tolerance, self._parts.gp, seed, earlier, zoom, snapshot.constraints
        )
        return GPModel(gp, snapshot.effort[known], self._parts, by_values=given_up)


def _suits_newton(snapshot: Snapshot, tolerance: float, before: LocalModel | None) -> bool:
    """Whether the quadratic model suits these gradients better than the GP does.

    It needs a value beside each, and can hold only so many. A top that is level along some axes
    takes more than that.
    """
    data, d = snapshot.data, snapshot.data.X.shape[1]
    if data.has_gradient.sum() < 2:
        return False
    if d > tuning.MOST_FOR_GP_GRADIENTS or data.values_come_late or isinstance(before, NewtonModel):
        return True
    if not isinstance(before, GPModel) or not snapshot.during(Phase.SURVEY).any():
        return False
    near = data.has_gradient & (before.fall(data.X) < before.depth)
    crowded = d * near.sum() > before.gp.tuning.most_derivatives
    return bool(crowded and (before.metric.diagonal() < tuning.LEVEL * tolerance).any())
