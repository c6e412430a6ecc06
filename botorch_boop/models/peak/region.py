"""The ellipsoid around the best points, within which the surrogate is trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy import ndarray

from botorch_boop.models.arrays import Array, distance2, library, norm2

# A point this many times deeper than the region's edge is behind a cliff, as a failed one is.
_CLIFF = 20
# A step goes at most this share of the way from a sound point to one behind a cliff.
_DARING = 0.25
# A sound point this near to one behind a cliff, in the region's coordinates, is at the brink.
_BRINK = 0.3
# The largest variance, along any axis of the unit cube, that the best points are taken to have.
_WIDEST = 0.017
# How far a step may go, in units of the best points' spread.
_REACH = 1.2
# A step that lands this many times deeper than the region's edge has missed.
_MISS = 2


def principal(matrix: ndarray) -> tuple[ndarray, ndarray]:
    """Eigenvalues and vectors whose order and signs rounding cannot change, even among equals."""
    ramp = np.arange(1, len(matrix) + 1) / len(matrix)
    tilt = 1e-8 * np.trace(matrix) * (np.diag(ramp) + 0.1 * np.outer(ramp, ramp))
    values, vectors = np.linalg.eigh(matrix + tilt)
    return values, vectors * np.where(ramp**0.5 @ vectors < 0, -1, 1)


class Region(NamedTuple):
    """Coordinates z in which the objective is about `top − depth · |z|²`.

    The region follows from the data alone. It shrinks as better points displace worse ones,
    grows when they turn up at its edge, and turns to lie along a ridge.
    """

    center: Array  # d, in the unit cube
    axes: Array  # d x d, one orthogonal half-axis a column
    top: float
    depth: float
    reach: float  # The largest |z| of a step.
    sound: Array  # m x d evaluated points, and below them those behind a cliff
    fallen: Array
    widths: Array  # d; how far the ellipsoid extends along each axis of the unit cube
    inverse: Array  # d x d

    @classmethod
    def around_best(cls, X: ndarray, value: ndarray, stderr: ndarray, least_depth: float) -> Region:
        """The region that the best 1.5 d + 2 points span, and no shallower than `least_depth`."""
        n, d = X.shape
        stderr = np.nan_to_num(stderr)
        best = (value - 2 * stderr).argmax()
        drop = (value[best] - value).clip(0)
        elite = drop.argsort(kind="stable")[: min(int(1.5 * d) + 2, np.isfinite(drop).sum())]
        depth = float(max(drop[elite[-1]], least_depth, 5 * np.median(stderr[elite])))
        drop = drop.clip(max=1e50 * depth) / depth

        # On a quadratic, squared distance is proportional to drop. So this ratio estimates the
        # squared radius at `depth`, in each direction, with deeper points counting ever less.
        weight = 1 / (1 + drop**2)
        offset = X - X[best]
        total = max(weight @ drop.clip(max=1), 1e-9)
        spread, directions = principal((offset.T * weight) @ offset / total)
        spread = spread + 1e-4 * spread.mean()
        if n <= d or spread.max() < 1e-20:  # Too few points to have a shape.
            spread = np.ones(d)
        # Points in a line say that no other way was tried, and not that it is steep. So no axis
        # is much shorter than the steepest fall that has been seen would make it.
        lower = np.isfinite(value) & (drop > 0.25)
        steepest = np.min(norm2(offset[lower]) / drop[lower], initial=1.0)
        axes = directions * np.sqrt(d * np.maximum(spread, 0.4 * steepest / d).clip(max=_WIDEST))
        fallen = drop > _CLIFF
        region = cls(
            X[best], axes, float(value[best]), depth, _REACH, X[~fallen], X[fallen], None, None
        )
        region = region.along(axes)
        # Steps that keep landing deep teach the region nothing, so they get shorter.
        steps = region.radius(X) < 1.3 * _REACH
        misses = (drop[steps] > _MISS)[::-1].cumprod().sum()
        return region._replace(reach=_REACH * 0.7 ** int(np.clip(misses - 1, 0, 20)))

    @property
    def floor(self) -> float:
        """Values below this lie behind a cliff."""
        return self.top - _CLIFF * self.depth

    def along(self, axes: ndarray) -> Region:
        """The same region with other axes."""
        return self._replace(axes=axes, widths=norm2(axes) ** 0.5, inverse=axes / norm2(axes.T))

    def to_local(self, X: Array) -> Array:
        """Map `... x d` points of the unit cube to the region's coordinates."""
        return (X - self.center) @ self.inverse

    def to_unit(self, Z: ndarray) -> ndarray:
        """Map `... x d` points back, clipped to the unit cube."""
        return (self.center + Z @ self.axes.T).clip(0, 1)

    def radius(self, X: Array) -> Array:
        return (norm2(self.to_local(X)) + 1e-30) ** 0.5

    def overstep(self, X: Array, daring: float = _DARING) -> Array:
        """How much too near to a cliff each of `... x d` points is; 0 if it is clear of them."""
        if len(self.fallen) == 0:
            return 0 * X[..., 0]
        xp = library(X)
        Z, sound, fallen = map(self.to_local, (X, self.sound, self.fallen))
        start, end = sound[distance2(Z, sound).argmin(-1)], fallen[distance2(Z, fallen).argmin(-1)]
        near, far, length = (
            (norm2(each) + 1e-30) ** 0.5 for each in (Z - start, Z - end, end - start)
        )
        share = near / (near + far)
        # At the brink that rule would leave no room, so there a step may slide along it.
        along = ((Z - start) * (end - start)).sum(-1) / length**2
        return (xp.where(length < _BRINK, xp.minimum(share, along), share) - daring).clip(0)

    def sample(
        self, rng: np.random.Generator, n: int, near: ndarray | None = None, share: float = 1.0
    ) -> ndarray:
        """Draw `n x d` points within reach, at uniform distances from `near` up to this `share`."""
        Z = rng.normal(size=(n, len(self.center)))
        Z *= share * self.reach * rng.random((n, 1)) / np.linalg.norm(Z, axis=1, keepdims=True)
        if near is not None:
            Z += self.to_local(near)
        Z /= np.maximum(1, np.linalg.norm(Z, axis=1, keepdims=True) / self.reach)
        return self.to_unit(Z)

    def climb(
        self, height: Callable[[ndarray], ndarray], start: ndarray, precision: float
    ) -> ndarray:
        """The exact local maximiser, within reach, of a smooth `height` in value units."""
        center, axes, d, step = self.center, self.axes, len(start), 1e-4
        stencil = step * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])

        def loss(z: ndarray) -> tuple[float, ndarray]:
            drop = (self.top - height(center + (z + stencil) @ axes.T)) / self.depth
            return drop[0], (drop[1 : d + 1] - drop[d + 1 :]) / (2 * step)

        def room(z: ndarray) -> ndarray:
            x = center + axes @ z
            return np.concatenate([x, 1 - x, [self.reach**2 - z @ z]])

        found = scipy.optimize.minimize(
            loss,
            self.to_local(start),
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": room,
                "jac": lambda z: np.vstack([axes, -axes, -2 * z]),
            },
            options={"maxiter": 30, "ftol": precision},
        )
        if not np.isfinite(found.fun):
            return start
        both = np.stack([start, self.to_unit(found.x)])
        return both[np.where(self.overstep(both, 0.5) > 0, -np.inf, height(both)).argmax()]
