"""Where the true maximum may lie if not at the posterior mean's peak, and how much higher."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.peak.posterior import Surface

_DRAWS = 400
# In the region's units: how far from the peak the crest's turn is measured.
_STEP = 0.25
# Points at least this many tolerances below the peak are outsiders. A GP is too sure of places
# that it has not seen, such as the far end of a curved ridge, so their sds are widened.
_APART, _WIDER = 20, 1.5


class Rivals(NamedTuple):
    """Points that may beat a peak.

    Attributes:
        X: `r x d` points.
        stakes: `r`. The part of the expected regret that each one answers for.
        regrets: Draws of the regret.
        nearby: Its mean without the outsiders, whose draws are pessimistic on purpose.
        lead: The most by which a rival's mean is above the peak's, as it can be near a cliff.
    """

    X: ndarray
    stakes: ndarray
    regrets: ndarray
    nearby: float
    lead: float

    @classmethod
    def of(
        cls, surface: Surface, peak: ndarray, tolerance: float, rng: np.random.Generator
    ) -> Rivals:
        """Draw the posterior along `d` conjugate curves through the peak, and at outsiders.

        On a quadratic the regret is the sum of what can be gained along each. Unlike scattered
        points, curves keep their worth in thirty dimensions, and see both level flanks and tops
        that are pressed against a bound.
        """
        d = len(peak)
        curves = _curves(surface, peak, tolerance)
        belief = surface.at(curves)
        near, stakes = _gains(belief.mean, surface.covariance(belief, belief), rng)
        lead = float((belief.mean - belief.mean[:, :1]).max())
        outsiders = _outsiders(surface, peak, tolerance, rng)
        belief = surface.at(outsiders[None])
        far, more = _gains(belief.mean, _WIDER**2 * surface.covariance(belief, belief), rng)
        X, stakes = np.vstack([curves.reshape(-1, d), outsiders]), np.r_[stakes, more]
        chosen = np.argsort(-stakes, kind="stable")[: 24 + 6 * d]
        return cls(X[chosen], stakes[chosen], np.maximum(near, far), float(near.mean()), lead)


def _gains(mean: ndarray, covariance: ndarray, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
    """Draw `g` groups of `k` points, and take the gain over each group's first point.

    Returns draws of the sum of those gains, and each point's part of its mean.
    """
    groups, k = mean.shape
    spread, directions = np.linalg.eigh(covariance)
    root = directions * np.sqrt(spread.clip(0))[:, None] @ directions.swapaxes(1, 2)
    noise = rng.normal(size=(groups, _DRAWS // 2, k)) @ root
    draws = mean[:, None] + np.concatenate([noise, -noise], 1)
    gains, winners = draws.max(2) - draws[..., 0], draws.argmax(2) + k * np.arange(groups)[:, None]
    return gains.sum(0), np.bincount(winners.ravel(), gains.ravel(), groups * k) / _DRAWS


def _outsiders(
    surface: Surface, peak: ndarray, tolerance: float, rng: np.random.Generator
) -> ndarray:
    """The peak, and the points well below it that are the least sure to be so."""
    region, home = surface.region, surface.at(peak[None])
    X, found = region.sample(rng, 120), np.zeros((0, len(peak)))
    for _ in range(2):
        X = np.vstack([found, X[region.overstep(X, 0.8) == 0]])
        belief = surface.at(X)
        drop = home.mean - belief.mean
        sureness = drop / np.sqrt(surface.contrast_variance(belief, home) + 1e-12 * tolerance**2)
        order = sureness.argsort(kind="stable")
        found = X[order[((drop > _APART * tolerance) & (drop < 1.5 * region.depth))[order]][:12]]
        X = np.vstack([region.sample(rng, 20, x, 0.3) for x in [*found[:3], peak]])
    return np.vstack([peak, found])


def _curves(surface: Surface, peak: ndarray, tolerance: float) -> ndarray:
    """`d x k x d` points. Each curve starts with the peak, and follows the crest of the mean."""
    region, d = surface.region, len(peak)
    free = np.minimum(peak, 1 - peak) > 1e-9
    directions = _conjugate(surface.shape(peak, flattest=0.05), free)
    directions /= np.linalg.norm(directions @ region.inverse, axis=1, keepdims=True)
    nearest = min(0.15 * (tolerance / region.depth / d) ** 0.5, 0.01)
    offsets = np.geomspace(nearest, 2 * region.reach, 12)
    offsets = np.r_[0, offsets, -offsets][:, None]
    straight = (peak + offsets * directions[:, None]).clip(0, 1)
    turned = (straight + offsets**2 * _turns(surface, peak, directions, free)[:, None]).clip(0, 1)
    both = np.stack([straight, turned])
    within = (region.radius(both) < 1.001 * region.reach) & (region.overstep(both, 0.8) == 0)
    heights = np.where(within, surface.mean(both.reshape(-1, d)).reshape(within.shape), -np.inf)
    curves = np.where((heights[1] > heights[0])[..., None], turned, straight)
    return np.where(within.any(0)[..., None], curves, peak)


def _conjugate(H: ndarray, free: ndarray) -> ndarray:
    """Rows that are conjugate under H, and as near to the cube's own axes as may be.

    The free ones keep to the bounds that the peak is on. The others leave one bound each.
    """
    directions, block = np.eye(len(H)), np.ix_(free, free)
    scale = H.diagonal()[free] ** -0.5
    values, vectors = np.linalg.eigh(H[block] * scale * scale[:, None])
    directions[block] = root = vectors / np.sqrt(values.clip(1e-14)) @ vectors.T * scale
    directions[np.ix_(~free, free)] = -H[np.ix_(~free, free)] @ root.T @ root
    return directions


def _turns(surface: Surface, peak: ndarray, directions: ndarray, free: ndarray) -> ndarray:
    """Half the second derivative of the crest that leaves the peak along each direction.

    One Newton step in each of the other directions, from a point on either side, finds it.
    """
    d, region, small = len(peak), surface.region, 0.05
    starts = peak + _STEP * np.array([1, -1])[:, None, None] * directions
    X = starts[:, :, None] + small * np.vstack([np.zeros(d), directions, -directions])
    heights = surface.mean(X.reshape(-1, d)).reshape(2, d, -1).mean(0) / region.depth
    here, up, down = np.split(heights, [1, d + 1], axis=1)
    steps = small / 2 * (up - down) / (2 * here - up - down).clip(0.1 * small**2)
    return (steps * free * (1 - np.eye(d))) @ directions / _STEP**2
