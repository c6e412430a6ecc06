"""The planner of a search with choices whose budget is too scant for each to be searched alone.

One surrogate then models them all, so that what is learnt under one choice serves the others. That
takes their tops to lie near each other. So it cannot end the search: the contest follows it.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import coefficients
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.blocks import Means, as_first_point
from botorch_boop.search.design import Design
from botorch_boop.search.step import Planner, Step, random_step
from botorch_boop.stopping import EarlyStopping


class Jointly:
    """A `Planner`. The `design` and the planner `together` are for the whole space."""

    def __init__(
        self, design: Design, together: Planner, contest: Planner, budget: float, shares: bool
    ) -> None:
        self._design, self._together, self._contest = design, together, contest
        self._budget, self._shares = budget, shares

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Step:
        space = snapshot.space
        combinations, others = len(space.combinations), space.dimension - len(space.contested)
        needed = tuning.TO_SEARCH_APART * combinations * coefficients(others)
        if Means.of(snapshot, self._budget).items >= needed or snapshot.during(Phase.CONTEST).any():
            return self._contest(snapshot, whole)
        # The points so far all lay at one place.
        if (number := snapshot.rows - combinations) < self._design.size:
            first = partial(self._first_point, snapshot, max(number, 0))
            return random_step(snapshot.data)._replace(propose=first)
        step = self._together(snapshot, whole)
        if step.ending != "converged":
            return step
        # A record of the contest shows that it has begun.
        top = float(snapshot.data.value[snapshot.data.has_value].max())
        reason = Reason(Phase.CONTEST, Expectation(top, 0.0, top, step.outlook.expected_regret))
        opening = Proposal(step.outlook.best, reason, EarlyStopping(tolerance=math.inf))
        outlook = step.outlook._replace(doubt="it had yet to search under each choice alone")
        return step._replace(propose=lambda *_: opening, outlook=outlook, ending=None)

    def _first_point(
        self, snapshot: Snapshot, number: int, pending: Pending, rng: np.random.Generator
    ) -> Proposal:
        seen = np.vstack([snapshot.data.X, pending.X])
        u, _ = self._design.point(number + len(pending.X), seen, False, rng)
        return as_first_point(u, snapshot, pending, self._shares)
