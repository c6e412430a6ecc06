"""The surrogate's posterior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import Array, inner, library, norm2
from botorch_boop.models.peak.fit import Errors, inverse_root
from botorch_boop.models.peak.kernel import Embedding, Kernel
from botorch_boop.models.peak.region import Region


class Belief(NamedTuple):
    """The posterior at `... x q` points, in a form from which covariances follow cheaply."""

    mean: Array  # ... x q
    variance: Array
    points: Embedding
    explained: Array  # ... x q x n


class Surface(NamedTuple):
    """A GP's posterior over the unit cube.

    Moments are those of the warped objective (see `kernel`), in the objective's units, except
    for those of `unwarp`.
    """

    kernel: Kernel
    errors: Errors
    support: Embedding  # n points
    root: Array  # m x n; it whitens the m things that were seen of them, noise included
    white: Array  # m; those things' residuals, whitened

    @classmethod
    def given(
        cls, X: ndarray, warped: ndarray, noise: ndarray, kernel: Kernel, errors: Errors
    ) -> Surface:
        """Condition on warped heights at `n x d` points, with `n` or `n x n` noise variances."""
        support = kernel.embed(X)
        root = inverse_root(kernel.between(support, support), noise)
        return cls(kernel, errors, support, root, root @ (warped - kernel.mean(support)))

    @property
    def region(self) -> Region:
        return self.kernel.region

    def mean(self, X: Array) -> Array:
        """The posterior mean at `... x q x d` points. It is cheaper than `at`."""
        kernel, points = self.kernel, self.kernel.embed(X)
        shift = kernel.between(points, self.support) @ (self.white @ self.root)
        return self.region.top + self.region.depth * (kernel.mean(points) + shift)

    def at(self, X: Array) -> Belief:
        """The posterior at `... x q x d` points."""
        kernel, region = self.kernel, self.region
        points = kernel.embed(X)
        explained = inner(kernel.between(points, self.support), self.root)
        mean = region.top + region.depth * (kernel.mean(points) + explained @ self.white)
        variance = (kernel.variance(points) - norm2(explained)).clip(1e-14)
        return Belief(mean, region.depth**2 * variance, points, explained)

    def covariance(self, a: Belief, b: Belief) -> Array:
        """The posterior covariance, `... x p x q`, of `... x p` and `... x q` points."""
        left = self.kernel.between(a.points, b.points) - inner(a.explained, b.explained)
        return self.region.depth**2 * left

    def contrast_variance(self, a: Belief, one: Belief) -> Array:
        """The variance of the value at each of the points `a` less that at the single `one`."""
        return (a.variance + one.variance - 2 * self.covariance(a, one)[..., 0]).clip(0)

    def unwarp(self, mean: Array) -> tuple[Array, Array]:
        """The median of the objective itself, and how much it stretches the sd there."""
        region, knee = self.region, self.errors.knee
        warped = (mean - region.top) / region.depth
        stretch = library(mean).exp((-warped / knee).clip(0, 50))
        return region.top + region.depth * (warped.clip(0) - knee * (stretch - 1)), stretch

    def forecast(self, x: ndarray) -> tuple[float, float]:
        """The median and the sd of the objective itself at one point."""
        belief = self.at(x[None])
        median, stretch = self.unwarp(belief.mean)
        return median.item(), (stretch * belief.variance**0.5).item()

    def believing(self, X: ndarray, stderr: float) -> Surface:
        """The posterior that has also seen its own mean at `m x d` points. Only variances fall."""
        new, depth = self.at(X), self.region.depth
        noise = np.full(len(X), (stderr / depth) ** 2 + 1e-12 * self.kernel.variance(new.points))
        corner = inverse_root(self.covariance(new, new) / depth**2, noise)
        return self.extended(new, corner, np.zeros(len(X)))

    def extended(self, new: Belief, corner: ndarray, white: ndarray) -> Surface:
        """Having also seen `white`, which is `corner` times the surprises at `new`, plus noise."""
        below = -corner @ new.explained @ self.root
        root = np.block([[self.root, np.zeros((len(self.root), corner.shape[1]))], [below, corner]])
        support = Embedding(*map(np.vstack, zip(self.support, new.points, strict=True)))
        return self._replace(support=support, root=root, white=np.r_[self.white, white])

    def peak(self, seen: ndarray, rng: np.random.Generator, precision: float = 3e-6) -> ndarray:
        """The maximiser of the mean within the region's reach, given some points that are high."""
        region = self.region
        starts = np.vstack([seen[region.radius(seen) <= region.reach], region.sample(rng, 48)])
        starts = np.vstack([region.center, starts[region.overstep(starts, 0.5) == 0]])
        return region.climb(self.mean, starts[self.mean(starts).argmax()], precision)

    def shape(self, x: ndarray, flattest: float) -> ndarray:
        """H, `d x d`, such that the mean is about `depth · v'Hv` lower at an offset v from `x`.

        In every direction it is between `flattest` and 1 / `flattest` times the region's own.
        """
        region, step = self.region, 0.25
        local = self._curvature(x, step * region.axes) / (2 * region.depth * step**2)
        values, vectors = np.linalg.eigh(local)
        root = region.inverse @ vectors * np.sqrt(values.clip(flattest, 1 / flattest))
        return root @ root.T

    def _curvature(self, x: ndarray, steps: ndarray) -> ndarray:
        """Minus the mean's second differences, `d x d`, along the columns of `steps`.

        Near a bound the steps shrink, and then move inward, so as to stay in the unit cube.
        """
        room = np.minimum(x, 1 - x)[:, None] / (np.abs(steps) + 1e-300)
        shrink = room.min(0).clip(0.25, 1)
        steps = steps * shrink
        margin = np.abs(steps).max(1).clip(max=0.5)
        i, j = np.triu_indices(len(x))
        offsets = (steps.T[i] + steps.T[j]) / 2
        heights = self.mean(x.clip(margin, 1 - margin) + np.vstack([0 * x, offsets, -offsets]))
        along = np.zeros_like(steps)
        along[i, j] = along[j, i] = 2 * heights[0] - heights[1:].reshape(2, -1).sum(0)
        differences = 2 * along - (along.diagonal()[:, None] + along.diagonal()) / 2
        return differences / shrink / shrink[:, None]
