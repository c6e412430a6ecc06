"""The policy of a posterior: the search's own until the mode is roughly known, and then rounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from botorch_boop.engine.seeds import Seeds
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.evaluation import Phase
from botorch_boop.inference import tuning
from botorch_boop.inference.mass import MassGoal
from botorch_boop.inference.prior import LogPrior, Prior
from botorch_boop.inference.rounds import Allowance, Rounds, before_rounds, region_of
from botorch_boop.models.estimates import NATS
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.phases import DefaultPolicy
from botorch_boop.search.step import Proposal, Step
from botorch_boop.space.space import Space


class PosteriorPolicy:
    """The search brings its audit, and its survey for other modes."""

    def __init__(
        self,
        aims: tuple[float, float],
        log_prior: LogPrior | None,
        space: Space,
        allowance: Allowance,
        seeds: Seeds,
    ) -> None:
        self._prior, self._allowance = Prior(log_prior, space), allowance
        goal = MassGoal(space.dimension, *aims, self._prior.allows)
        self._search = DefaultPolicy(NATS, seeds, has_arrived=_is_near_the_mode)
        self._rounds, self._begun = Rounds(goal, self._first_region, allowance, seeds), False
        self._doubt: str | None = None

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Step:
        if not (self._begun or whole or before_rounds(snapshot) < snapshot.rows):
            step = self._search(self._prior.added_to(snapshot, -np.inf))
            if not step.converged and not self._is_spent(snapshot):
                return _WithoutPrior(step, self._prior)
        self._begun, self._snapshot = True, snapshot
        # The search must keep away from where the prior is 0. The rounds ask the prior itself.
        step = self._rounds(self._prior.added_to(snapshot, np.nan), whole)
        step.doubt = self._doubt
        return step

    def _is_spent(self, snapshot: Snapshot) -> bool:
        spent = self._allowance.room(snapshot, 1e-9, tuning.SEARCH_SHARE)[0] < 1
        return spent and bool(snapshot.data.has_value.sum() > 2)

    def _first_region(self, snapshot: Snapshot) -> TrustRegion:
        searched = self._prior.added_to(self._snapshot, -np.inf).first(before_rounds(snapshot))
        unfinished = self._is_spent(searched) or not searched.during(Phase.SURVEY).any()
        if unfinished and not self._search(searched, True).converged:
            self._doubt = "its look for other modes was cut short"
        return region_of(self._search.tracker.fit(searched))


def _is_near_the_mode(model: LocalModel, _: float) -> bool:
    return not model.climbing and model.regrets.mean() < tuning.NEAR_THE_MODE * len(model.best)


class _WithoutPrior(Step):
    """A step of the search, with its rule for stopping in the objective's own terms."""

    def __init__(self, step: Step, prior: Prior) -> None:
        self._step, self._prior = step, prior
        self.best, self.fault, self.stuck = step.best, step.fault, step.stuck
        self.high = step.best[None]

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        x, forecast, stop = self._step.propose(pending, rng)
        offset = float(self._prior(x[None])[0])
        if not np.isfinite(offset):
            return Proposal(x, forecast, replace(stop, tolerance=np.inf))
        best_f = None if stop.best_f is None else stop.best_f - offset
        return Proposal(x, forecast, replace(stop, best_f=best_f, mean=stop.mean - offset))
