"""Before the search ends: does any point away from the top lead to a higher hill?"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.stats import norm

from botorch_boop.models.arrays import distance2
from botorch_boop.search.methods.gradient.bowl import newton
from botorch_boop.search.methods.gradient.climb import Climb

# How many probes go into the widest gaps and how many follow leads: while all that has been seen
# fits one concave hill, and otherwise.
_MOST_GAPS, _MOST_SCOUTS = (8, 16), (4, 20)
_MOST_DUELS = 12
# A duel ends when the other top is expected to be higher by less than this many tolerances.
_WORTH = 0.8
# A lead's own hill may be this many times as far above it as Newton's method foresees.
_HOPE = 2.5
# A lead is on its way home if Newton's step would leave this share of the distance.
_HOMEWARD = 0.35
_LONGEST_STEP, _LONGEST_CHAIN = 0.3, 7


class Look(NamedTuple):
    """A point to evaluate, why, the lead that it follows, and the value's error to ask for."""

    x: ndarray
    purpose: str
    lead: int | None = None
    stderr: float | None = None


class Scouts:
    """Rough probes fill the widest gaps. Any that points away from the top is followed uphill.

    A lead is dropped once it heads home, or cannot get as high. Two tops that are too close to
    call are read more precisely.
    """

    def __init__(self, climb: Climb) -> None:
        self._climb, self._data = climb, (data := climb.data)
        self._metric, d = climb.bowl.shape.metric, data.X.shape[1]
        self._away = climb.bowl.shape.distance2(data.X - climb.peak)
        self._top, self._top_sd = climb.top()
        self._purposes = purposes = data.purposes()
        self._parents = {
            row: f.incumbent
            for row, f in enumerate(data.forecasts)
            if f and f.incumbent is not None
        }
        uneven = not self._is_concave()
        gaps = min((1 + uneven) * d + 2, _MOST_GAPS[uneven])
        self._gaps_left = gaps - int((purposes == "gap").sum())
        self._looks = self._leads(_MOST_SCOUTS[uneven] - int((purposes == "scout").sum()))
        self.done = self._gaps_left <= 0 and not self._looks

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Look:
        if self._gaps_left <= 0:
            for look in self._looks:
                if not np.isclose(pending, look.x).all(1).any():
                    return look
        X = rng.random((512, pending.shape[1]))
        # A probe on a bound would see only half as much.
        gap = distance2(np.vstack([self._data.X, pending]), X).min(0) ** 0.5
        inside = 2.1 * X.shape[1] ** 0.5 * np.minimum(X, 1 - X).min(1)
        return Look(X[np.minimum(gap, inside).argmax()], "gap")

    def _is_concave(self) -> bool:
        """Whether the top lies under the tangent plane of every far point, which slopes to it."""
        data = self._data
        rows = np.flatnonzero(data.sloped & (self._away > 200 * self._climb.tolerance))
        steps = self._climb.peak - data.X[rows]
        noise = np.sqrt((data.variance[rows] * steps**2).sum(1))
        slack = (data.G[rows] * steps).sum(1) + 3 * noise
        drop = self._top - data.value[rows] - 3 * np.hypot(data.stderr[rows], self._top_sd)
        return bool((slack > np.nan_to_num(drop).clip(0)).all())

    def _leads(self, scouts_left: int) -> list[Look]:
        """What to do about each lead that is still open, the most promising first."""
        data, tolerance = self._data, self._climb.tolerance
        open_ = data.sloped & ~np.isin(self._purposes, ["step", "probe", "check", "walk"])
        open_[[self._climb.origin, *self._parents.values()]] = False
        ranked = []
        for row in np.flatnonzero(open_ & (self._away > 80 * tolerance)).tolist():
            H = self._curvature(row)
            step = (x := newton(data.X[row], data.G[row], H, 1.0)) - data.X[row]
            gain = data.G[row] @ step - step @ H @ step / 2
            left = self._climb.bowl.shape.distance2(x - self._climb.peak)
            stderr = self._climb.verdict.understatement * data.stderr[row].clip(1e-3 * tolerance)
            doubt = 2.5 * math.hypot(stderr, self._top_sd)
            hopeless = data.value[row] + _HOPE * gain + doubt < self._top + tolerance
            if hopeless or left < _HOMEWARD**2 * self._away[row]:
                continue
            noise = data.variance[row] @ np.linalg.inv(self._metric).diagonal() / 2
            if gain < max(2 * noise, tolerance, min(doubt, 20 * tolerance) / 2):
                at_stake = _expected_lead(data.value[row] + gain - self._top, doubt / 2.5)
                look = None if at_stake < _WORTH * tolerance else self._duel(row, x, stderr)
            elif scouts_left > 0 and self._chain(row) < _LONGEST_CHAIN:
                step *= min(1, _LONGEST_STEP / np.abs(step).max())
                look = Look((data.X[row] + step).clip(0, 1), "scout", row)
            else:
                look = None
            height = data.value[row] if math.isfinite(data.value[row]) else self._top - gain
            if look is not None:
                ranked.append((np.nan_to_num(height, nan=-gain), look))
        return [look for _, look in sorted(ranked, key=lambda each: -each[0])]

    def _duel(self, row: int, x: ndarray, stderr: float) -> Look | None:
        """Read again whichever of two tops is the less well known."""
        tolerance = self._climb.tolerance
        if (self._purposes == "duel").sum() >= _MOST_DUELS:
            return None
        goal = max(max(stderr, self._top_sd) / 2, tolerance / 2) / min(
            self._climb.verdict.understatement, 1e3
        )
        if self._top_sd > max(stderr, tolerance) or self._top_sd == math.inf:
            return Look(self._climb.peak, "duel", None, goal)
        return Look(x, "duel", row, goal)

    def _curvature(self, row: int) -> ndarray:
        """The top's own, rescaled by what the step to this point showed."""
        data = self._data
        if (parent := self._parents.get(row)) is None or not data.sloped[parent]:
            return self._metric
        last = data.X[row] - data.X[parent]
        if (length2 := last @ self._metric @ last) < 20 * self._climb.tolerance:
            return self._metric
        return self._metric * np.clip((data.G[parent] - data.G[row]) @ last / length2, 0.2, 50)

    def _chain(self, row: int) -> int:
        return 1 + self._chain(self._parents[row]) if row in self._parents else 0


def _expected_lead(mean: float, sd: float) -> float:
    """The mean of a normal number's positive part."""
    if not math.isfinite(mean + sd):
        return math.inf
    return float(mean * norm.cdf(mean / sd) + sd * norm.pdf(mean / sd))
