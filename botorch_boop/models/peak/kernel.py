"""What the surrogate assumes of the top of a log likelihood.

Each axis of the unit cube is bent about the region's centre, which makes a skewed top more
nearly symmetric, and the result is put in the region's coordinates z. In units of its depth,

    w(f) ~ GP(−0.35 |z|², polynomial + smooth + rough + additive + edge + remote).

- The polynomial is a quadratic, which few points pin down, and a skew z |z|². At one distance
  from the top a skew looks like a slope, so it makes the search sample at several.
- The smooth term, a rational quadratic, learns what is left.
- The rough one, a Matérn 3/2, is small. It keeps the fit from being sure of unseen detail.
- The additive term is a curve along each axis, such as the level flank of a log variance.
- The edge term acts close to a bound that the centre is near. A rate or a variance has a
  logarithm there, which can hide a top in what looks from afar like a plain slope.
- The remote term takes up whatever happens outside the region.

The warp w(f) = −k log(1 − f / k) leaves the top alone, and flattens walls that are steeper than
quadratic. Its knee k is fitted too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_boop.models.arrays import Array, distance2, inner, library, norm2
from botorch_boop.models.peak.region import Region

ROUGH_LENGTHSCALE = 0.5
# The sd of the constant, of each slope, and of the curvature that all directions share.
LEVEL, SLOPE, BOWL = 1.0, 1.3, 0.4


@dataclass(frozen=True)
class Prior:
    """The (mean, sd) of each hyperparameter's log, and a few fixed numbers."""

    lengthscale: tuple[float, float] = (1.0, 0.4)
    # Of the sds of the terms, and of the noise where the objective reports none.
    smooth: tuple[float, float] = (1.1, 2.0)
    quadratic: tuple[float, float] = (0.25, 0.8)
    rough: tuple[float, float] = (-4.2, 1.3)
    additive: tuple[float, float] = (-3.6, 1.3)
    edge: tuple[float, float] = (-2.0, 0.8)
    skew: tuple[float, float] = (-2.7, 0.6)
    noise: tuple[float, float] = (-4.0, 2.0)
    # Of the factor on the standard errors that are reported. It is never below 1.
    inflation: tuple[float, float] = (0.0, 0.5)
    knee: tuple[float, float] = (2.5, 1.2)
    # The rough and additive sds are in proportion to this power of the smooth one: the less like
    # a quadratic a top is at large, the more detail it is likely to have.
    tie: float = 0.7
    # The usual size of a bend, how far the mean falls at the region's edge, and the remote term.
    bend: float = 0.2
    concavity: float = 0.35
    remote: float = 0.2
    # Hyperparameters at their mode make a fit too sure, and a search stops just when it is surest.
    # So afterwards the terms beyond the quadratic are widened by the first number, and while points
    # are few each is taken to be wrong about the top by the second, as a share of its depth.
    caution: float = 1.7
    doubt: float = 0.12
    # A point on a wall, far deeper than the region's edge, is wrong about the top by about this.
    wall: float = 0.5

    def wall_variance(self, height: Array) -> Array:
        return np.square(self.wall * np.log((-height / 1.5).clip(1)))


class Embedding(NamedTuple):
    """Points as the kernel sees them: their z, the features of its linear terms, and so on."""

    Z: Array
    features: Array
    remote: Array
    unbent: Array


class Basis(NamedTuple):
    """The features of the additive and edge terms. They depend on the region alone."""

    center: Array
    scale: Array  # d
    knots: Array
    edge_axes: Array  # The rest have an entry for each edge feature.
    edge_bounds: Array
    edge_rates: Array
    edge_weights: Array

    @classmethod
    def of(cls, region: Region) -> Basis:
        center, widths = region.center, region.widths
        bound = center.round()
        weight = np.exp(-np.square(2 * (center - bound) / widths))
        near = np.flatnonzero(weight > 0.05)
        rates = ((1 - 2 * bound) / widths)[near, None] * [5, 20, 80]
        i = near.repeat(3)
        knots = np.linspace(-2.5, 2.5, 11)
        return cls(center, widths.clip(max=0.25), knots, i, bound[i], rates.ravel(), weight[i])

    def additive(self, X: Array) -> Array:
        xp = library(X)
        gap = xp.arcsinh((X - self.center) / self.scale)[..., None] - self.knots
        bumps = xp.exp(-(2.5 * gap * gap).clip(max=50))
        return 0.8 * bumps.reshape(*X.shape[:-1], X.shape[-1] * len(self.knots))

    def edge(self, X: Array) -> Array:
        depth = (X[..., self.edge_axes] - self.edge_bounds) * self.edge_rates
        return self.edge_weights * library(X).exp(-depth.clip(-0.05, 50))


