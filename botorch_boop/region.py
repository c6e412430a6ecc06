"""The ellipsoid around the best points, within which the search models and moves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

# How far beyond the best points a step may go, in units of their spread.
_REACH = 1.5
# A point this many times deeper than the region's edge is behind a cliff, as a failed one is.
_CLIFF = 20
# A step goes at most this share of the way from a sound point to one behind a cliff.
_DARING = 0.25
# The largest variance, along any axis of the unit cube, that the best points are taken to have.
_WIDEST = 0.1


@dataclass(frozen=True)
class Region:
    """Coordinates z in which the objective is about `top − depth · |z|²`.

    The region follows from the history alone. It shrinks as better points displace worse ones,
    grows when they turn up at its edge, and turns to lie along a ridge.
    """

    center: Tensor  # d, in the unit cube
    axes: Tensor  # d x d, one orthogonal half-axis a column
    top: float
    depth: float
    reach: float  # The largest |z| of a step.
    sound: Tensor  # m x d evaluated points, and below them those behind a cliff
    fallen: Tensor

    @classmethod
    def around_best(
        cls,
        X: Tensor,
        value: Tensor,
        stderr: Tensor,
        least_depth: float,
        steps: Tensor | None = None,
    ) -> Region:
        """The region that the best 1.5 d + 2 points span, and no shallower than `least_depth`.

        `steps` says which points were steps of the climb. By default all were.
        """
        n, d = X.shape
        stderr = stderr.nan_to_num(0.0)
        best = (value - stderr).argmax()
        drop = (value[best] - value).clamp_min(0)
        elite = drop.argsort(stable=True)[: min(int(1.5 * d) + 2, int(drop.isfinite().sum()))]
        depth = max(drop[elite[-1]].item(), least_depth, 5 * stderr[elite].median().item())

        # On a quadratic, squared distance is proportional to drop. So this ratio estimates the
        # squared radius at `depth`, in each direction, with deeper points counting ever less.
        weight = 1 / (1 + (drop / depth).square())
        offset = X - X[best]
        total = (weight * (drop / depth).clamp_max(1)).sum().clamp_min(1e-9)
        spread, directions = torch.linalg.eigh((offset.T * weight) @ offset / total)
        spread = spread + 1e-4 * spread.mean()
        if n <= d or spread.max() < 1e-20:  # Too few points to have a shape.
            spread = torch.ones_like(spread)
        axes = directions * (d * spread.clamp_max(_WIDEST)).sqrt()
        # Steps that keep landing outside the region teach it nothing, so they get shorter.
        misses = max(
            0,
            int((drop > depth)[slice(None) if steps is None else steps].flip(0).cumprod(0).sum())
            - 1,
        )
        reach = _REACH * 0.7 ** min(misses, 20)
        fallen = drop > _CLIFF * depth
        return cls(X[best], axes, value[best].item(), depth, reach, X[~fallen], X[fallen])

    def allows(self, X: Tensor, daring: float = _DARING) -> Tensor:
        """Which of `n x d` points are clear of the cliffs."""
        if len(self.fallen) == 0:
            return torch.ones(len(X), dtype=torch.bool)
        near, far = (
            torch.cdist(self.to_local(X), self.to_local(points)).amin(1)
            for points in (self.sound, self.fallen)
        )
        return near <= daring * (near + far)

    def to_local(self, X: Tensor) -> Tensor:
        """Map `... x d` points of the unit cube to the region's coordinates."""
        return (X - self.center) @ (self.axes / self.axes.square().sum(0))

    def to_unit(self, Z: Tensor) -> Tensor:
        """Map `... x d` points back, clipped to the unit cube."""
        return (self.center + Z @ self.axes.T).clamp(0, 1)

    def sample(
        self, rng: np.random.Generator, n: int, near: Tensor | None = None, radius: float = _REACH
    ) -> Tensor:
        """Draw `n x d` points within reach, at uniform distances up to `radius` from `near`."""
        Z = rng.normal(size=(n, len(self.center)))
        Z *= (
            radius
            * self.reach
            / _REACH
            * rng.random((n, 1))
            / np.linalg.norm(Z, axis=1, keepdims=True)
        )
        if near is not None:
            Z += self.to_local(near).numpy()
        Z /= np.maximum(1, np.linalg.norm(Z, axis=1, keepdims=True) / self.reach)
        return self.to_unit(torch.from_numpy(Z))

    def search(self, score: Callable[[Tensor], Tensor], rng: np.random.Generator) -> Tensor:
        """A near-maximiser of `score` (`n x d` to `n`), from a few ever tighter batches."""
        best = self.center
        for n, radius in [(256, _REACH), (96, 0.6), (96, 0.3), (96, 0.1)]:
            X = torch.cat([best[None], self.sample(rng, n, best, radius)])
            best = X[score(X).where(self.allows(X), -math.inf).argmax()]
        return best

    def climb(self, height: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
        """The exact local maximiser, within reach, of a differentiable `height` in value units."""
        center, axes = self.center.numpy(), self.axes.numpy()

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.enable_grad():
                Z = torch.tensor(z[None], requires_grad=True)
                drop = (self.top - height(self.center + Z @ self.axes.T)[0]) / self.depth
                return drop.item(), torch.autograd.grad(drop, Z)[0][0].numpy()

        def room(z: np.ndarray) -> np.ndarray:
            x = center + axes @ z
            return np.r_[x, 1 - x, self.reach**2 - z @ z]

        found = scipy.optimize.minimize(
            loss,
            self.to_local(start).numpy(),
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": room,
                "jac": lambda z: np.r_[axes, -axes, [-2 * z]],
            },
            options={"maxiter": 30, "ftol": 1e-6},
        )
        if not math.isfinite(found.fun):
            return start
        both = torch.stack([start, self.to_unit(torch.from_numpy(found.x))])
        return both[height(both).where(self.allows(both, 0.5), -math.inf).argmax()]
