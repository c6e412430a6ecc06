"""The ellipsoid around the best points, within which the search models and moves.

This and the local GP use NumPy. A step makes thousands of operations on tiny arrays, and torch
takes several times as long over each.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
from numpy import ndarray
from scipy.spatial.distance import cdist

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


@dataclass(frozen=True)
class Region:
    """Coordinates z in which the objective is about `top − depth · |z|²`.

    The region follows from the history alone. It shrinks as better points displace worse ones,
    grows when they turn up at its edge, and turns to lie along a ridge.
    """

    center: ndarray  # d, in the unit cube
    axes: ndarray  # d x d, one orthogonal half-axis a column
    top: float
    depth: float
    reach: float  # The largest |z| of a step.
    sound: ndarray  # m x d evaluated points, and below them those behind a cliff
    fallen: ndarray

    @classmethod
    def around_best(
        cls,
        X: ndarray,
        value: ndarray,
        stderr: ndarray,
        least_depth: float,
        steps: ndarray | None = None,
    ) -> Region:
        """The region that the best 1.5 d + 2 points span, and no shallower than `least_depth`.

        `steps` says which points were steps of the climb. By default all were.
        """
        n, d = X.shape
        stderr = np.nan_to_num(stderr)
        best = (value - stderr).argmax()
        drop = (value[best] - value).clip(0)
        elite = drop.argsort(kind="stable")[: min(int(1.5 * d) + 2, np.isfinite(drop).sum())]
        depth = float(max(drop[elite[-1]], least_depth, 5 * np.median(stderr[elite])))
        drop = drop.clip(max=1e50 * depth) / depth

        # On a quadratic, squared distance is proportional to drop. So this ratio estimates the
        # squared radius at `depth`, in each direction, with deeper points counting ever less.
        weight = 1 / (1 + drop**2)
        offset = X - X[best]
        total = max(weight @ drop.clip(max=1), 1e-9)
        spread, directions = np.linalg.eigh((offset.T * weight) @ offset / total)
        spread = spread + 1e-4 * spread.mean()
        if n <= d or spread.max() < 1e-20:  # Too few points to have a shape.
            spread = np.ones(d)
        # Points in a line say that no other way was tried, and not that it is steep. So no axis
        # is much shorter than the steepest fall that has been seen would make it.
        lower = np.isfinite(value) & (drop > 0.25)
        steepest = np.min(np.square(offset[lower]).sum(1) / drop[lower], initial=1.0)
        axes = directions * np.sqrt(d * np.maximum(spread, 0.4 * steepest / d).clip(max=_WIDEST))
        # Steps that keep landing outside the region teach it nothing, so they get shorter.
        outside = drop > 1 if steps is None else drop[steps] > 1
        reach = _REACH * 0.7 ** int(np.clip(outside[::-1].cumprod().sum() - 1, 0, 20))
        fallen = drop > _CLIFF
        return cls(X[best], axes, float(value[best]), depth, reach, X[~fallen], X[fallen])

    def allows(self, X: ndarray, daring: float = _DARING) -> ndarray:
        """Which of `n x d` points are clear of the cliffs."""
        if len(self.fallen) == 0:
            return np.ones(len(X), dtype=bool)
        Z, sound, fallen = map(self.to_local, (X, self.sound, self.fallen))
        near, far = cdist(Z, sound), cdist(Z, fallen)
        start = sound[near.argmin(1)]
        way = fallen[far.argmin(1)] - start
        near, far, length = near.min(1), far.min(1), np.linalg.norm(way, axis=1)
        # At the brink the first rule would leave no room, so there a step may slide along it.
        sliding = (length < _BRINK) & (np.sum((Z - start) * way, 1) < daring * length**2)
        return (near <= daring * (near + far)) | sliding

    def to_local(self, X: ndarray) -> ndarray:
        """Map `... x d` points of the unit cube to the region's coordinates."""
        return (X - self.center) @ self._inverse

    def to_unit(self, Z: ndarray) -> ndarray:
        """Map `... x d` points back, clipped to the unit cube."""
        return (self.center + Z @ self.axes.T).clip(0, 1)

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

    def search(self, score: Callable[[ndarray], ndarray], rng: np.random.Generator) -> ndarray:
        """A near-maximiser of `score` (`n x d` to `n`), from a few ever tighter batches."""
        best = self.center
        for n, share in [(200, 1.0), (64, 0.4), (64, 0.2), (64, 0.07)]:
            X = np.vstack([best, self.sample(rng, n, best, share)])
            best = X[np.where(self.allows(X), score(X), -math.inf).argmax()]
        return best

    def climb(self, height: Callable[[ndarray], ndarray], start: ndarray) -> ndarray:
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
            options={"maxiter": 30, "ftol": 1e-6},
        )
        if not math.isfinite(found.fun):
            return start
        both = np.stack([start, self.to_unit(found.x)])
        return both[np.where(self.allows(both, 0.5), height(both), -math.inf).argmax()]

    @cached_property
    def _inverse(self) -> ndarray:
        return self.axes / np.square(self.axes).sum(0)
