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
from botorch_boop.models.constraints import Constraints
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.quadratic import tuning
from botorch_boop.models.scales import CLEAR_FALL, STRETCH, TAILS


class Shape(NamedTuple):
    """What one fit hands to the next."""

    diagonal: ndarray  # d curvatures
    metric: ndarray  # d x d, positive definite
    misfit: float  # κ
    coupling: float  # The prior sd of E's entries

    @classmethod
    def guess(cls, data: Estimates, tolerance: float) -> Shape:
        """From how much each component varies with its own coordinate."""
        X, G = data.X[data.has_gradient], data.gradient[data.has_gradient]
        spread, change = (np.median(np.abs(A - np.median(A, 0)), 0) for A in (X, G))
        diagonal = change / spread.clip(1e-3) + tuning.LEAST_CURVATURE * tolerance
        shape = cls(diagonal, np.diag(diagonal), 0.0, tuning.COUPLING / len(diagonal) ** 0.5)
        return shape._replace(misfit=shape.usual_misfit)

    def with_diagonal(self, diagonal: ndarray) -> Shape:
        """With curvatures that have been measured, and the same correlations."""
        scale = np.sqrt(diagonal / self.diagonal)
        return self._replace(diagonal=diagonal, metric=self.metric * scale * scale[:, None])

    @property
    def usual_misfit(self) -> float:
        typical = np.exp(np.log(self.diagonal).mean())
        return tuning.USUAL_MISFIT / (len(self.diagonal) * typical) ** 0.5

    def distance2(self, offsets: ndarray) -> ndarray:
        """Twice the fall from the top, on a quadratic, at `... x d` offsets from it."""
        return (offsets @ self.metric * offsets).sum(-1)


