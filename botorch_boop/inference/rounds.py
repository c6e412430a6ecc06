"""The planner of a profile or a posterior: rounds of points, each from one fit of the surface.

Rounds *explore* until the answer's errors are small. A round of fresh evaluations then *tests* the
surface. Each evaluation stores its `Slot` in its round, so a resumed run plans the same rounds
again and knows which of their points it has.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy import ndarray

from botorch_boop.engine.ledger import MOST_EVALUATIONS
from botorch_boop.engine.policy import Pending, Proposal, Terms
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.inference import tuning
from botorch_boop.inference.design import Pace, jittered
from botorch_boop.inference.surface import Surface
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.scales import SIGNIFICANT
from botorch_boop.reasons import Block, Expectation, Phase, Reason, Slot
from botorch_boop.search.blocks import in_block, may_share
from botorch_boop.search.breakdowns import believed, price_at_the_top
from botorch_boop.search.local.tracker import Fit
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.repeats import Calibration
from botorch_boop.search.step import Errors, Outlook, Step, goal_for
from botorch_boop.search.tuning import USELESS
from botorch_boop.stopping import EarlyStopping, GradientGoal

# Depths. The design keeps to two, so a point that is below this has missed the high ground.
_HOPELESS = 3.0


class Allowance(NamedTuple):
    """The user's limits on effort and on evaluations."""

    budget: float
    evaluations: int

    @classmethod
    def of(cls, terms: Terms) -> Allowance:
        room = MOST_EVALUATIONS - len(list(terms.warm_start))
        return cls(terms.budget or math.inf, max(1, min(terms.max_evaluations or room, room)))

    def effort_left(self, snapshot: Snapshot, share: float) -> float:
        return float(share * self.budget - snapshot.effort[snapshot.ours].sum())

    def room(self, snapshot: Snapshot, cost: float, share: float) -> tuple[int, str]:
        """How many more evaluations of this `cost` fit within a `share` of the limits, and which
        limit says so."""
        by_effort = self.effort_left(snapshot, share) / cost, "budget"
        most, limit = min(
            by_effort, (share * self.evaluations - snapshot.ours.sum(), "max_evaluations")
        )
        return math.floor(most), limit


class Fresh(NamedTuple):
    """What a test found: for each of its evaluations, the index of its point, and its estimate."""

    points: ndarray
    data: Estimates


class Findings(Protocol):
    """What a question reads off one surface."""

    @property
    def shortfall(self) -> float:
        """How many times too large the variances of its answers are."""

    @property
    def high(self) -> ndarray:
        """Points that the box must have room around."""

    def explore(self, pace: Pace, most: int, rng: np.random.Generator) -> tuple[ndarray, float]:
        """At most so many points that would cut them, and the standard error to read them to."""

    def test(self, pace: Pace, most: int, rng: np.random.Generator) -> tuple[ndarray, float]:
        """The same, for the test."""

    def passes(self, fresh: Fresh, surface: Surface) -> bool:
        """Whether its test bore it out. The `surface` has seen the test's evaluations."""


F = TypeVar("F", bound=Findings)


class Question(Protocol[F]):
    """What is asked of the surface.

    Attributes:
        cover: How many nats below the top it reaches.
        tests_share: Whether a test's evaluations may share a seed, where others do.
    """

    cover: float
    tests_share: bool

    def findings(self, surface: Surface, before: F | None, rng: np.random.Generator) -> F: ...


