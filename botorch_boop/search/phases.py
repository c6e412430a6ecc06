"""The default policy: which phase the search is in, and when it may end.

After its first points, a search passes through four phases. Each evaluation records its phase.

- *Climb.* The top is far, and each point aims to be higher than the last.
- *Refine.* The top is near, and each point aims to locate it more precisely.
- *Survey.* Cheap evaluations look for a higher hill, once the top's height is roughly known.
- *Audit.* The peak is evaluated, and the standard errors and the gradients are checked.

The model of the top chooses the points of the first two. The others may lead back to them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy import ndarray

from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.evaluation import Phase
from botorch_boop.models.estimates import coefficients
from botorch_boop.search import tuning
from botorch_boop.search.audit import Audit
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.local.tracker import Fit, Tracker
from botorch_boop.search.step import Proposal, RandomStep, Step, is_pending
from botorch_boop.search.survey import Survey
from botorch_boop.search.tuning import Parts
from botorch_boop.space.space import MOST_BY_VALUES

StoppingRule: TypeAlias = Callable[[LocalModel, float], bool]


def has_arrived(model: LocalModel, tolerance: float) -> bool:
    """The stopping rule: a model that fits the top is sure that the regret is below tolerance."""
    sure = np.quantile(model.regrets, tuning.CERTAINTY) < tolerance
    return bool(sure) and not model.climbing and model.settled


class DefaultPolicy:
    """Gives the step for ever longer snapshots of one history."""

    def __init__(
        self,
        tolerance: float | None,
        seeds: Seeds,
        parts: Parts | None = None,
        has_arrived: StoppingRule = has_arrived,
    ) -> None:
        self._seeds, self._parts, self._has_arrived = seeds, parts or Parts(), has_arrived
        self.tracker = Tracker(tolerance, seeds, self._parts)
        self._last: PolicyStep | None = None

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Step:
        step = self._step(snapshot, whole)
        return self._step(snapshot, True) if step.converged else step

    def _step(self, snapshot: Snapshot, whole: bool) -> Step:
        fit = self.tracker.fit(snapshot, whole)
        if fit.model is None:
            stuck = snapshot.data.X.shape[1] > MOST_BY_VALUES
            return RandomStep(fit.snapshot.data, fit.verdict.fault, stuck)
        if self._last is None or self._last.fit is not fit:
            rng = self._seeds.rng(Use.SURVEY, fit.snapshot.rows)
            self._last = PolicyStep(fit, fit.model, self._parts, rng, self._has_arrived)
        self._last.unseen = snapshot.data.X[fit.snapshot.rows :]
        return self._last


class PolicyStep(Step):
    """What follows from one fit.

    Attributes:
        unseen: Points that were evaluated after the fit. They count as pending.
    """

    def __init__(
        self,
        fit: Fit,
        model: LocalModel,
        parts: Parts,
        rng: np.random.Generator,
        has_arrived: StoppingRule = has_arrived,
    ) -> None:
        self.fit, self._model, self.unseen = fit, model, fit.snapshot.data.X[:0]
        self.best, self.expected_regret = model.best, model.regret_at(model.best)
        self.fault, self.floor, self.inferred_stderr = fit.verdict.fault, model.floor, model.noise
        factor = fit.calibration.factor
        self.understatement = (
            1.0 if fit.calibration.values.factor == 1 else factor * model.inflation
        )
        self.noise = _noise_near_the_top(fit, model)

        arrived = has_arrived(model, fit.tolerance)
        self._audit = Audit(fit, model, arrived) if parts.audit else None
        self._audit = self._audit if self._audit and self._audit.is_open else None
        # The survey runs to its end once it has begun, and has a last word before the search ends.
        surveying = fit.snapshot.phase(-1) in (Phase.SURVEY, Phase.AUDIT) and not model.climbing
        begun = fit.snapshot.during(Phase.SURVEY).any()
        due = arrived or (surveying if begun else model.located)
        self._survey = Survey(fit, model, parts, rng) if due and self._audit is None else None
        self._survey = self._survey if self._survey and self._survey.is_open else None
        self.converged = arrived and self._audit is None and self._survey is None
        self.doubt = _doubt(model, fit.tolerance, self._audit is not None)

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        proposal = None if self._audit is None else self._audit.propose(rng)
        if proposal is not None and is_pending(proposal.x, pending):
            proposal = None
        if proposal is None and self._survey is not None:
            proposal = self._survey.propose(pending)
        if proposal is None:
            proposal = self._model.propose(np.vstack([self.unseen, pending]), rng)
        return self._completed(proposal)

    def _completed(self, proposal: Proposal) -> Proposal:
        """With what every proposal records, and allowing for errors that are known to be wrong."""
        x, forecast, stop = proposal
        assert forecast is not None
        factor, goal = self.fit.calibration.factor, stop.gradient_goal
        if math.isinf(factor):  # Useless errors cannot say when to stop, so one item must do.
            stop = replace(stop, tolerance=math.inf)
        else:
            stop = replace(stop, inflation=factor * stop.inflation)
        if goal.weights is not None:
            by = min(self.fit.calibration.gradients.factor, tuning.USELESS) ** 2
            goal = goal._replace(weights=tuple(tuple(by * w for w in row) for row in goal.weights))
        if self.fault or self.fit.given_up:
            goal = goal._replace(needs_value=True)
        stop = replace(stop, gradient_goal=goal._replace(ask=self.fault is None))
        return Proposal(x, forecast._replace(regret=self.expected_regret, fault=self.fault), stop)


def _noise_near_the_top(fit: Fit, model: LocalModel) -> float | None:
    """The standard error near the top. A fitted one counts only after many points.

    Of reported ones the least is taken, since a wide region holds far points with huge errors.
    """
    data = fit.snapshot.data
    near = data.stderr[data.has_value & (model.fall(data.X) < model.depth)]
    if model.climbing or len(near) < len(model.best) + 2:
        return None
    if not np.isnan(near).any():
        return float(near.min())
    ample = len(near) > 2 * coefficients(len(model.best)) + tuning.OVERDUE
    return model.noise if ample and model.settled else None


def _doubt(model: LocalModel, tolerance: float, auditing: bool) -> str:
    if model.climbing:
        return "it was still climbing"
    if (most := np.quantile(model.regrets, tuning.CERTAINTY)) >= tolerance:
        return f"it could not yet rule out that the optimum is {most:.2g} better"
    if not model.settled:
        return "its model of the top had not settled"
    return "it was still " + ("checking the answer" if auditing else "looking for a higher hill")
