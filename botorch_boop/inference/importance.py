"""Drawing from a surface as a density, and integrating it, by adaptive importance sampling.

The proposal is a mixture of Student t's, some for each patch and in its coordinates. It is fitted
to its own weighted draws, as in Cappé and others (2008).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy import ndarray
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp, ndtr, softmax

from botorch_boop.inference import tuning
from botorch_boop.inference.surface import Surface
from botorch_boop.models.arrays import distance2, norm2
from botorch_boop.models.estimates import coefficients
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.transforms import bent_slope

# A patch gets one component for every `_DRAWS_EACH` effective draws a coefficient, up to `_MOST`.
_DRAWS_EACH, _MOST = 5, 6
# The share of the proposal that stays with the patches' own shapes, so that none is ever lost.
_DEFENSIVE = 0.1
# The proposal is fitted again until `_EFFECTIVE` of its draws are effective, at most `_ADAPTATIONS`
# times. Each fit takes as many steps of EM.
_ADAPTATIONS, _EFFECTIVE = 5, 0.25
# Where the objective is thought to fail, the density keeps this share, in case it does not.
_UNLIKELY = 0.05
# Says which of `n x d` points the prior has mass at.
Allows: TypeAlias = Callable[[ndarray], ndarray]


def temperature(d: int) -> float:
    return 1 + tuning.HEAT / math.sqrt(d)


class Cloud(NamedTuple):
    """Draws of a proposal, without those that fell outside the support.

    Attributes:
        X: `n x d` points.
        log_volume: `n`. The sum of exp(log_volume) · g(X) estimates the integral of any g.
        height, sd: The surface there.
        log_density: The surface where it is sure, and lower where it is not.
        log_wide: A copy that is hotter, and hopes for more where the surface is unsure.
        side: `n`. Above 0, the objective is thought to work there. The cloud goes a little further,
            so that a test sees any mass that this guess would lose.
    """

    X: ndarray
    log_volume: ndarray
    height: ndarray
    sd: ndarray
    log_density: ndarray
    log_wide: ndarray
    side: ndarray

    @classmethod
    def at(cls, surface: Surface, allows: Allows, X: ndarray, log_volume: ndarray) -> Cloud:
        kept = surface.allows(X)
        kept[kept] = surface.radius(X[kept]) < tuning.REACH + 0.5
        side = np.full(len(X), -np.inf)
        side[kept] = surface.side(X[kept])
        is_near = surface.support.brink(X[kept])[0] < tuning.GP.rival_daring
        kept[kept] = is_near | (side[kept] > -1)
        kept[kept] = allows(X[kept])
        height, sd = surface.at(X[kept])
        density = height - 2 * (sd - tuning.TRUSTED_SD).clip(0)
        density += np.log(np.where(side[kept] > 0, 1.0, _UNLIKELY))
        hope = sd.clip(max=tuning.TRUSTED_SD) - 2 * (sd - 2 * tuning.TRUSTED_SD).clip(0)
        wide = (height + hope - surface.top) / temperature(X.shape[1])
        return cls(X[kept], log_volume[kept], height, sd, density, wide, side[kept])

    @property
    def works(self) -> ndarray:
        return self.side > 0

    @property
    def doubts(self) -> ndarray:
        """The share of the mass that each draw is expected to put on the wrong side of the edge."""
        return self.weights * np.where(self.works, 1, 1 / _UNLIKELY) * ndtr(-abs(self.side))

    @property
    def log_integral(self) -> float:
        return float(logsumexp(self.log_volume + self.log_density))

    @property
    def weights(self) -> ndarray:
        return softmax(self.log_volume + self.log_density)

    @property
    def wide_weights(self) -> ndarray:
        return softmax(self.log_volume + self.log_wide)

    @property
    def mixed_weights(self) -> ndarray:
        return (self.weights + self.wide_weights) / 2


class _Component(NamedTuple):
    """A Student t in one region's coordinates."""

    share: float
    region: TrustRegion
    mean: ndarray
    root: ndarray

    @property
    def df(self) -> float:
        return 6.0 + 2 * len(self.mean)

    def sample(self, n: int, rng: np.random.Generator) -> ndarray:
        white = rng.normal(size=(n, len(self.mean))) / np.sqrt(
            rng.chisquare(self.df, (n, 1)) / self.df
        )
        return self.region.from_local(self.mean + white @ self.root.T)

    def log_density(self, X: ndarray) -> ndarray:
        region, d, df = self.region, len(self.mean), self.df
        white = solve_triangular(self.root, (region.to_local(X) - self.mean).T, lower=True).T
        constant = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * math.log(df * math.pi)
        constant -= np.log(self.root.diagonal()).sum() + np.linalg.slogdet(region.axes)[1]
        stretch = np.log(bent_slope(X - region.center, region.bend)).sum(1)
        return constant + stretch - (df + d) / 2 * np.log1p(norm2(white) / df)


