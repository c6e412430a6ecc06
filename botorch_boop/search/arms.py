"""The *arms* of a search with choices: one for each combination, each with a search of its own.

An arm sees only its own evaluations, in the unit cube of the parameters that are left.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.scales import CLOSE
from botorch_boop.reasons import Phase, Reason
from botorch_boop.search.blocks import as_first_point
from botorch_boop.search.design import Design, is_flat_everywhere
from botorch_boop.search.step import Planner, Step
from botorch_boop.space.space import Space
from botorch_boop.stopping import GradientGoal


class Arm:
    """One combination, whose `place` is on the `contested` axes of the `whole` space."""

    def __init__(self, whole: Space, place: ndarray) -> None:
        self._axes, self.place = list(whole.contested), place
        self.rest = [axis for axis in range(whole.dimension) if axis not in self._axes]

    def holds(self, U: ndarray) -> ndarray:
        """Which of `n x d` points of the whole cube are its own."""
        return (np.abs(U[:, self._axes] - self.place) < CLOSE).all(1)

    def lifted(self, u: ndarray) -> ndarray:
        """A point of its own cube, in the whole one."""
        point = np.zeros(len(self._axes) + len(self.rest))
        point[self._axes], point[self.rest] = self.place, u
        return point

    def start(self, u: ndarray) -> ndarray:
        """Its feasible point that is most like one of the whole cube."""
        return self.lifted(u[:0])


class Climber(Arm):
    """An arm that has other parameters to search.

    Attributes:
        snapshot: Its part of the history that it has last followed.
        step: What its planner makes of that, once its design is done.
    """

    snapshot: Snapshot
    step: Step | None = None

    def __init__(
        self, whole: Space, place: ndarray, design: Callable[[Space], Design], planner: Planner
    ) -> None:
        super().__init__(whole, place)
        middle = whole.from_unit(torch.from_numpy(self.lifted(np.full(len(self.rest), 0.5))))
        self.space = whole.held(middle, self._axes)
        self.design, self._planner = design(self.space), planner
        self._rows: list[int] = []
        self._followed: tuple[int, bool] | None = None

    def start(self, u: ndarray) -> ndarray:
        return self.lifted(self.design.inside(u[self.rest]))

    def follow(self, snapshot: Snapshot, whole: bool) -> None:
        self._rows = np.flatnonzero(self.holds(snapshot.data.X)).tolist()
        if self._followed == (len(self._rows), whole):
            return
        own = snapshot.some(self._rows)
        data = own.data._replace(X=own.data.X[:, self.rest]).without_gradients()
        reasons = tuple(map(self._own_reason, own.reasons))
        self.snapshot = own._replace(data=data, reasons=reasons, space=self.space)
        has_a_hill = data.has_value.any() and not is_flat_everywhere(data)
        is_ready = has_a_hill and self.design.is_done(self.snapshot)
        self.step = self._planner(self.snapshot, whole) if is_ready else None
        self._followed = len(self._rows), whole

    def propose(
        self, hint: ndarray | None, shares: bool, pending: Pending, rng: np.random.Generator
    ) -> Proposal:
        """Its own next step. Its design takes in the `hint`, which is another arm's best point."""
        pending = self._own_pending(pending)
        if self.step is None:
            u = self._first_point(hint, pending, rng)
            proposal = as_first_point(u, self.snapshot, pending, shares)
        else:
            proposal = self.step.propose(pending, rng)
        x, reason, stop, _ = proposal
        lead = None if reason.lead is None else self._rows[reason.lead]
        stop = replace(stop, gradient_goal=GradientGoal())
        return Proposal(self.lifted(x), reason._replace(lead=lead), stop)

    def _own_pending(self, pending: Pending) -> Pending:
        rows = np.flatnonzero(self.holds(pending.X))
        reasons = (pending.reasons[row] for row in rows)
        return Pending(
            pending.X[rows][:, self.rest], tuple(r and self._own_reason(r) for r in reasons)
        )

    def _first_point(
        self, hint: ndarray | None, pending: Pending, rng: np.random.Generator
    ) -> ndarray:
        data = self.snapshot.data
        seen = np.vstack([data.X, pending.X])
        u = None if hint is None or len(seen) > 1 else self.space.feasible(hint)
        if u is None or self.space.is_among(u, seen):
            u = self.design.point(len(seen), seen, bool(data.failed.all()), rng)[0]
        return u

    def _own_reason(self, reason: Reason) -> Reason:
        """To an arm, an evaluation for the contest is a check of its peak, on a seed of its own."""
        if reason.phase == Phase.CONTEST:
            return Reason(Phase.AUDIT, reason.expected)
        is_known = reason.lead in self._rows
        return reason._replace(lead=self._rows.index(reason.lead or 0) if is_known else None)


def arms_of(
    space: Space, design: Callable[[Space], Design], planner: Callable[[], Planner]
) -> list[Arm]:
    """One for each combination that has a feasible point."""
    places, constraints = space.combinations, space.constraints
    if space.is_enumerated:
        allowed = places if constraints is None else places[constraints.allow(places)]
        return [Arm(space, place) for place in allowed]
    arms = [Climber(space, place, design, planner()) for place in places]
    return [arm for arm in arms if _is_feasible(arm.space)]


class Screening(Design):
    """The first points of a search with choices: the same point, under each of them."""

    def __init__(self, arms: list[Arm], x0: ndarray | None, space: Space) -> None:
        self._arms, self._x0, self._space = arms, x0, space
        self._middle = np.nan_to_num(space.plausible.mean(0), nan=0.5) if x0 is None else x0
        # If that point fails under them all, others are tried.
        self.size = len(arms) + space.dimension + 2

    def point(
        self, number: int, seen: ndarray, failing: bool, rng: np.random.Generator
    ) -> tuple[ndarray, bool]:
        if number == 0 and self._x0 is not None and not self._space.is_among(self._x0, seen):
            return self._x0, True
        if (arm := next((arm for arm in self._arms if not arm.holds(seen).any()), None)) is None:
            return self._arms[number % len(self._arms)].start(rng.random(len(self._middle))), False
        return arm.start(self._middle), False

    def is_done(self, snapshot: Snapshot) -> bool:
        data = snapshot.data
        return bool(data.has_value.any()) and all(arm.holds(data.X).any() for arm in self._arms)

    def finds_nothing(self, snapshot: Snapshot) -> bool:
        is_thorough = snapshot.rows >= sum(len(arm.rest) + 2 for arm in self._arms)
        return is_thorough and is_flat_everywhere(snapshot.data)


def _is_feasible(space: Space) -> bool:
    with suppress(ValueError):
        return space.constraints is None or space.interior is not None
    return False
