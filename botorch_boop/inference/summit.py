"""The shape of the top of a log likelihood, as the surrogate sees it."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.tuning import Tuning

# The surrogate is believed out to this many times the distance at which a quadratic would put
# the edge. All points here are in the unit cube.
_REACH = 8.0
# Far points count for more than in a search, since a skewed region reaches them.
_TUNING = Tuning(farthest=(4.0, 30.0))


class Summit:
    """The set where the surrogate's mean is within `drop` of its peak.

    Attributes:
        peak, top: Where the mean is largest, and its value there.
        root: `d x d`. Its product with its transpose is the inverse of the curvature at the peak.
        concave: Whether the mean curves down in every direction.
    """

    def __init__(self, data: Estimates, drop: float, rng: np.random.Generator) -> None:
        self.drop = drop
        local = LocalGP.fitted(data, drop / 60, _TUNING, int(rng.integers(2**31)))
        self.surface, region = local.posterior, local.region
        self.inferred_stderr, self.peak = local.noise, torch.from_numpy(local.peak)
        self.top = self.height(self.peak[None]).item()
        # Differences over half a standard error see the curvature and not the surrogate's ripples.
        # Each pass takes that step from the one before.
        self.root = torch.from_numpy(region.jacobian(local.peak)) / (2 * region.depth) ** 0.5
        for _ in range(3):
            values, vectors = torch.linalg.eigh(self._curvature(self.root / 2) * 4)
            self.root = self.root @ vectors / values.clamp_min(0.1).sqrt()
        self.concave = bool(values.min() > 0.1 and self.root.norm(dim=1).max() < 1)

    def height(self, X: Tensor) -> Tensor:
        """The log likelihood that is expected at `... x d` points."""
        median = self.surface.unwarp(self.surface.mean(X.reshape(-1, X.shape[-1]).numpy()))[0]
        return torch.from_numpy(median).reshape(X.shape[:-1])

    def contains(self, X: Tensor) -> Tensor:
        """Which of `n x d` points are in the set."""
        near = self.distance(X) <= _REACH * (2 * self.drop) ** 0.5
        inside = ((X > -1e-9) & (X < 1 + 1e-9)).all(-1)
        return near & inside & (self.height(X) >= self.top - self.drop)

    def distance(self, X: Tensor) -> Tensor:
        """How many standard errors each of `n x d` points lies from the peak."""
        return torch.linalg.solve(self.root, (X - self.peak).T).norm(dim=0)

    def edge(self, rng: np.random.Generator) -> Tensor:
        """`n x d` points where rays from the peak leave the set, the axes' extremes among them."""
        d = len(self.peak)
        Z = torch.cat([self.root, -self.root, torch.from_numpy(rng.normal(size=(24 * d, d)))])
        rays = (Z / Z.norm(dim=1, keepdim=True)) @ self.root.T * (2 * self.drop) ** 0.5
        low, high = torch.zeros_like(rays[:, :1]), torch.full_like(rays[:, :1], _REACH)
        for _ in range(10):
            # Doubling outward before bisecting finds the nearest crossing, and not a far one.
            middle = torch.minimum(2 * low.clamp_min(0.25), (low + high) / 2)
            inside = self.contains(self.peak + middle * rays)[:, None]
            low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
        return (self.peak + high * rays).clamp(0, 1)

    def uncertainty(self, X: Tensor) -> Tensor:
        """The sd of how far each of `n x d` points lies below the peak."""
        surface, belief = self.surface, self.surface.at(X.numpy())
        variance = surface.contrast_variance(belief, surface.at(self.peak.numpy()[None]))
        return torch.from_numpy(np.sqrt(variance) * surface.unwarp(belief.mean)[1])

    def furthest(self, axis: int, sign: int, drop: float) -> float:
        """The furthest that coordinate `axis` goes, up or down, within `drop` of the peak."""
        root, peak = self.root.numpy(), self.peak.numpy()
        along = sign * root[axis] / np.linalg.norm(root[axis])
        radius2 = 2 * drop * _REACH**2

        def room(z: np.ndarray) -> np.ndarray:
            x = peak + root @ z
            height = self.height(torch.from_numpy(x[None])).item() - self.top + drop
            return np.r_[height, radius2 - z @ z, x, 1 - x]

        found = scipy.optimize.minimize(
            lambda z: (-along @ z, -along),
            along * drop**0.5,
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": room},
            options={"eps": 1e-4, "ftol": 1e-5},
        )
        return float(np.clip(peak[axis] + root[axis] @ found.x, 0, 1))

    def _curvature(self, steps: Tensor) -> Tensor:
        """Minus the second differences of the mean along the columns of `steps`."""
        a, b = steps.T[:, None] / 2, steps.T[None] / 2
        same = self.height(self.peak + a + b) + self.height(self.peak - a - b)
        return self.height(self.peak + a - b) + self.height(self.peak - a + b) - same