class Mixture(NamedTuple):
    components: list[_Component]
    allows: Allows

    @classmethod
    def adapted(
        cls, surface: Surface, allows: Allows, before: Mixture | None, rng: np.random.Generator
    ) -> tuple[Mixture, Cloud]:
        """One that covers the density and its wider copy, with its latest draws."""
        proposal = cls(_own_shapes(surface, 1.0, rng), allows)
        if before is not None:
            halved = [each._replace(share=each.share / 2) for each in before.components]
            proposal = cls(_own_shapes(surface, 0.5, rng) + halved, allows)
        cloud = proposal.cloud(surface, tuning.CLOUD, rng)
        for _ in range(_ADAPTATIONS):
            proposal = cls(
                _own_shapes(surface, _DEFENSIVE, rng) + _fitted(surface, cloud, rng), allows
            )
            cloud = proposal.cloud(surface, tuning.CLOUD, rng)
            if effective(cloud.mixed_weights) > _EFFECTIVE * tuning.CLOUD:
                break
        return proposal, cloud

    def cloud(self, surface: Surface, n: int, rng: np.random.Generator) -> Cloud:
        shares = np.array([each.share for each in self.components])
        counts = np.ceil(n * shares / shares.sum()).astype(int)
        X = np.vstack(
            [each.sample(k, rng) for each, k in zip(self.components, counts, strict=True)]
        )
        X = X[((X >= 0) & (X <= 1)).all(1)]
        logs = [each.log_density(X) for each in self.components]
        cloud = Cloud.at(surface, self.allows, X, -logsumexp(logs + np.log(counts)[:, None], 0))
        if not len(cloud.X):
            raise FloatingPointError("no draw from the surrogate lies within the bounds")
        return cloud


def effective(weights: ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(weights: ndarray, n: int, rng: np.random.Generator) -> ndarray:
    """`n` rows in a random order, by systematic resampling."""
    total = weights.cumsum()
    rows = np.searchsorted(total, (np.arange(n) + rng.random()) / n * total[-1])
    return rng.permutation(rows)


def _own_shapes(surface: Surface, share: float, rng: np.random.Generator) -> list[_Component]:
    """A component for each patch. One that lies mostly outside is folded into the support."""
    d, components = len(surface.peak), []
    for shape in (patch.shape for patch in surface.patches):
        own = _Component(
            share / len(surface.patches), shape, np.zeros(d), _usual_sd(shape) * np.eye(d)
        )
        X = own.sample(tuning.CLOUD, rng)
        if surface.allows(X).mean() < _EFFECTIVE:
            folded = shape.to_local((1 - np.abs(1 - np.abs(X))).clip(0, 1))
            folded = 2 * shape.to_local(shape.nearest(folded)) - folded
            own = _moments(shape, folded, np.full(len(X), own.share / len(X)))
        components.append(own)
    return components


def _usual_sd(shape: TrustRegion) -> float:
    return math.sqrt((1 + temperature(len(shape.center))) / 2 / (2 * shape.depth))


def _fitted(surface: Surface, cloud: Cloud, rng: np.random.Generator) -> list[_Component]:
    weights, owner, components = cloud.mixed_weights, surface.shares(cloud.X).argmax(0), []
    while effective(weights) < min(_EFFECTIVE / 2 * tuning.CLOUD, np.count_nonzero(weights) / 2):
        weights = weights**0.8  # A few heavy draws would otherwise collapse it.
    weights = (1 - _DEFENSIVE) * weights / weights.sum()
    for k, patch in enumerate(surface.patches):
        rows = (owner == k) & (weights > 1e-12)
        if rows.any():
            components += _clusters(patch.shape, cloud.X[rows], weights[rows], rng)
    return components


def _clusters(
    shape: TrustRegion, X: ndarray, weights: ndarray, rng: np.random.Generator
) -> list[_Component]:
    """Components for one patch's draws, by EM from random centres."""
    Z, d = shape.to_local(X), X.shape[1]
    count = int(np.clip(effective(weights) / (_DRAWS_EACH * coefficients(d)), 1, _MOST))
    centres = Z[np.unique(resample(weights, count, rng))]
    shares = np.eye(len(centres))[distance2(centres, Z).argmin(0)].T
    for _ in range(_ADAPTATIONS if count > 1 else 1):
        parts = [_moments(shape, Z, each * weights) for each in shares if each @ weights > 1e-12]
        shares = softmax([math.log(each.share) + each.log_density(X) for each in parts], 0)
    return parts


def _moments(shape: TrustRegion, Z: ndarray, weights: ndarray) -> _Component:
    """The covariance is shrunk towards a sphere by as much as noise explains of their gap."""
    n, d, total = effective(weights), Z.shape[1], weights.sum()
    mean = weights @ Z / total
    spread = ((Z - mean).T * weights) @ (Z - mean) / total
    variance = (n * np.trace(spread) / d + 2 * _usual_sd(shape) ** 2) / (n + 2)
    gap = np.square(spread / variance - np.eye(d)).sum()
    pull = min(1.0, d * (d + 1) / n / (gap + 1e-12))
    covariance = (1 - pull) * spread + pull * variance * np.eye(d)
    return _Component(total, shape, mean, np.linalg.cholesky(covariance))
