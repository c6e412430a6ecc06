"""A quadratic about one point, fitted to noisy gradients.

With each axis scaled by the root of its own curvature, a gradient at the offset t is

    y = b − (I + E) t + q r² + noise + misfit,

where r is the distance in the metric of the last fit. The misfit has sd κ r², as a cubic term
would, and q is the part of it that all points share. The symmetric E has a normal prior. All
components of one gradient share a weight, so the fit takes one `d x d` eigendecomposition, not a
solve for d² / 2 unknowns. κ is chosen to explain the leave-one-out residuals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy import ndarray

from botorch_boop.models.arrays import norm2
from botorch_boop.search.methods.gradient.slopes import Slopes

# However level the objective is, the metric has this curvature, in tolerances. It makes a quarter
# of the box as far as a fall of ten tolerances.
_LEAST_CURVATURE = 320
# An axis whose curvature is below this many tolerances is level: an eighth of the box is a fall of
# less than forty. Along it, the curvature holds for about the second number.
BROAD, _STEADY = 5000, 0.1
_DRAWS = 300
# No curvature is known to better than this share, since it changes on the way to the top.
_LEAST_DOUBT = 0.2
# How far along a level direction, in the unit cube, a higher point still counts as on this hill.
_ROOM = 0.3


class Shape(NamedTuple):
    """What one fit hands to the next."""

    diagonal: ndarray  # d curvatures
    metric: ndarray  # d x d, positive definite
    misfit: float  # κ
    coupling: float  # The prior sd of E's entries

    @classmethod
    def guess(cls, data: Slopes, tolerance: float) -> Shape:
        """From how much each component varies with its own coordinate."""
        X, G = data.X[data.sloped], data.G[data.sloped]
        spread, change = (np.median(np.abs(A - np.median(A, 0)), 0) for A in (X, G))
        diagonal = change / spread.clip(1e-3) + _LEAST_CURVATURE * tolerance
        shape = cls(diagonal, np.diag(diagonal), 0.0, 0.7 / len(diagonal) ** 0.5)
        return shape._replace(misfit=shape.usual_misfit)

    @property
    def usual_misfit(self) -> float:
        """That of a top whose curvature changes by half over a third of the box."""
        return 1.5 / (len(self.diagonal) * np.exp(np.log(self.diagonal).mean())) ** 0.5

    def distance2(self, offsets: ndarray) -> ndarray:
        """Twice the fall from the top, on a quadratic, at `... x d` offsets from it."""
        return (offsets @ self.metric * offsets).sum(-1)


class Regret(NamedTuple):
    """Draws of how much higher than a point the top is.

    Attributes:
        draws: Of the total.
        located: Its mean if the curvature were known.
        noisy: What the gradients' own errors add to that.
        stakes: For each of the bowl's directions, what doubt of its curvature adds.
    """

    draws: ndarray
    located: float
    noisy: float
    stakes: ndarray


class Bowl:
    """The fit about `center`.

    Attributes:
        slope, hessian: The gradient there, and minus its derivative.
        shape: For the next fit.
        radius2: How far, squared, a gradient's misfit takes to match its noise.
    """

    def __init__(self, data: Slopes, center: ndarray, before: Shape, tolerance: float) -> None:
        self.center, self._data, self._tolerance = center, data, tolerance
        d, self._scale = len(center), before.diagonal**0.5
        rows = np.flatnonzero(data.sloped)
        r2 = before.distance2(data.X[rows] - center)
        nearest = r2.argsort(kind="stable")[: 400 + 4 * d]
        self._rows, r2 = rows[nearest], r2[nearest]
        G, self._t = data.G[self._rows], (data.X[self._rows] - center) * self._scale
        # On a wall that is steeper than the metric knows, a point is further than it seems.
        change = G - G[0]
        steep = (np.linalg.solve(before.metric, change.T).T * change).sum(1)
        self._far = r2 * np.maximum(r2, steep / 4)
        # A level axis is short in the metric, but its curvature still changes across the box.
        level = before.diagonal < BROAD * tolerance
        drift = np.square(self._t * (data.X[self._rows] - center) / _STEADY * level).max(1)
        self._r2, self._y = r2, G / self._scale + self._t
        self._noise = (data.variance[self._rows] / before.diagonal).mean(1) + 1e-7 * tolerance / d
        self._noise, self._own = self._noise + drift, self._noise

        shape, self._excess = before, np.ones(len(r2))
        for _ in range(2):
            shape = self._learn_errors(shape)
        self._solve(shape)

    def _regression(self, shape: Shape) -> tuple[ndarray, ndarray, ndarray]:
        """The features, the weights, and the coefficients' posterior precision."""
        F = np.column_stack([np.ones(len(self._t)), self._r2, -self._t])
        weights = 1 / (self._excess * (self._noise + shape.misfit**2 * self._far))
        prior = np.r_[0.0, shape.misfit**-2, np.full(F.shape[1] - 2, shape.coupling**-2)]
        return F, weights, F.T * weights @ F + np.diag(prior)

    def _learn_errors(self, shape: Shape) -> Shape:
        F, weights, precision = self._regression(shape)
        d, spread = self._t.shape[1], _inverse(precision)
        coefficients = spread @ (F.T * weights @ self._y)
        left = (1 - weights * (F @ spread * F).sum(1)).clip(1e-9)
        misses = norm2(self._y - F @ coefficients) / d / left**2
        others = (1 / left - 1) / weights

        # It falls slowly, since a few points can fit well by chance.
        misfits = shape.misfit * 2 ** np.linspace(-1 / 3, 2, 8)
        own = self._noise + misfits[:, None] ** 2 * self._far
        # Far points must not outvote the near ones, whose misfit is the one that matters.
        votes = min(d, 4) * (1 + np.arange(len(F)) / (2 * d + 10)) ** -2.0
        votes = np.where(self._r2 < 20 * self._tolerance, min(d, 4), votes)
        total = own + others * np.where(left > 0.3, own * weights * self._excess, 1)
        cost = (np.log(total) + 5 * np.log1p(misses / total / 4)) @ votes / 2
        best = (cost + np.square(np.log(misfits / shape.usual_misfit) / 2) / 2).argmin()
        self._excess = np.maximum(1, misses / total[best] / (2 + 6 / d))

        # MacKay's update of the prior sd, which is held near its first guess by a few entries.
        learnt = d - np.trace(spread[2:, 2:]) / shape.coupling**2
        squares = np.square(coefficients[2:]).sum() + 2 / d
        coupling = np.clip(np.sqrt(squares / (d * learnt + 4)), 0.3 / d**0.5, 1.0)
        return shape._replace(misfit=misfits[best], coupling=coupling)

    def _solve(self, shape: Shape) -> None:
        F, weights, precision = self._regression(shape)
        d, scale, moments = len(self.center), self._scale, F.T * weights @ self._y
        # Without b and q, the normal equations of a symmetric E are Sylvester's: ES + SE = R + R'.
        inner = _inverse(precision[:2, :2])
        link = inner @ precision[:2, 2:]
        sizes, axes = np.linalg.eigh(precision[2:, 2:] - precision[2:, :2] @ link)
        sizes = sizes.clip(shape.coupling**-2)
        R = axes.T @ (moments[2:] - link.T @ moments[:2]) @ axes
        E = axes @ ((R + R.T) / (sizes + sizes[:, None])) @ axes.T
        self.slope = scale * (inner @ moments[:2] - link @ E)[0]
        self.hessian = (np.eye(d) + E) * scale * scale[:, None]
        self._spread, self._weighted = _inverse(precision), F.T * weights
        self._unseen = axes / sizes @ axes.T

        self._curvature, self._directions = np.linalg.eigh(np.eye(d) + E)
        shares = np.square(self._directions.T @ axes)
        self._doubt = np.sqrt((shares @ (2 / (sizes + sizes[:, None])) * shares).sum(1))
        self._sd = np.sqrt(np.square(axes) @ (1 / sizes))
        least = _LEAST_CURVATURE * self._tolerance
        diagonal = np.maximum(np.abs(1 + E.diagonal()), self._sd).clip(1 / 4, 4) * scale**2
        self.shape = shape._replace(
            diagonal=diagonal.clip(least / 10), metric=self._definite(0.5) + least * np.eye(d)
        )
        near = self._own[: d + 2]
        self.radius2 = float(np.sqrt(np.median(near)) / shape.misfit)

    def _definite(self, doubts: float) -> ndarray:
        """The Hessian, made positive in each direction by at least so many of its sds."""
        root = self._directions * self._scale[:, None]
        return root * np.maximum(np.abs(self._curvature), doubts * self._doubt) @ root.T

    def gain(self, x: ndarray) -> float:
        """How much higher than the centre `x` is expected to be."""
        u = x - self.center
        return float(self.slope @ u - u @ self.hessian @ u / 2)

    def peak(self, reach: float) -> ndarray:
        """The maximiser within the unit cube, and within `reach` of the centre on each axis."""
        H = self._definite(0.7) + 1e-3 * self._tolerance * np.eye(len(self.center))
        return newton(self.center, self.slope, H, reach)

    def regret(self, x: ndarray, rng: np.random.Generator) -> Regret:
        """Draw the slope and curvature along each principal direction, and add up the gains."""
        d, scale, shape = len(x), self._scale, self.shape
        t, H = (x - self.center) * scale, self.hessian / scale / scale[:, None]
        free = np.minimum(x, 1 - x) > 1e-12
        directions, curvature = np.eye(d), H.diagonal().copy()
        curvature[free], directions[np.ix_(free, free)] = np.linalg.eigh(H[np.ix_(free, free)])
        doubt = np.sqrt(np.square(directions.T @ self._directions) @ self._doubt**2)

        # The slope at x is a weighted sum of the gradients, which gives its covariance.
        point = np.r_[1, shape.distance2(x - self.center), -t]
        weights = point @ self._spread @ self._weighted
        noise = self._data.covariance(self._rows, weights) / scale / scale[:, None]
        rest = point @ self._spread @ point - weights**2 @ self._own
        by_noise = (directions.T @ noise * directions.T).sum(1).clip(0)
        variance = by_noise + max(rest, 0)
        slope = directions.T @ (self.slope / scale - H @ t)

        slopes = slope + variance.clip(0) ** 0.5 * rng.normal(size=(_DRAWS, d))
        curvatures = curvature + np.hypot(doubt, _LEAST_DOUBT * curvature) * rng.normal(
            size=(_DRAWS, d)
        )
        # Off a bound, the way is barred unless the slope leads there.
        curvatures[:, ~free] = curvatures[:, ~free].clip(0) / 2
        down, up = _room(x, directions / scale[:, None])
        gains = _gains(slopes, curvatures, down, up)
        known = _gains(slopes, np.maximum(curvature, doubt), down, up)
        noisy = float(_gains(by_noise**0.5, np.maximum(curvature, doubt), down, up).sum())
        stakes = np.square(self._directions.T @ directions) @ (gains - known).mean(0).clip(0)
        return Regret(gains.sum(1), float(known.sum(1).mean()), noisy, stakes)

    def probe(self, stakes: ndarray, rng: np.random.Generator) -> ndarray:
        """An offset at distance 1 whose gradient would say most of the doubtful curvatures."""
        scale, d = self._scale, len(self.center)
        metric = self.shape.metric / scale / scale[:, None]
        shares = stakes / (stakes.sum() + 0.1 * self._tolerance) + 0.3 / d
        pulls = self._unseen @ self._directions
        pulls /= np.sqrt((pulls * self._directions).sum(0))
        sizes, axes = np.linalg.eigh(metric)
        pulls = axes.T @ pulls / np.sqrt(sizes)[:, None]
        pulls *= np.sqrt(shares / norm2(pulls.T))
        z = pulls @ (pulls.T @ rng.normal(size=d))
        return axes @ (z / np.sqrt(sizes * (z @ z))) / scale