class Kernel(NamedTuple):
    """The prior, at fitted hyperparameters. The last six are sds."""

    region: Region
    basis: Basis
    concavity: float
    remote: float
    bend: Array  # d
    bend_sd: Array  # d
    lengthscale: Array  # d
    smooth: float
    quadratic: float
    rough: float
    additive: float
    edge: float
    skew: float

    def embed(self, X: Array) -> Embedding:
        """Prepare `... x d` points of the unit cube."""
        region = self.region
        widths = region.widths
        offset, to_local = (X - region.center) / widths, widths[:, None] * region.inverse
        T, slope = bent(offset, self.bend)
        Z = T @ to_local
        # What a little more bend would do to a round top.
        sway = 2 * Z @ to_local.T * (offset * slope - T) / self.bend
        bowl = norm2(Z)[..., None]
        fade = fading(bowl)
        parts = [
            self.bend_sd * sway * fade,
            SLOPE * Z,
            self.skew * Z * bowl * fade,
            BOWL * bowl,
            self.additive * self.basis.additive(X),
            self.edge * self.basis.edge(X),
        ]
        remote = self.remote * remoteness(region, X)
        return Embedding(Z, library(X).concatenate(parts, -1), remote, offset @ to_local)

    def mean(self, A: Embedding) -> Array:
        return -self.concavity * norm2(A.Z)

    def between(self, A: Embedding, B: Embedding) -> Array:
        """The covariance, `... x p x q`, of `... x p` and `... x q` points."""
        return (
            LEVEL**2
            + inner(A.features, B.features)
            + (self.quadratic * inner(A.Z, B.Z)) ** 2
            + self.smooth**2 * smooth(A.Z / self.lengthscale, B.Z / self.lengthscale)[0]
            + self.rough**2 * rough(A.Z, B.Z)[0]
            + inner(A.remote, B.remote) * local(A.unbent, B.unbent)
        )

    def variance(self, A: Embedding) -> Array:
        """The diagonal of `between(A, A)`."""
        stationary = LEVEL**2 + self.smooth**2 + self.rough**2
        return stationary + norm2(A.features) + norm2(A.remote) + (self.quadratic * norm2(A.Z)) ** 2


def remoteness(region: Region, X: Array) -> Array:
    """The remote term's sd, `... x 1`, which is 0 inside the region.

    Outside it outgrows every other, so far points are fitted and yet say little about the top.
    """
    radius = region.radius(X).clip(max=15)[..., None]
    return ((radius - 1.3).clip(0) * radius) ** 2


def local(A: Array, B: Array) -> Array:
    """The remote term's correlation. It ignores the bends, or the fit would bend to please it."""
    root = 1 / (1 + 8 * distance2(A, B))
    return root * root


def fading(bowl: Array) -> Array:
    """A factor, given |z|², that keeps cubic terms from outgrowing the quadratic."""
    return 4 / (4 + bowl)


def bent(s: Array, bend: Array) -> tuple[Array, Array]:
    """A map like a logarithm on one side of 0 and a square on the other; and its slope.

    At 0 the slope is 1 and the second derivative is `−bend`, which must not be exactly 0.
    """
    xp = library(s)
    angle = xp.arcsinh(bend * s)
    slope = xp.exp(-angle)
    return (s * slope + angle / bend) / 2, slope


def smooth(A: Array, B: Array) -> tuple[Array, Array]:
    """A rational quadratic kernel k, and the g for which ∂k/∂a = −g (a − b)."""
    root = 4 / (4 + distance2(A, B))
    return (k := root * root), k * root


def rough(A: Array, B: Array) -> tuple[Array, Array]:
    """A Matérn 3/2 kernel, and its g likewise."""
    r = distance2(A, B) ** 0.5 / ROUGH_LENGTHSCALE
    decay = library(A).exp(-r.clip(max=50))
    return (1 + r) * decay, decay / ROUGH_LENGTHSCALE**2