@dataclass
class Round(Generic[F]):
    """One fit, and the evaluations that follow from it.

    Attributes:
        start: The length of the history when it was planned.
        late: Whether streams give gradients before they give values.
        X: Its points.
        block: How many of them in a row share a seed, counted from the last.
        share: Each one's part of what is left of the budget. A dear point gets no more.
        shortfalls: Those of the rounds since the last test, or the last new patch.
        tests: How many have been made.
        tested: The latest findings that were tested, with what the test found.
        passed: Whether the round before was a test, and bore the findings out.
        limit: The user's limit that brought the test on early, if one did.
        is_last: Whether no more evaluations are wanted.
    """

    start: int
    surface: Surface
    findings: F
    pace: Pace
    errors: Errors
    late: bool
    phase: Phase = Phase.EXPLORE
    X: ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    block: int = 1
    stderr: float = math.inf
    share: float = math.inf
    shortfalls: tuple[float, ...] = ()
    tests: int = 0
    tested: tuple[F, Fresh] | None = None
    passed: bool = False
    limit: str | None = None
    is_last: bool = False

    def step(self, snapshot: Snapshot) -> Step:
        propose = partial(self._propose, snapshot)
        ending = "converged" if self.is_last else None
        return Step(propose, Outlook(self.surface.peak), self.errors, ending, self.findings.high)

    def rows(self, reasons: Sequence[Reason | None]) -> dict[int, int]:
        """For each of its places that is among these reasons, the row."""
        slots = enumerate(reason and reason.slot for reason in reasons)
        return {slot.place: row for row, slot in slots if slot and slot.start == self.start}

    def is_as_recorded(self, snapshot: Snapshot) -> bool:
        """Whether a round that has been planned again has the points that it had the first time."""
        space, X = snapshot.space, snapshot.data.X
        return all(
            0 <= place < len(self.X) and space.is_among(space.feasible(self.X[place]), X[[row]])
            for place, row in self.rows(snapshot.reasons).items()
        )

    def is_over(self, snapshot: Snapshot, cut_short: bool) -> bool:
        if self.is_last or self.start == snapshot.rows:
            return False
        return cut_short or len(self.rows(snapshot.reasons)) >= len(self.X)

    def _propose(self, snapshot: Snapshot, pending: Pending, rng: np.random.Generator) -> Proposal:
        taken = self.rows(snapshot.reasons + pending.reasons)
        if (place := next((i for i in range(len(self.X)) if i not in taken), None)) is not None:
            x, phase, slot = self.X[place], self.phase, Slot(self.start, place)
        else:  # A worker is free while the round's last points are under way.
            near = self.X[rng.integers(len(self.X))]
            x = jittered(self.surface, near[None], rng, tuning.SLOPE_STEP)[0]
            phase, slot = Phase.EXPLORE, None
        mean, sd = (each.item() for each in self.surface.at(x[None]))
        level, reasons = self.surface.level, snapshot.reasons + pending.reasons
        expected = Expectation(mean + level, sd, self.surface.top + level)
        reason = Reason(phase, expected, self.errors.fault, slot=slot)
        stop = self._stop(x, sd, phase == Phase.TEST)
        proposal = Proposal(x, reason, replace(stop, price=price_at_the_top(snapshot)))
        if place is None or self.block == 1:
            return proposal
        first = max(0, place - (place - len(self.X)) % self.block)
        begun = [reasons[taken[k]] for k in range(first, first + self.block) if k in taken]
        effort = self.pace.effort(self.stderr / min(self.errors.understatement, USELESS))
        block = next((each.block for each in begun if each and each.block), Block(effort=effort))
        return in_block(proposal, block)

    def _stop(self, x: ndarray, sd: float, testing: bool) -> EarlyStopping:
        stderr = self.stderr if testing else max(self.stderr, tuning.VAGUE * sd)
        rough = stderr >= self.pace.rough or math.isinf(self.errors.understatement)
        # A stream that is asked for gradients may give rougher values, which a test has no use for.
        ask = self.errors.fault is None and not testing
        goal = GradientGoal(needs_value=testing or not self.late, ask=ask)
        if not goal.needs_value and not rough:
            goal = goal_for(len(x) * stderr**2 / 2, self.surface.shape_at(x).metric)
        tolerance = math.inf if rough else stderr / self.errors.understatement
        surface, depth = self.surface, self.surface.patches[0].shape.depth
        floor = surface.top + surface.level - SIGNIFICANT * surface.level_sd - _HOPELESS * depth
        most = self.share if self.share < math.inf and self.block == 1 else None
        return EarlyStopping(tolerance=tolerance, max_effort=most, gradient_goal=goal, floor=floor)


