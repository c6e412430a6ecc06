"""The policy of a further goal: rounds of points, each planned from one fit of the surface.

Rounds *explore* until the goal's errors are small. A round of fresh evaluations then *tests* the
surface. Each evaluation stores the length of the history at which its round was planned, so a
resumed run plans the same rounds again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy import ndarray

from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.evaluation import Forecast, Phase
from botorch_boop.inference import tuning
from botorch_boop.inference.design import Pace, jittered
from botorch_boop.inference.surface import Surface
from botorch_boop.models.estimates import Estimates, top_depth
from botorch_boop.models.peak import adaptation
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.search.local.gp import GPModel
from botorch_boop.search.local.tracker import Fit
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.repeats import Calibration
from botorch_boop.search.step import Proposal, Step, goal_for
from botorch_boop.stopping import EarlyStopping, GradientGoal

# Points of the unit cube are the same if no coordinate differs by more.
_SAME = 1e-9


class Allowance(NamedTuple):
    """The user's limits on effort and on evaluations."""

    budget: float
    evaluations: int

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
    """What a goal reads off one surface."""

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


class Goal(Protocol[F]):
    """A question about the surface.

    Attributes:
        cover: How many nats below the top it reaches.
    """

    cover: float

    def findings(self, surface: Surface, before: F | None, rng: np.random.Generator) -> F: ...


@dataclass
class Round(Step, Generic[F]):
    """One fit, and the evaluations that follow from it.

    Attributes:
        start: The length of the history when it was planned.
        X: Its points.
        shortfalls: Those of the rounds since the last test, or the last new patch.
        tests: How many have been made.
        tested: The latest findings that were tested, with what the test found.
        passed: Whether the round before was a test, and bore the findings out.
        limit: The user's limit that brought the test on early, if one did.
        rows, index: The evaluations that it chose, and the index of each one's point. That is −1
            if it has no such point.
    """

    start: int
    surface: Surface
    findings: F
    pace: Pace
    phase: Phase = Phase.EXPLORE
    X: ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    stderr: float = math.inf
    shortfalls: tuple[float, ...] = ()
    tests: int = 0
    tested: tuple[F, Fresh] | None = None
    passed: bool = False
    limit: str | None = None
    rows: list[int] = field(default_factory=list)
    index: list[int] = field(default_factory=list)
    _followed: int = 0
    _late: bool = False

    def follow(self, snapshot: Snapshot) -> None:
        """Note which of its points have been evaluated."""
        for row in range(max(self.start, self._followed), snapshot.rows):
            if _start(snapshot.forecasts[row]) == self.start:
                self.rows.append(row)
                self.index += self._matches(snapshot.data.X[row : row + 1])
        self._followed, self._late = snapshot.rows, snapshot.data.values_come_late

    def is_over(self, snapshot: Snapshot, cut_short: bool) -> bool:
        if self.converged or self.start == snapshot.rows:
            return False
        return cut_short or len(self.rows) >= len(self.X)

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        left = np.setdiff1d(np.arange(len(self.X)), self.index + self._matches(pending))
        testing, start = self.phase == Phase.TEST and len(left) > 0, None
        if len(left):
            x, start = self.X[left[0]], self.start
        else:  # A worker is free while the round's last points are under way.
            x = jittered(self.surface, self.X[rng.integers(len(self.X))][None], rng, 0.3)[0]
        mean, sd = (each.item() for each in self.surface.at(x[None]))
        phase = Phase.TEST if testing else Phase.EXPLORE
        forecast = Forecast(
            mean, sd, self.surface.top, incumbent=start, purpose=phase.value, fault=self.fault
        )
        return Proposal(x, forecast, self._stop(x, sd, testing))

    def _matches(self, X: ndarray) -> list[int]:
        """The index of each point among those that are still to come, or −1."""
        index, free = [], np.ones(len(self.X) + 1, dtype=bool)
        free[self.index] = False
        for x in X:
            same = np.flatnonzero(free[:-1] & (np.abs(self.X - x).max(1) < _SAME))
            index.append(int(same[0]) if len(same) else -1)
            free[index[-1]] = False
        return index

    def _stop(self, x: ndarray, sd: float, testing: bool) -> EarlyStopping:
        stderr = self.stderr if testing else max(self.stderr, tuning.VAGUE * sd)
        rough = stderr >= self.pace.rough or math.isinf(self.understatement)
        # A stream that is asked for gradients may give rougher values, which a test has no use for.
        ask = self.fault is None and not testing
        goal = GradientGoal(needs_value=testing or not self._late, ask=ask)
        if not goal.needs_value and not rough:
            shape = self.surface.shape_at(x)
            metric = 2 * shape.depth * shape.inverse @ shape.inverse.T
            goal = goal_for(len(x) * stderr**2 / 2, metric)
        tolerance = math.inf if rough else stderr / self.understatement
        return EarlyStopping(tolerance=tolerance, gradient_goal=goal)


