"""A history's gradients and values as arrays, in the unit cube and to be maximised."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from botorch_boop.models.peak.screening import HUGE
from botorch_boop.search.history import Evaluation, Forecast
from botorch_boop.search.space import Space


class Slopes:
    """`n` evaluations. It only grows.

    Attributes:
        X: `n x d` points.
        value, stderr: NaN and ∞ where there is no value with an error; −∞ where it failed.
        G, variance: `n x d` gradients and their variances; NaN where there is none.
        inflation: The factor on those variances, which repeats of one point have called for.
        repeats: How many components those have compared.
        forecasts: What was expected of each, if this search chose it.
    """

    def __init__(self, space: Space, sign: int) -> None:
        self._space, self._sign = space, sign
        self.X, self.G, self.variance, self._claimed = np.zeros((4, 0, space.dimension))
        self.inflation, self.repeats = 1.0, 0
        self._clashes: list[tuple[ndarray, ndarray]] = []
        self.value, self.stderr = np.zeros((2, 0))
        self.forecasts: list[Forecast | None] = []
        self._cross: dict[int, ndarray] = {}

    def __len__(self) -> int:
        return len(self.X)

    def add(self, e: Evaluation) -> None:
        value, stderr = self._sign * e.value, math.inf if e.stderr is None else e.stderr
        slope = e.in_unit_cube(self._space, self._sign)
        if e.failed or abs(value) >= HUGE:
            value, stderr, slope = -math.inf, 0.0, None
        elif stderr >= HUGE:
            value, stderr = math.nan, math.inf
        ours = e.forecast if e.forecast and e.forecast.purpose else None
        # A penalty's plateau, or a stand-in for no gradient, is exactly level. A top may be too.
        if slope is not None and not slope[0].any():
            at_top = ours is not None and not (self.value > value).any()
            slope = slope if at_top else None
        gradient, spread = slope or np.full((2, self._space.dimension), np.nan)
        if spread.ndim == 2:
            self._cross[len(self)] = spread - np.diag(spread.diagonal())
            spread = spread.diagonal()
        x = self._space.to_unit(e.x).numpy().clip(0, 1)
        twins = np.flatnonzero(self.sloped & (np.abs(self.X - x) < 1e-11).all(1))
        if len(twins) and slope is not None:
            squares = np.square(gradient - self.G[twins[-1]])
            self._clashes.append((squares, spread + self._claimed[twins[-1]] + 1e-12 * gradient**2))
        self.X, self.G = np.vstack([self.X, x]), np.vstack([self.G, gradient])
        self._claimed = np.vstack([self._claimed, spread])
        self._recalibrate()
        self.value, self.stderr = np.r_[self.value, value], np.r_[self.stderr, stderr]
        self.forecasts.append(ours)

    def _recalibrate(self) -> None:
        self.variance = self._claimed
        if not self._clashes:
            return
        squares, claimed = map(np.array, zip(*self._clashes, strict=True))
        surprises = squares / (claimed + 1e-100)
        self.repeats, useless = squares.size, np.median(surprises, 0) > 1e4
        ratio = surprises[:, ~useless].clip(max=1e4).mean() if not useless.all() else 1.0
        self.inflation = float(ratio) if ratio > 1.5 + 3 * self.repeats**-0.5 else 1.0
        # An error that is nothing like the truth, such as 0, is replaced by a measured one.
        self.variance = self.inflation * self._claimed + useless * squares.mean(0)

    @property
    def is_doubted(self) -> bool:
        """Whether more repeats are needed to judge the gradients' errors."""
        if self._clashes and not self._clashes[0][0].any():
            return False
        honest = np.array_equal(self.variance, self._claimed, equal_nan=True)
        return self.repeats < 3 if honest else len(self._clashes) < 4 or self.repeats < 12

    @property
    def sloped(self) -> ndarray:
        """Which have a gradient."""
        return ~np.isnan(self.G[:, 0])

    @property
    def is_sparing(self) -> bool:
        """Whether values come later in a stream than gradients do, and so are dear."""
        return bool(np.isnan(self.value).any())

    def purposes(self) -> ndarray:
        return np.array([f.purpose if f else "" for f in self.forecasts])

    def covariance(self, rows: ndarray, weights: ndarray) -> ndarray:
        """The `d x d` covariance of a weighted sum of the gradients of `rows`."""
        total = np.diag(weights**2 @ self.variance[rows])
        for row, weight in zip(rows.tolist(), weights, strict=True):
            if row in self._cross:
                total += self.inflation * weight**2 * self._cross[row]
        return total

    def noise_along(self, row: int, step: ndarray) -> float:
        """The variance of one gradient's inner product with `step`."""
        cross = step @ self._cross[row] @ step if row in self._cross else 0.0
        return max(0.0, float(self.variance[row] @ step**2 + self.inflation * cross))