def newton(x: ndarray, slope: ndarray, H: ndarray, reach: float) -> ndarray:
    """The top of a concave quadratic about `x`, in the unit cube, at most `reach` on an axis."""
    scale = H.diagonal() ** 0.5
    H, slope = H / scale / scale[:, None] + 1e-12 * np.eye(len(x)), slope / scale
    low, high = ((x + side * reach).clip(0, 1) for side in (-1, 1))
    top = x + np.linalg.solve(H, slope) / scale
    if ((top < low) | (top > high)).any():
        root, sides = np.linalg.cholesky(H), ((low - x) * scale, (high - x) * scale)
        found = scipy.optimize.lsq_linear(root.T, np.linalg.solve(root, slope), sides, "bvls")
        held = [found.active_mask < 0, found.active_mask > 0]
        top = np.select(held, [low, high], x + found.x / scale)
    return top.clip(low, high)


def _inverse(matrix: ndarray) -> ndarray:
    """Of a precision whose entries differ hugely in size."""
    scale = matrix.diagonal() ** -0.5
    outer = scale * scale[:, None]
    return np.linalg.inv(matrix * outer + 1e-13 * np.eye(len(matrix))) * outer


def _room(x: ndarray, directions: ndarray) -> tuple[ndarray, ndarray]:
    """How far `x` can go down and up each column. Only its main coordinates can stop it."""
    size = np.abs(directions)
    main, longest = size > 0.5 * size.max(0), _ROOM / size.max(0)
    ahead = np.where(directions > 0, 1 - x[:, None], x[:, None])
    down, up = (
        np.where(main, gap / size.clip(1e-300), np.inf).min(0).clip(max=longest)
        for gap in (1 - ahead, ahead)
    )
    return -down, up


def _gains(slope: ndarray, curvature: ndarray, down: ndarray, up: ndarray) -> ndarray:
    """The most that `slope t − curvature t² / 2` is for t between `down` and `up`."""
    inside = (slope / curvature.clip(1e-100)).clip(down, up)
    return np.max([t * (slope - curvature * t / 2) for t in (inside, down, up)], 0)
