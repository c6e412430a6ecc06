"""What the policies of all goals share: first points, then a planner's steps, in a box that grows.

The goals are the maximum, in `maximum.py`, and the profiles and the posterior, in `inference/`.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.ledger import Ledger
from botorch_boop.engine.outage import may_yet_work, require_a_success
from botorch_boop.engine.policy import Answer, Pending, Policy, Proposal
from botorch_boop.engine.seeds import Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.errors import FIT_ERRORS
from botorch_boop.models.estimates import Estimates
from botorch_boop.search.blocks import as_first_point, may_share
from botorch_boop.search.design import Design, is_flat_everywhere
from botorch_boop.search.endings import Notices
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.settings import Settings
from botorch_boop.search.step import Planner, Step, random_step
from botorch_boop.search.tolerance import resolved
from botorch_boop.search.widening import Sides, high_ground
from botorch_boop.space.space import MOST_BY_VALUES, Space
from botorch_boop.threads import modelling


class Goal(Policy[Answer]):
    """A subclass gives its `planner`, and makes its answer in `finish` and `salvage`."""

    # The most parameters that it takes without gradients, and its refusal of more.
    most_by_values = MOST_BY_VALUES
    too_many = f"without gradients a search takes at most {MOST_BY_VALUES} parameters, not {{}}"
    # What has been worked out from the history so far, each with what it was for.
    _step: tuple[int, Step] | None
    _sides: tuple[Snapshot, Sides | None] | None = None
    _screened: tuple[Snapshot, Estimates] | None = None

    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self.settings, self.ledger = settings, ledger
        self.notices = Notices(settings.aim is None and settings.own_scale is None)
        self._x0 = settings.start(ledger.space)
        self._enter_box()

    @abstractmethod
    def planner(self) -> Planner:
        """A new one, for the ledger's latest box."""

    def design(self) -> Design:
        """A new one, for that box too."""
        return self.design_in(self.ledger.space, self._x0)

    def design_in(self, space: Space, x0: Tensor | None) -> Design:
        method, asked, d = self.settings.method, self.settings.initial_points, space.dimension
        return Design(
            method.design(asked or method.initial_points(d), d, self.ledger.seeds.rng(Use.DESIGN)),
            1.0 if asked else method.initial_width,
            None if x0 is None else space.to_unit(x0).numpy(),
            space,
        )

    @property
    def tolerance(self) -> float:
        return resolved(self.settings.aim, self._sound)

    @property
    def design_is_done(self) -> bool:
        """Even a likelihood that is flat has intervals, and a posterior."""
        snapshot = self.ledger.snapshot
        return self._design.is_done(snapshot) or self._design.finds_nothing(snapshot)

    @property
    def step(self) -> Step:
        """What the planner makes of the history, once the design is done."""
        if self._step is None or self._step[0] != len(self.ledger.history):
            self._step = len(self.ledger.history), self.decide(whole=False)
        return self._step[1]

    def decide(self, whole: bool) -> Step:
        try:
            with modelling():
                return self._planner(self.ledger.snapshot, whole)
        except FIT_ERRORS as error:
            return self._without_model(error)

    def observe(self) -> None:
        """Widen the box, if it is time to."""
        ledger = self.ledger
        if ledger.space is self._space and (sides := self.sides()) is not None:
            fresh = len(ledger.history) - ledger.boxes[-1].rows
            due = self.design_is_done and self.step.ending == "converged"
            if (due or fresh >= ledger.space.dimension + 2) and (wider := sides.widened()):
                ledger.widen(wider)
        if ledger.space is not self._space:
            self._enter_box()

    def ending(self) -> str | None:
        if not self.design_is_done:
            return None
        if self.step.errors.fault and self._needs_gradients:
            return "gradients"
        return self.step.ending

    def should_wait(self, pending: int) -> bool:
        """Spare trials will soon complete the design, and a blind one would be a waste."""
        told = len(self.ledger.history)
        spare = told > 0 and pending > 0 and told + pending > self._design.size
        return spare and not self.design_is_done

    def propose(self, number: int, pending: Pending, rng: np.random.Generator) -> Proposal:
        self._require_an_objective_that_will_do()
        if not self.design_is_done or (number == 0 and self._x0 is not None):
            first = self._first_point(number, pending, rng)
            if first.exactly is not None or not self.design_is_done:
                return first
        self.notices.give(self.step.errors, self._sound)
        try:
            with modelling():
                proposal = self.step.propose(pending, rng)
            if not np.isfinite([*proposal.x, *(proposal.reason.expected or ())[:3]]).all():
                raise FloatingPointError("its proposal is not finite")
        except FIT_ERRORS as error:
            return self._without_model(error).propose(pending, rng)
        return proposal

    def sides(self) -> Sides | None:
        """What the history asks of the open sides, if there are any and it asks anything yet."""
        snapshot = self.ledger.snapshot
        if self._sides is None or self._sides[0] is not snapshot:
            self._sides = snapshot, self._sides_of(snapshot)
        return self._sides[1]

    @property
    def _sound(self) -> Estimates:
        """The history's estimates, with its penalties as failures."""
        snapshot = self.ledger.snapshot
        if self._screened is None or self._screened[0] is not snapshot:
            self._screened = snapshot, without_penalties(snapshot.data)
        return self._screened[1]

    def _sides_of(self, snapshot: Snapshot) -> Sides | None:
        if not snapshot.space.open_sides.any() or snapshot.data.failed.all():
            return None
        data, tolerance = self._sound, self.tolerance
        if is_flat_everywhere(data):
            high = np.outer([0, 1], np.ones(snapshot.space.dimension))
        elif not self.design_is_done:
            return None
        elif self.step.high is None:
            high = high_ground(self.step.outlook.best, data, tolerance)
        else:
            high = self.step.high
        return Sides(self.ledger.boxes, high, data, tolerance)

    @property
    def _needs_gradients(self) -> bool:
        return self._space.dimension > self.most_by_values

    def _enter_box(self) -> None:
        """Start afresh in the ledger's latest box."""
        self._space = self.ledger.space
        self._design = self.design()
        self._planner = self.planner()
        self._step = None

    def _first_point(self, number: int, pending: Pending, rng: np.random.Generator) -> Proposal:
        data, stderr = self.ledger.snapshot.data, self.settings.method.initial_stderr
        failing = bool(len(data.X) and data.failed.all())
        u, is_x0 = self._design.point(number, np.vstack([data.X, pending.X]), failing, rng)
        snapshot = self.ledger.snapshot
        shares = bool(self.settings.common_seeds) and may_share(snapshot)
        proposal = as_first_point(u, snapshot, pending, shares, stderr)
        return proposal._replace(exactly=self._x0 if is_x0 else None)

    def _without_model(self, error: Exception) -> Step:
        warn(f"the surrogate failed ({type(error).__name__}: {error}), so this step is random")
        return random_step(self.ledger.snapshot.data)

    def _require_an_objective_that_will_do(self) -> None:
        history = self.ledger.history
        ours = [e for e in history if e.number is not None]
        if len(ours) >= self._design.size and not may_yet_work(history):
            require_a_success(history)
        worked = sum(not e.failed for e in ours) >= 2
        if self._needs_gradients and worked and all(e.gradient is None for e in history):
            raise ValueError(self.too_many.format(self._space.dimension))
