"""The surrogate's posterior, at fixed hyperparameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import Array, inner, norm2, second_differences
from botorch_boop.models.peak.fit import inverse_root
from botorch_boop.models.peak.kernel import Embedding, Kernel
from botorch_boop.models.peak.noise import Likelihood
from botorch_boop.models.peak.observations import Observations, Targets
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.sharing import Seeding
from botorch_boop.models.peak.transforms import unwarped


class Belief(NamedTuple):
    """The posterior at `... x q` points, in a form from which covariances follow cheaply."""

    mean: Array  # ... x q
    variance: Array
    points: Embedding
    explained: Array  # ... x q x m


class Posterior(NamedTuple):
    """A GP's posterior over the unit cube.

    Its moments are those of the warped objective, in the objective's units. Near the top the warp
    does nothing, and `unwarp` undoes it elsewhere.

    Attributes:
        support: `n` points.
        root: `m x n`. It maps the latent values there to `m` whitened observations.
        white: `m`. The residuals of those observations.
        seeding: What shared seeds leave open, if there are any. The moments are then at the level
            of the values less their offsets, and without the doubt of the true level.
    """

    kernel: Kernel
    likelihood: Likelihood
    support: Embedding
    root: Array
    white: Array
    seeding: Seeding | None = None

    @classmethod
    def given(
        cls, kernel: Kernel, likelihood: Likelihood, seen: Observations, targets: Targets
    ) -> Posterior:
        support = kernel.embed(seen.points)
        root = inverse_root(seen.covariance(kernel.between(support, support)), targets.covariance)
        white = root @ (targets.y - seen.observe(kernel.mean(support)))
        if len(seen.parent):
            root = root @ seen.observe(np.eye(len(root)))
        return cls(kernel, likelihood, support, root, white)

    @property
    def region(self) -> TrustRegion:
        return self.kernel.region

    def mean(self, X: Array) -> Array:
        """The posterior mean at `... x q x d` points. It is cheaper than `at`."""
        kernel, points = self.kernel, self.kernel.embed(X)
        shift = kernel.between(points, self.support) @ (self.white @ self.root)
        return self._top + self.region.depth * (kernel.mean(points) + shift)

    def at(self, X: Array) -> Belief:
        """The posterior at `... x q x d` points."""
        kernel, region = self.kernel, self.region
        points = kernel.embed(X)
        explained = inner(kernel.between(points, self.support), self.root)
        mean = self._top + region.depth * (kernel.mean(points) + explained @ self.white)
        variance = (kernel.variance(points) - norm2(explained) - self._common).clip(1e-14)
        return Belief(mean, region.depth**2 * variance, points, explained)

    def covariance(self, a: Belief, b: Belief) -> Array:
        """The posterior covariance, `... x p x q`, of `... x p` and `... x q` points."""
        left = self.kernel.between(a.points, b.points) - inner(a.explained, b.explained)
        return self.region.depth**2 * (left - self._common)

    def contrast_variance(self, a: Belief, one: Belief) -> Array:
        """The variance of the value at each of the points `a` less that at the single `one`."""
        return (a.variance + one.variance - 2 * self.covariance(a, one)[..., 0]).clip(0)

    def unwarp(self, mean: Array) -> tuple[Array, Array]:
        """The median of the objective itself, and how much it stretches the sd there."""
        region = self.region
        height, stretch = unwarped((mean - region.top) / region.depth, self.likelihood.warp)
        return region.top + region.depth * height, stretch

    def forecast(self, x: ndarray) -> tuple[float, float]:
        """The median and the sd of the objective itself at one point."""
        belief = self.at(x[None])
        median, stretch = self.unwarp(belief.mean)
        return median.item(), (stretch * belief.variance**0.5).item()

    def bend_change(self) -> ndarray:
        """The Gauss–Newton step in the region's bends: the mean of their features' weights."""
        kernel = self.kernel
        weights = self.white @ self.root @ kernel.bend_features(self.support)
        return kernel.bend_mean + kernel.bend_sd * weights

    def curvature(self, x: ndarray, step: float) -> ndarray:
        """H, `d x d`, such that the mean is about `depth · v'Hv` lower at an offset v in z.

        It is read from second differences over `step` radii about `x`.
        """
        region, z = self.region, self.region.to_local(x)
        H = second_differences(lambda V: self.mean(region.from_local(z + step * V)), len(x))
        return H / region.depth / step**2

    @property
    def level(self) -> tuple[float, float]:
        """How much higher than these moments the objective is everywhere, and the sd of that."""
        return (0.0, 0.0) if self.seeding is None else (self.seeding.level, self.seeding.level_sd)

    @property
    def _top(self) -> float:
        return self.region.top - self.level[0]

    @property
    def _common(self) -> float:
        """The variance, in depths, that the kernel has and the moments leave out."""
        held = self.seeding is None or self.seeding.slopes is None
        return 0.0 if held else (self.level[1] / self.region.depth) ** 2