class Quadratic:
    """The fit about `center`.

    Attributes:
        slope, hessian: The gradient there, and minus its derivative.
        shape: For the next fit.
        radius2: How far, squared, a gradient's misfit takes to match its noise.
        scale: `d`. An offset times this is t.
        directions, doubt: The principal directions in t, and the sd of the curvature along each.
        unseen: `d x d`. The posterior covariance of one row of E.
    """

    def __init__(self, data: Estimates, center: ndarray, before: Shape, tolerance: float) -> None:
        self.center, self._data, self.tolerance = center, data, tolerance
        d, self.scale = len(center), before.diagonal**0.5
        rows = np.flatnonzero(data.has_gradient)
        r2 = before.distance2(data.X[rows] - center)
        nearest = r2.argsort(kind="stable")[: np.dot(tuning.MOST_GRADIENTS, [1, d])]
        self._rows, self._r2 = rows[nearest], r2[nearest]
        G, offsets = data.gradient[self._rows], data.X[self._rows] - center
        self._t = offsets * self.scale
        self._y = G / self.scale + self._t

        change = G - G[0]
        steep = (np.linalg.solve(before.metric, change.T).T * change).sum(1)
        self._far = self._r2 * np.maximum(self._r2, tuning.STEEP_SHARE * steep)
        level = before.diagonal < tuning.BROAD * tolerance
        drift = np.square(self._t * offsets / tuning.STEADY * level).max(1)
        variances = np.square(data.gradient_stderr[self._rows]) / before.diagonal
        self._own = variances.mean(1) + 1e-7 * tolerance / d
        self._noise = self._own + drift

        shape, self._excess = before, np.ones(len(self._rows))
        for _ in range(tuning.PASSES):
            shape = self._learn_errors(shape)
        self._solve(shape)

    def gain(self, x: ndarray) -> float:
        """How much higher than the centre `x` is expected to be."""
        u = x - self.center
        return float(self.slope @ u - u @ self.hessian @ u / 2)

    def peak(self, reach: float, constraints: Constraints | None = None) -> ndarray:
        """The maximiser within the unit cube, and within `reach` of the centre on each axis."""
        H = self._definite() + 1e-3 * self.tolerance * np.eye(len(self.center))
        top = newton_step(self.center, self.slope, H, reach)
        if constraints is None or (constraints(top[None]) > 0).all():
            return top
        return _constrained_step(self.center, self.slope, H, reach, constraints)

    def slope_covariance(self, x: ndarray) -> tuple[ndarray, float]:
        """The doubt of the gradient by t at `x`, which is a weighted sum of those that were seen.

        It gives the `d x d` covariance from their noise, and the variance that the misfit and the
        prior add to each component.
        """
        offset = x - self.center
        point = np.r_[1, self.shape.distance2(offset), -offset * self.scale]
        weights = point @ self._spread @ self._weighted
        noise = self._data.covariance_of_sum(self._rows, weights) / self.scale / self.scale[:, None]
        return noise, max(0.0, float(point @ self._spread @ point - weights**2 @ self._own))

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

        misfits = shape.misfit * np.geomspace(*tuning.MISFIT_CHANGE)
        own = self._noise + misfits[:, None] ** 2 * self._far
        total = own + others * np.where(left > tuning.LEAST_LEFT, own * weights * self._excess, 1)
        (each, more), near = tuning.VOTERS, 2 * CLEAR_FALL
        votes = (1 + np.arange(len(F)) / (each * d + more)) ** -2.0
        votes = min(d, tuning.MOST_VOTES) * np.where(self._r2 < near * self.tolerance, 1, votes)
        student = np.log(total) + (TAILS + 1) * np.log1p(misses / total / TAILS)
        prior = np.square(np.log(misfits / shape.usual_misfit) / tuning.MISFIT_SD)
        best = (student @ votes + prior).argmin()
        outlying = tuning.OUTLYING[0] + tuning.OUTLYING[1] / d
        self._excess = np.maximum(1, misses / total[best] / outlying)

        # MacKay's update of the prior sd.
        learnt = d - np.trace(spread[2:, 2:]) / shape.coupling**2
        squares = (
            np.square(coefficients[2:]).sum() + tuning.COUPLING_WEIGHT * tuning.COUPLING**2 / d
        )
        coupling = np.sqrt(squares / (d * learnt + tuning.COUPLING_WEIGHT))
        coupling = np.clip(coupling, tuning.LEAST_COUPLING / d**0.5, 1.0)
        return shape._replace(misfit=misfits[best], coupling=coupling)

    def _solve(self, shape: Shape) -> None:
        F, weights, precision = self._regression(shape)
        d, scale, moments = len(self.center), self.scale, F.T * weights @ self._y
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
        self.unseen = axes / sizes @ axes.T

        self._curvature, self.directions = np.linalg.eigh(np.eye(d) + E)
        shares = np.square(self.directions.T @ axes)
        self.doubt = np.sqrt((shares @ (2 / (sizes + sizes[:, None])) * shares).sum(1))
        change = np.maximum(np.abs(1 + E.diagonal()), np.sqrt(self.unseen.diagonal()))
        diagonal = change.clip(STRETCH**-2, STRETCH**2) * scale**2
        least = tuning.LEAST_CURVATURE * self.tolerance
        self.shape = shape._replace(
            diagonal=diagonal.clip(tuning.LEAST_SCALE * least),
            metric=self._definite() + least * np.eye(d),
        )
        self.radius2 = float(np.sqrt(np.median(self._own[: d + 2])) / shape.misfit)

    def _definite(self) -> ndarray:
        """The Hessian, made positive in each direction by at least some of its sd."""
        root = self.directions * self.scale[:, None]
        return root * np.maximum(np.abs(self._curvature), tuning.LEAST_SDS * self.doubt) @ root.T


def newton_step(x: ndarray, slope: ndarray, H: ndarray, reach: float) -> ndarray:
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


def _constrained_step(
    x: ndarray, slope: ndarray, H: ndarray, reach: float, constraints: Constraints
) -> ndarray:
    """The same within constraints, solved where the quadratic is round."""
    axes = np.linalg.inv(np.linalg.cholesky(H + 1e-12 * np.diag(H.diagonal()))).T
    pull, (low, high) = slope @ axes, ((x + side * reach).clip(0, 1) - x for side in (-1, 1))
    size, start = max(1.0, np.linalg.norm(pull)), np.zeros(len(x))
    room = constraints.for_solver(lambda z: x + z @ axes.T, start)
    found = scipy.optimize.minimize(
        lambda z: ((z @ z / 2 - pull @ z) / size, (z - pull) / size),
        start,
        jac=True,
        method="SLSQP",
        constraints=[room, scipy.optimize.LinearConstraint(axes, low, high)],
        options={"ftol": 1e-9},
    )
    return constraints.pulled((x + axes @ np.nan_to_num(found.x)).clip(0, 1)[None], x)[0]


def _inverse(matrix: ndarray) -> ndarray:
    """Of a precision whose entries differ hugely in size."""
    scale = matrix.diagonal() ** -0.5
    outer = scale * scale[:, None]
    return np.linalg.inv(matrix * outer + 1e-13 * np.eye(len(matrix))) * outer