class Rounds(Generic[F]):
    """A `Planner`.

    `first` gives the region in which the first round's fit starts.
    """

    def __init__(
        self,
        question: Question[F],
        first: Callable[[Snapshot], TrustRegion],
        allowance: Allowance,
        seeds: Seeds,
        common_seeds: bool = False,
    ) -> None:
        self._common_seeds = common_seeds
        self._question, self._first = question, first
        self._allowance, self._seeds = allowance, seeds
        self._round: Round[F] | None = None
        self._rows, self._latest = 0, -1

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Step:
        return self.current(snapshot, whole).step(snapshot)

    def current(self, snapshot: Snapshot, whole: bool) -> Round[F]:
        """The round that is under way; or a new one, if the `whole` history must be fitted."""
        for start in _starts(snapshot.reasons[self._rows :]):
            if start > self._latest:
                # A round that was planned otherwise, as under another prior, only adds estimates.
                again, self._latest = self._planned(snapshot.first(start)), start
                self._round = again if again.is_as_recorded(snapshot) else self._round
        self._rows = snapshot.rows
        if self._round is None or self._round.is_over(snapshot, whole):
            self._round, self._latest = self._planned(snapshot), snapshot.rows
        return self._round

    def _planned(self, snapshot: Snapshot) -> Round[F]:
        before, rng = self._round, self._seeds.rng(Use.PLAN, snapshot.rows)
        fault = snapshot.fault
        data = without_penalties(snapshot.data)
        calibration = Calibration.of(data.without_gradients() if fault else data)
        data = believed(calibration.data, snapshot, self._question.cover)
        # A search that shared only its first few seeds had found that to be of no use.
        is_useless = len(set(data.seed[data.shared])) == 1 and 2 * data.shared.sum() < len(data.X)
        shares = self._common_seeds and may_share(snapshot) and not is_useless
        snapshot = snapshot._replace(data=data.unshared() if is_useless else data)
        start = self._first(snapshot) if before is None else before.surface
        # A test speaks of the regions that it was made in, so they are kept.
        reshape = before is None or before.phase != Phase.TEST
        surface = Surface.fitted(snapshot.data, start, self._question.cover, reshape=reshape)
        findings = self._question.findings(
            surface, None if before is None else before.findings, rng
        )
        pace, errors = Pace.of(snapshot, surface, shares), Errors(calibration.factor, fault)
        new = Round(snapshot.rows, surface, findings, pace, errors, snapshot.data.values_come_late)
        if before is not None:
            _inherit(new, before, snapshot)
        self._choose(new, snapshot, rng)
        return new

    def _choose(self, new: Round[F], snapshot: Snapshot, rng: np.random.Generator) -> None:
        """End, test or explore."""
        findings, pace, share = new.findings, new.pace, 1 - tuning.TEST_SHARE
        new.shortfalls += (findings.shortfall,)
        if new.passed or new.tests >= tuning.MOST_TESTS or (new.limit and new.tested):
            new.is_last, new.X = True, new.surface.peak[None]
            return
        past, recent = new.shortfalls[: -tuning.PATIENCE], new.shortfalls[-tuning.PATIENCE :]
        stalled = bool(past) and not pace.few and min(recent) > tuning.PROGRESS * min(past)
        # A test that has failed is followed by a round that learns from it.
        ready = findings.shortfall <= 1 and (len(new.shortfalls) > 1 or not new.tests)
        spare, limit = self._allowance.room(snapshot, pace.cheapest, share)
        if ready or stalled or spare < 1:
            new.phase, new.tests, share = Phase.TEST, new.tests + 1, 1.0
            new.limit = None if ready or stalled else limit
            most = max(1, self._allowance.room(snapshot, pace.cheapest, share)[0])
            is_shared = pace.block > 1 and self._question.tests_share
            new.X, new.stderr = findings.test(
                pace if is_shared else pace._replace(block=1), most, rng
            )
            new.block = 2 * len(new.X.T) + 1 if is_shared else 1
        else:
            X, new.stderr = findings.explore(pace, spare, rng)
            retries = new.surface.support.suspects
            new.X = np.vstack([retries[new.surface.radius(retries) < tuning.REACH], X])
            new.block = pace.block
        left = max(self._allowance.effort_left(snapshot, share), pace.cheapest)
        new.stderr = max(new.stderr, math.sqrt(pace.price * len(new.X) / left))
        new.share = left / len(new.X)


def before_rounds(snapshot: Snapshot) -> int:
    """How many evaluations came before the first round."""
    return next(iter(_starts(snapshot.reasons)), snapshot.rows)


def region_of(fit: Fit) -> TrustRegion:
    """The top's shape, by the search's own local model."""
    if fit.model is None or not fit.snapshot.data.has_value.any():
        raise ValueError("there are too few values to fit a surrogate to")
    return fit.model.hill.region


def _inherit(new: Round[F], before: Round[F], snapshot: Snapshot) -> None:
    new.tests, new.tested, new.limit = before.tests, before.tested, before.limit
    if before.phase == Phase.TEST:
        if len(rows := before.rows(snapshot.reasons)) >= len(before.X) / 2:
            data = snapshot.data if before.block == 1 else new.surface.hindsight(snapshot.data).view
            fresh = Fresh(np.array(list(rows)), data.rows(np.array(list(rows.values()))))
            new.tested = before.findings, fresh
            new.passed = before.findings.passes(fresh, new.surface)
    elif len(new.surface.patches) <= len(before.surface.patches):
        new.shortfalls = before.shortfalls


def _starts(reasons: Sequence[Reason]) -> list[int]:
    return [reason.slot.start for reason in reasons if reason.slot]
