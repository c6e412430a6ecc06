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
from botorch_boop.models.errors import FIT_ERRORS
from botorch_boop.models.estimates import OWN, top_depth
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.tuning import DEFAULT
from botorch_boop.reasons import Phase
from botorch_boop.search import tuning
from botorch_boop.search.blocks import is_opening, may_share
from botorch_boop.search.breakdowns import believed, price_at_the_top
from botorch_boop.search.gradient_check import BIASED, DEAR, Verdict, check_gradients
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.local.differences import DifferenceModel
from botorch_boop.search.local.gp import GPModel
from botorch_boop.search.local.newton import NewtonModel
from botorch_boop.search.nudges import as_independent, is_white
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.repeats import Calibration
from botorch_boop.search.stencils import are_enough, ends_a_stencil
from botorch_boop.search.tolerance import Tolerance, resolved
from botorch_boop.space.space import MOST_BY_VALUES


class Models(NamedTuple):
    """The one local model that is in use, if there are enough values for any.

    `given_up` says that the quadratic model has been tried, and was left for the GP.
    """

    gp: GPModel | None = None
    newton: NewtonModel | None = None
    given_up: bool = False


class Fit(NamedTuple):
    """A local model, and what it was fitted to.

    Attributes:
        snapshot: The history then, with penalties as failures and the errors corrected. Values
            are without the offsets of any seeds that they share.
        calibration: What its repeats say.
        verdict: What the values say of the gradients.
        is_white: Whether the `nudges` found much white noise.
        is_apart: Whether sharing seeds has been found to be of no use.
        price: An estimate's effort times its variance, at the top.
    """

    snapshot: Snapshot
    calibration: Calibration
    tolerance: float
    models: Models
    verdict: Verdict
    is_white: bool = False
    is_apart: bool = False
    price: float | None = None

    @property
    def model(self) -> LocalModel | None:
        return self.models.gp or self.models.newton


