"""Newton's method in a trust region, replayed from the history one evaluation at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from botorch_boop.models.peak.screening import NATS
from botorch_boop.search.history import Evaluation
from botorch_boop.search.methods.gradient.audit import Audit, Verdict
from botorch_boop.search.methods.gradient.bowl import Bowl, Shape
from botorch_boop.search.methods.gradient.slopes import Slopes
from botorch_boop.search.methods.gradient.walks import Walks
from botorch_boop.search.space import MOST_BY_VALUES, Space

# A step goes at most this far along each axis of the unit cube: at first, and ever.
_FIRST_REACH, _LONGEST_REACH = 0.25, 0.5
# Gradients are given up when so many steps in a row had none.
_GAPS = 6


class Climb:
    """Where the search by gradients stands. It follows from the history alone.

    It starts from the evaluations before its own first one, of which two must have a gradient.

    Attributes:
        bowl: The fit about the best point so far.
        reach: How far the next step may go.
        peak: The best point of the bowl within that.
        start, origin: How many evaluations it started with, and the best of them.
        arrival: How many there were when the best point last moved far.
        setbacks: How many steps went downhill.
        verdict: What the values say of the gradients.
        stuck: Whether a search by values would now do better.
    """

    def __init__(
        self, history: Sequence[Evaluation], space: Space, sign: int, tolerance: float
    ) -> None:
        tolerance = _rounded(tolerance)
        self.data, self.tolerance = Slopes(space, sign), tolerance
        for e in history:
            if _is_ours(e):
                break
            self.data.add(e)
        self.start = len(self.data)
        self._audit, self.verdict, self.stuck = Audit(self.data, tolerance), Verdict(), False
        self.setbacks = self._gaps = 0
        self.origin, self.reach = self._highest(), _FIRST_REACH
        self.arrival, self._landing = self.start, self.data.X[self.origin]
        self._shape = Shape.guess(self.data, tolerance)
        self._fit(self.data.X[self.origin], passes=4)
        self.verdict = self._audit.verdict(self._shape)
        self.follow(history)

    @staticmethod
    def can_start(history: Sequence[Evaluation], recent: int) -> bool:
        """Whether it has started, or two of the `recent` evaluations have a gradient."""
        return any(map(_is_ours, history)) or sum(e.has_slope for e in history[-recent:]) >= 2

    @property
    def is_over(self) -> bool:
        return self.stuck or self.verdict.fault is not None

    def continues(self, history: Sequence[Evaluation], tolerance: float) -> bool:
        """Whether a replay of this longer history would come this way."""
        return self.tolerance == _rounded(tolerance) and _is_ours(history[self.start])

    def follow(self, history: Sequence[Evaluation]) -> None:
        """Take in the evaluations that are new."""
        for e in history[len(self.data) :]:
            if self.is_over:
                return
            self._take(e)

    def top(self) -> tuple[float, float]:
        """The value at the centre and its sd, from the values nearby; NaN and ∞ without any."""
        data, bowl = self.data, self.bowl
        rows = np.flatnonzero(np.isfinite(data.value))
        steps = data.X[rows] - bowl.center
        foreseen = bowl.slope - steps @ bowl.hessian
        ends = np.where(data.sloped[rows, None], data.G[rows], foreseen)
        below = ((ends + bowl.slope) * steps).sum(1) / 2
        bend = np.maximum(bowl.shape.distance2(steps), np.abs(((ends - bowl.slope) * steps).sum(1)))
        noise = min(self.verdict.understatement, 1e3) * data.stderr[rows].clip(
            1e-3 * self.tolerance
        )
        variance = noise**2 + np.square(0.2 * bend + 0.1 * below)
        if not len(rows):
            return math.nan, math.inf
        # Far values err alike, so they are not averaged with the near ones.
        weights = (variance < 25 * variance.min()) / variance
        return float(weights @ (data.value[rows] - below) / weights.sum()), weights.sum() ** -0.5

    def regret_at(self, x: np.ndarray, rng: np.random.Generator) -> float:
        """How far below the top of this hill `x` is expected to lie."""
        lead = max(0.0, self.bowl.gain(self.peak) - self.bowl.gain(x))
        return lead + float(self.bowl.regret(self.peak, rng).draws.mean())

    def _take(self, e: Evaluation) -> None:
        data, bowl, (top, top_sd) = self.data, self.bowl, self.top()
        data.add(e)
        x, purpose = data.X[-1], e.forecast.purpose if e.forecast else None
        rise, sd = self._rise(top, top_sd)
        length = float(np.abs(x - bowl.center).max())
        if purpose == "step":
            moves = rise > -2 * sd - self.tolerance / 10
            foreseen = bowl.gain(x)
            if not moves:
                self.reach, self.setbacks = 0.35 * min(length, self.reach), self.setbacks + 1
            elif rise + 2 * sd < 0.25 * foreseen and foreseen > self.tolerance / 10:
                self.reach = 0.6 * min(length, self.reach)
            elif length > 0.7 * self.reach:
                self.reach = min(2 * self.reach, _LONGEST_REACH)
            self._gaps = 0 if data.sloped[-1] else self._gaps + 1
        elif purpose == "walk":
            higher = Walks(data, bowl, self.arrival, self.tolerance).higher
            moves = higher is not None
            if higher is not None:
                x, self.reach = higher, _FIRST_REACH / 2
                self.arrival, self._landing = len(data), x
        else:
            moves = rise > 3 * sd + self.tolerance
            if moves:
                self.reach = max(self.reach, min(length, _FIRST_REACH) / 2)
        if moves or purpose not in ("walk", "gap", "scout", "duel"):
            self._fit(x if moves else bowl.center, passes=2 if moves else 1)
        moved = x - self._landing
        if moves and (bowl.shape.distance2(moved) > self._stride() or np.abs(moved).max() > 0.15):
            self.arrival, self._landing = len(data), x
        # A long history is audited less often, since one more pair changes little.
        if np.isfinite(data.value[-1]) and len(data) % (1 + len(data) // 60) == 0:
            self.verdict = self._audit.verdict(self._shape)
        self.stuck = self._is_stuck()

    def _stride(self) -> float:
        """A squared distance over which the curvature may change."""
        return float(np.clip(4 * self.bowl.radius2, 2 * self.tolerance, 400 * self.tolerance))

    def _rise(self, top: float, top_sd: float) -> tuple[float, float]:
        """How much higher than the centre the latest point is, and the sd of that."""
        data, bowl = self.data, self.bowl
        if data.value[-1] == -math.inf:
            return -math.inf, 0.0
        step, forecast = data.X[-1] - bowl.center, data.forecasts[-1]
        stderr = min(self.verdict.understatement, 1e3) * data.stderr[-1]
        by_value = data.value[-1] - top, math.hypot(stderr, top_sd)
        valued = math.isfinite(by_value[1])
        if not data.sloped[-1] or forecast is None or forecast.purpose not in ("step", "probe"):
            return by_value if valued else (0.0, math.inf)
        rise = float((bowl.slope + data.G[-1]) @ step / 2)
        noise = data.noise_along(len(data) - 1, step) / 2
        bend = 0.15 * float((bowl.slope - data.G[-1]) @ step)
        sd = math.sqrt(noise + bend**2) + 1e-9 * self.tolerance
        if valued and (by_value[1] < sd or abs(by_value[0] - rise) > 3 * (sd + by_value[1])):
            return by_value
        return rise, sd

    def _fit(self, center: np.ndarray, passes: int) -> None:
        for _ in range(passes):
            self.bowl = Bowl(self.data, center, self._shape, self.tolerance)
            self._shape = self.bowl.shape
        self.peak = self.bowl.peak(self.reach)

    def _highest(self) -> int:
        data = self.data
        rows = np.flatnonzero(data.sloped)
        if np.isfinite(data.value[rows]).all():
            return int(rows[(data.value - data.stderr)[rows].argmax()])
        # The sum of the trapezoids from all the others, which is exact on a quadratic.
        X, G = data.X[rows], data.G[rows]
        return int(rows[((G * (X - X.mean(0))).sum(1) + X @ G.mean(0)).argmax()])

    def _is_stuck(self) -> bool:
        data, d = self.data, self.data.X.shape[1]
        if self._gaps >= _GAPS:
            return True
        if d > MOST_BY_VALUES:
            return False
        probes = int((data.purposes() == "probe").sum())
        if self.reach < 1e-7 or self.setbacks > 15 + d or probes > 60 + 15 * d:
            return True
        if (data.purposes()[self.arrival :] == "probe").sum() < d + 1 or self.bowl.gain(
            self.peak
        ) > 100 * self.tolerance:
            return False
        # The regret that one gradient leaves, and that which one value on a flank would; see
        # docs/gradients.md.
        rows = np.flatnonzero(data.sloped & (data.purposes() == "probe"))
        rows = rows[-(d + 2) :]
        if not len(rows):
            return False
        noise = data.covariance(rows, np.full(len(rows), len(rows) ** -0.5))
        by_slope = np.trace(np.linalg.solve(self._shape.metric, noise)) / 2
        stderr = float(np.median(data.stderr[rows])) * self.verdict.understatement
        # Values whose errors are useless give 0 · ∞, and then the gradients stay.
        return bool(
            by_slope > 10 * self.tolerance and by_slope > (d * stderr) ** 2 / (50 * self.tolerance)
        )


def _is_ours(e: Evaluation) -> bool:
    return e.forecast is not None and e.forecast.purpose is not None


def _rounded(tolerance: float) -> float:
    """The tolerance only sets a scale here, and the replay starts again whenever that moves."""
    return NATS * 2.0 ** round(math.log2(tolerance / NATS))
