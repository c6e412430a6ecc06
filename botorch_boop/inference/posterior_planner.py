"""The planner of a posterior: the search's own until the mode is roughly known, and then rounds."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.seeds import Seeds
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.inference import tuning
from botorch_boop.inference.mass import Mass, MassQuestion
from botorch_boop.inference.prior import Prior
from botorch_boop.inference.rounds import Allowance, Round, Rounds, before_rounds, region_of
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.scales import NATS
from botorch_boop.reasons import Phase
from botorch_boop.search.local.base import Progress
from botorch_boop.search.phases import Phases
from botorch_boop.search.step import Errors, Propose, Step


class PosteriorPlanner:
    """The search brings its audit, and its survey for other modes.

    Attributes:
        surveyed: False if a limit ended the search before that survey did.
    """

    def __init__(
        self,
        question: MassQuestion,
        prior: Prior,
        allowance: Allowance,
        seeds: Seeds,
        common_seeds: bool,
    ) -> None:
        self._prior, self._allowance = prior, allowance
        self._search = Phases(NATS, seeds, _is_near_the_mode, common_seeds)
        self._rounds = Rounds(question, self._first_region, allowance, seeds, common_seeds)
        self._begun, self.surveyed = False, True

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Step:
        if not (self._begun or whole or before_rounds(snapshot) < snapshot.rows):
            step = self._search(self._prior.added_to(snapshot, -np.inf))
            if step.ending != "converged" and not self._is_spent(snapshot):
                propose = partial(self._without_prior, step.propose)
                errors, high = Errors(fault=step.errors.fault), step.outlook.best[None]
                return step._replace(propose=propose, errors=errors, high=high)
        return self.current(snapshot, whole).step(snapshot)

    def current(self, snapshot: Snapshot, whole: bool) -> Round[Mass]:
        """The search must keep away from where the prior is 0. The rounds ask the prior itself."""
        self._begun, self._snapshot = True, snapshot
        return self._rounds.current(self._prior.added_to(snapshot, np.nan), whole)

    def _without_prior(
        self, propose: Propose, pending: Pending, rng: np.random.Generator
    ) -> Proposal:
        """A step of the search, with its rule for stopping in the objective's own terms."""
        proposal = propose(pending, rng)
        stop, offset = proposal.stop, float(self._prior(proposal.x[None])[0])
        if not np.isfinite(offset):
            return proposal._replace(stop=replace(stop, tolerance=np.inf))
        best_f, floor = (None if v is None else v - offset for v in (stop.best_f, stop.floor))
        stop = replace(stop, best_f=best_f, floor=floor, mean=stop.mean - offset)
        return proposal._replace(stop=stop)

    def _is_spent(self, snapshot: Snapshot) -> bool:
        spent = self._allowance.room(snapshot, 1e-9, tuning.SEARCH_SHARE)[0] < 1
        return spent and bool(snapshot.data.has_value.sum() > 2)

    def _first_region(self, snapshot: Snapshot) -> TrustRegion:
        searched = self._prior.added_to(self._snapshot, -np.inf).first(before_rounds(snapshot))
        unfinished = self._is_spent(searched) or not searched.during(Phase.SURVEY).any()
        self.surveyed = not unfinished or self._search(searched, True).ending == "converged"
        return region_of(self._search.tracker.fit(searched))


def _is_near_the_mode(progress: Progress, _: float) -> bool:
    enough = tuning.NEAR_THE_MODE * len(progress.best)
    return not progress.climbing and progress.regrets.mean() < enough
