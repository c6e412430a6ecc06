"""The surrogate's prior: what it assumes of the top of a log likelihood.

In the trust region's coordinates z, and in units of its depth, the warped objective is a GP with
mean −concavity · |z|². Its covariance is a sum of terms.

- Fixed terms: a constant, a slope, the curvature |z|², and the effect of a little more bend.
- Polynomial kernels (z · z′)ᵏ for k = 2, 3 and 4.
- A smooth and a rough stationary kernel.
- An additive curve along each axis, and an edge term close to any bound that is near.

`Tuning` gives the reason for each. All but the fixed ones have an amplitude that is fitted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import Array, inner, library, norm2
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.transforms import DIFFERENCE, bent
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.models.scales import LARGEST_EXPONENT

# Terms that are inner products of features, and terms that are given by a formula.
FEATURE_TERMS = ("additive", "edge")
KERNEL_TERMS = ("quadratic", "cubic", "quartic", "smooth", "rough")
TERMS = FEATURE_TERMS + KERNEL_TERMS
# An edge feature whose weight is below this is left out. Past its bound, it grows by no more.
_FAINT = 0.05


class Embedding(NamedTuple):
    """`... x q` points as the kernel sees them: z, and the scaled features."""

    Z: Array
    features: Array


class Edges(NamedTuple):
    """The edge term's features: weight · exp(−rate · (x[axis] − bound))."""

    axis: Array
    bound: Array
    rate: Array
    weight: Array

    @classmethod
    def of(cls, region: TrustRegion, tuning: Tuning) -> Edges:
        bound, widths = region.center.round(), region.widths
        weight = np.exp(-np.square(2 * (region.center - bound) / widths))
        near = np.flatnonzero(weight > _FAINT)
        rates = ((1 - 2 * bound) / widths)[near, None] * tuning.edge_rates
        axis = near.repeat(len(tuning.edge_rates))
        return cls(axis, bound[axis], rates.ravel(), weight[axis])

    def features(self, X: Array) -> Array:
        inward = (X[..., self.axis] - self.bound) * self.rate
        return self.weight * library(X).exp(-inward.clip(-_FAINT, LARGEST_EXPONENT))


class Kernel(NamedTuple):
    """The prior, for NumPy arrays or for tensors.

    Attributes:
        amplitudes: The sd of each of `TERMS`.
        bend_mean, bend_sd: `d`. The prior of the change in each of the region's bends.
        level: The sd of the constant.
    """

    region: TrustRegion
    tuning: Tuning
    amplitudes: Array
    bend_mean: Array
    bend_sd: Array
    knots: Array
    edges: Edges
    level: float = 1.0

    @classmethod
    def of(cls, region: TrustRegion, tuning: Tuning) -> Kernel:
        """With all amplitudes 1."""
        widths, margin = region.widths, np.minimum(region.center, 1 - region.center)
        usual = np.minimum(tuning.bend / widths, tuning.bend_pole / (margin + 1e-9))
        sd = np.minimum(usual, tuning.bend_shift / widths**2 / norm2(region.inverse) ** 0.5)
        # A damped step towards the mode of a heavy-tailed prior about no bend at all.
        mean = -region.bend * sd**2 / (usual**2 + region.bend**2 + 1e-300)
        knots = np.linspace(-tuning.knot_range, tuning.knot_range, tuning.knots)
        return cls(region, tuning, np.ones(len(TERMS)), mean, sd, knots, Edges.of(region, tuning))

    def embed(self, X: Array) -> Embedding:
        """Prepare `... x d` points of the unit cube."""
        Z, fixed, blocks = self._features(X)
        scaled = [sd * block for sd, block in zip(self.amplitudes, blocks, strict=False)]
        return Embedding(Z, library(X).concatenate([fixed, *scaled], -1))

    def mean(self, A: Embedding) -> Array:
        unbending = self.bend_features(A) @ (self.bend_mean / (self.bend_sd + 1e-300))
        return unbending - self.tuning.concavity * norm2(A.Z)

    def bend_features(self, A: Embedding) -> Array:
        """What one sd more of each bend would add to the prior mean, `... x d`."""
        return A.features[..., : len(self.bend_sd)]

    def between(self, A: Embedding, B: Embedding) -> Array:
        """The covariance, `... x p x q`, of `... x p` and `... x q` points."""
        return self._summed(inner(A.features, B.features), self._pairs(A.Z, B.Z))

    def variance(self, A: Embedding) -> Array:
        """The diagonal of `between(A, A)`."""
        gram = norm2(A.Z)
        return self._summed(norm2(A.features), self._kernels(gram, 0 * gram))

    def terms(self, X: ndarray) -> list[ndarray]:
        """The `n x n` covariance of the fixed terms, and of each of `TERMS` at amplitude 1."""
        Z, fixed, blocks = self._features(X)
        return [F @ F.T for F in (fixed, *blocks)] + self._pairs(Z, Z)

    def _summed(self, total: Array, kernels: list[Array]) -> Array:
        for sd, each in zip(self.amplitudes[len(FEATURE_TERMS) :], kernels, strict=True):
            total += sd**2 * each
        return total

    def _features(self, X: Array) -> tuple[Array, Array, list[Array]]:
        """z, the features of the fixed terms, and those of each of `FEATURE_TERMS`."""
        xp, region, tuning = library(X), self.region, self.tuning
        offset = X - region.center
        T = bent(offset, region.bend)
        Z = T @ region.inverse
        square = norm2(Z)[..., None]
        by_bend = (bent(offset, region.bend + DIFFERENCE * self.bend_sd) - T) / DIFFERENCE
        fixed = [
            -2 * Z @ region.inverse.T * by_bend,
            self.level + 0 * square,
            tuning.slope * Z,
            tuning.curvature * square,
        ]
        spread = xp.arcsinh(offset / region.widths.clip(max=tuning.widest_knots))
        gap = (spread[..., None] - self.knots) / (self.knots[1] - self.knots[0])
        # Each bump is one spacing wide, and their squares add up to about 1.
        bumps = np.pi**-0.25 * xp.exp(-(gap * gap / 2).clip(max=LARGEST_EXPONENT))
        bumps = bumps.reshape(*X.shape[:-1], X.shape[-1] * len(self.knots))
        return Z, xp.concatenate(fixed, -1), [bumps, self.edges.features(X)]

    def _pairs(self, A: Array, B: Array) -> list[Array]:
        gram = inner(A, B)
        distance2 = norm2(A)[..., None] + norm2(B)[..., None, :] - 2 * gram
        return self._kernels(gram, distance2)

    def _kernels(self, gram: Array, distance2: Array) -> list[Array]:
        """Each of `KERNEL_TERMS`, given z · z′ and |z − z′|²."""
        tuning, distance2, square = self.tuning, distance2.clip(1e-30), gram * gram
        return [
            square,
            square * gram,
            square * square,
            rational_quadratic(distance2),
            matern(distance2, tuning.rough_lengthscale),
        ]


def rational_quadratic(distance2: Array) -> Array:
    """The rational quadratic kernel with α = 2, whose lengthscale is the region's radius."""
    root = 4 / (4 + distance2)
    return root * root


def matern(distance2: Array, lengthscale: float) -> Array:
    """The Matérn 3/2 kernel, (1 + r) exp(−r), where r is the distance in lengthscales."""
    r = (distance2**0.5 / lengthscale).clip(max=LARGEST_EXPONENT)
    return (1 + r) * library(r).exp(-r)