class Rounds(Generic[F]):
    """Gives the current round for ever longer snapshots of one history.

    `first` gives the region in which the first round's fit starts.
    """

    def __init__(
        self,
        goal: Goal[F],
        first: Callable[[Snapshot], TrustRegion],
        allowance: Allowance,
        seeds: Seeds,
    ) -> None:
        self._goal, self._first, self._allowance, self._seeds = goal, first, allowance, seeds
        self._round: Round[F] | None = None
        self._rows, self._latest = 0, -1

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Round[F]:
        for start in map(_start, snapshot.forecasts[self._rows :]):
            if start > self._latest:
                # A round that was planned otherwise, as under another prior, only adds estimates.
                again, self._latest = self._planned(snapshot.first(start)), start
                again.follow(snapshot)
                self._round = self._round if -1 in again.index else again
        self._rows = snapshot.rows
        if self._round is not None:
            self._round.follow(snapshot)
        if self._round is None or self._round.is_over(snapshot, whole):
            self._round, self._latest = self._planned(snapshot), snapshot.rows
            self._round.follow(snapshot)
        return self._round

    def _planned(self, snapshot: Snapshot) -> Round[F]:
        before, rng = self._round, self._seeds.rng(Use.PLAN, snapshot.rows)
        fault = snapshot.fault
        data = without_penalties(snapshot.data)
        calibration = Calibration.of(data.without_gradients() if fault else data)
        snapshot = snapshot._replace(data=calibration.data)
        start = self._first(snapshot) if before is None else before.surface
        # A test speaks of the regions that it was made in, so they are kept.
        reshape = before is None or before.phase != Phase.TEST
        surface = Surface.fitted(snapshot.data, start, self._goal.cover, reshape=reshape)
        findings = self._goal.findings(surface, None if before is None else before.findings, rng)
        new = Round(snapshot.rows, surface, findings, Pace.of(snapshot, surface))
        new.high = findings.high
        new.best, new.fault, new.understatement = surface.peak, fault, calibration.factor
        if before is not None:
            _inherit(new, before, snapshot)
        self._choose(new, snapshot, rng)
        return new

    def _choose(self, new: Round[F], snapshot: Snapshot, rng: np.random.Generator) -> None:
        """End, test or explore."""
        findings, pace, share = new.findings, new.pace, 1 - tuning.TEST_SHARE
        new.shortfalls += (findings.shortfall,)
        if new.passed or new.tests >= tuning.MOST_TESTS or (new.limit and new.tested):
            new.converged, new.X = True, new.surface.peak[None]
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
            new.X, new.stderr = findings.test(pace, most, rng)
        else:
            X, new.stderr = findings.explore(pace, spare, rng)
            retries = new.surface.support.suspects
            new.X = np.vstack([retries[new.surface.radius(retries) < tuning.REACH], X])
        left = max(self._allowance.effort_left(snapshot, share), pace.cheapest)
        new.stderr = max(new.stderr, math.sqrt(pace.price * len(new.X) / left))


def before_rounds(snapshot: Snapshot) -> int:
    """How many evaluations came before the first round."""
    return next((_start(f) for f in snapshot.forecasts if _start(f) >= 0), snapshot.rows)


def region_of(fit: Fit) -> TrustRegion:
    """The top's shape, by the search's own local model."""
    data, tolerance = fit.snapshot.data, fit.tolerance
    if (model := fit.model) is None or not data.has_value.any():
        raise ValueError("there are too few values to fit a surrogate to")
    if isinstance(model, GPModel):
        return model.gp.next_region
    depth, (values, vectors) = top_depth(tolerance, len(model.best)), np.linalg.eigh(model.metric)
    top = data.value[data.has_value].max()
    axes = vectors * np.sqrt(2 * depth / values)
    region = TrustRegion.of(model.best, axes, np.zeros(len(axes)), top, depth).within(
        fit.snapshot.constraints
    )
    return adaptation.at_depth(region, depth, tuning.GP)


def _inherit(new: Round[F], before: Round[F], snapshot: Snapshot) -> None:
    new.tests, new.tested, new.limit = before.tests, before.tested, before.limit
    if before.phase == Phase.TEST:
        rows = np.array(before.rows, dtype=int)
        rows = rows[rows < snapshot.rows]
        fresh = Fresh(np.array(before.index[: len(rows)]), snapshot.data.rows(rows))
        if len(rows) >= len(before.X) / 2:
            new.tested = before.findings, fresh
            new.passed = before.findings.passes(fresh, new.surface)
    elif len(new.surface.patches) <= len(before.surface.patches):
        new.shortfalls = before.shortfalls


def _start(forecast: Forecast | None) -> int:
    """The start of the round that chose an evaluation, or −1."""
    if forecast is None or forecast.phase not in (Phase.EXPLORE, Phase.TEST):
        return -1
    return -1 if forecast.incumbent is None else forecast.incumbent