class Tracker:
    """Gives the latest fit for ever longer snapshots of one history."""

    def __init__(self, tolerance: Tolerance | None, seeds: Seeds, gradient_cost: float = 1) -> None:
        self._tolerance, self._seeds, self._gradient_cost = tolerance, seeds, gradient_cost
        self._kept: Fit | None = None
        self._latest: Fit | None = None
        self._followed = 0

    def fit(self, snapshot: Snapshot, whole: bool = True) -> Fit:
        """The fit to the `whole` history; or else to most of it, if the rest changes little."""
        for rows in range(self._followed, snapshot.rows):
            # Only a fit that chose a point is built on. Others may or may not have been made.
            if snapshot.reasons[rows].expected is not None and self._is_due(snapshot, rows):
                with suppress(*FIT_ERRORS):
                    self._kept = self._fit_at(snapshot, rows)
        self._followed = max(self._followed, snapshot.rows)
        if self._kept is None or whole or self._is_due(snapshot, snapshot.rows):
            return self._fit_at(snapshot, snapshot.rows)
        return self._kept

    def _is_due(self, snapshot: Snapshot, rows: int) -> bool:
        """Whether to fit again. In a long history, one more refining step can wait."""
        kept = self._kept
        if kept is None:
            return True
        if snapshot.reasons[rows - 1].leg is not None:  # Only a whole stencil says anything.
            return ends_a_stencil(snapshot, rows - 1)
        if kept.models.gp is None:
            return True
        if is_opening(snapshot, rows) and not snapshot.data.failed[rows - 1]:
            return False
        since, d = slice(kept.snapshot.rows, rows), snapshot.space.dimension
        phases = {reason.phase for reason in snapshot.reasons[since]}
        wait = kept.snapshot.ours.sum() // tuning.REFIT_GROWTH
        if phases == {Phase.POLL}:
            wait = 2 * d
        elif phases == {Phase.CLIMB} and d > tuning.MOST_ONE_BY_ONE:
            wait = d // tuning.CLIMB_LAG
        elif phases - {Phase.REFINE}:
            return True
        return bool(snapshot.data.failed[since].any() or rows - since.start >= wait)

    def _fit_at(self, snapshot: Snapshot, rows: int) -> Fit:
        if self._latest is None or self._latest.snapshot.rows != rows:
            self._latest = self._fitted(snapshot.first(rows))
        return self._latest

    def _fitted(self, snapshot: Snapshot) -> Fit:
        kept = self._kept
        fault = snapshot.fault or (kept and kept.verdict.fault) or None
        data = without_penalties(snapshot.data)
        tolerance = resolved(self._tolerance, data)
        white = is_white(snapshot, tolerance)
        # Of a value that reports no error, the nudges cannot tell how much else is shared.
        apart = white and not np.isnan(data.stderr).any()
        data = as_independent(snapshot._replace(data=data)) if apart else data
        calibration = Calibration.of(data.without_gradients() if fault else data)
        price, depth = price_at_the_top(snapshot), top_depth(tolerance, data.X.shape[1])
        snapshot = snapshot._replace(data=believed(calibration.data, snapshot, depth))
        models = self._models(snapshot, tolerance, Models() if kept is None else kept.models)
        if models.newton is not None and models.newton.stuck:
            models = self._models(snapshot, tolerance, Models(given_up=True))
        if models.gp is not None and snapshot.data.shared.any():
            gp, data = models.gp.gp, snapshot.data
            view = gp.data if len(gp.data.X) == len(data.X) else gp.hindsight(data).view
            snapshot = snapshot._replace(data=view._replace(seed=np.full(len(view.X), OWN)))
        fit = Fit(snapshot, calibration, tolerance, models, Verdict(fault), white, apart, price)
        if fit.model is None or not snapshot.data.has_gradient.any():
            return fit
        verdict = check_gradients(snapshot.data, fit.model.hill.metric, tolerance)
        # On the way up a curved ridge, the misfits all lean one way, as a bias would make them.
        if verdict.fault == BIASED and models.gp is not None and not models.gp.progress.located:
            verdict = verdict._replace(fault=None)
        if not verdict.fault and models.gp and not models.gp.gradients_pay(self._gradient_cost):
            verdict = verdict._replace(fault=DEAR)
        if verdict.fault:
            snapshot = snapshot.without_gradients()
            models = self._models(snapshot, tolerance, Models(given_up=models.given_up))
        return fit._replace(snapshot=snapshot, models=models, verdict=verdict)

    def _models(self, snapshot: Snapshot, tolerance: float, before: Models) -> Models:
        data, seed = snapshot.data, self._seeds.seed(Use.FIT, snapshot.rows, 0)
        earlier = None if before.gp is None else before.gp.gp
        if not before.given_up and may_share(snapshot) and are_enough(snapshot):
            last = before.newton if isinstance(before.newton, DifferenceModel) else None
            return Models(newton=DifferenceModel(snapshot, tolerance, seed, last))
        if not before.given_up and _suits_newton(snapshot, tolerance, before):
            start = None if earlier is None else earlier.incumbent
            return Models(newton=NewtonModel(snapshot, tolerance, seed, before.newton, start))
        if data.X.shape[1] > MOST_BY_VALUES or not data.has_value.any():
            return Models(given_up=before.given_up)
        known = ~np.isnan(data.value)
        zoom = snapshot.reasons[-1].phase not in (Phase.DESIGN, Phase.CLIMB, Phase.POLL)
        limits = snapshot.constraints, snapshot.lattice
        gp = LocalGP.fitted(data.rows(known), tolerance, DEFAULT, seed, earlier, zoom, *limits)
        model = GPModel(gp, snapshot.effort[known], by_values=before.given_up)
        return Models(gp=model, given_up=before.given_up)


def _suits_newton(snapshot: Snapshot, tolerance: float, before: Models) -> bool:
    """Whether the quadratic model suits these gradients better than the GP does.

    The GP needs a value beside each, and can hold only so many. A top that is level along some
    axes takes more than that.
    """
    data, d = snapshot.data, snapshot.data.X.shape[1]
    if data.has_gradient.sum() < 2:
        return False
    if d > tuning.MOST_FOR_GP_GRADIENTS or data.values_come_late or before.newton is not None:
        return True
    if before.gp is None or not snapshot.during(Phase.SURVEY).any():
        return False
    hill = before.gp.hill
    near = data.has_gradient & (hill.fall(data.X) < hill.depth)
    crowded = d * near.sum() > DEFAULT.most_derivatives
    return bool(crowded and (hill.metric.diagonal() < tuning.LEVEL * tolerance).any())
