"""Draws of the regret: how much higher the true maximum is than the surrogate's peak.

A *rival* is a point that may beat the peak. Its *stake* is its share of the expected regret.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import null_space

from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.fit import inverse_root
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import Limits, TrustRegion
from botorch_boop.models.peak.summit import best_neighbours
from botorch_boop.models.scales import JITTER, SAME_POINT, STRETCH

# Rivals are sought at `_DISTANCES` distances along each axis, from `_NEAREST` of the reach to all.
_DISTANCES, _NEAREST = 6, 0.04


class Stencil(NamedTuple):
    """A point, and `d x d` directions in z along which the mean curves alike.

    They are the rows of `ways`, and the columns of `root`.
    """

    base: ndarray
    ways: ndarray
    root: ndarray

    def legs(self, region: TrustRegion, step: float) -> ndarray:
        z = region.to_local(self.base)
        return region.from_local(z + step * np.vstack([self.ways, -self.ways]))

    def steps(self, limits: Limits, rises: ndarray, step: float) -> ndarray:
        """Where Newton's step ends, for each draw's `2 d` rises to the legs, in depths."""
        region, z = limits.region, limits.region.to_local(self.base)
        up, down = np.split(rises, 2, axis=1)
        curvature = (-(up + down) / (2 * step**2)).clip(STRETCH**-2)
        newton = (up - down) / (4 * step * curvature) @ self.ways
        newton = region.to_local(ends := region.nearest(z + newton, self.root)) - z
        excess = np.maximum(1, norm2(newton) ** 0.5 / limits.reach)
        newton /= excess[:, None]
        X = region.from_local(z + newton).clip(0, 1) if region.lattice is None else ends
        # A step that was shortened may no longer be legal.
        if region.constraints is not None or region.lattice is not None:
            X[excess > 1] = region.nearest(z + newton[excess > 1])
        return X


class RegretSamples(NamedTuple):
    """Draws of the objective, each reduced to its maximiser and its lead over the peak.

    Attributes:
        X: `draws x d` maximisers.
        regret: `draws` leads, none of them negative.
    """

    X: ndarray
    regret: ndarray

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        limits: Limits,
        peak: ndarray,
        tolerance: float,
        draws: int,
        rng: np.random.Generator,
    ) -> RegretSamples:
        """Draw the function jointly at the peak, on a stencil about it, and at its rivals.

        Scattered points alone would miss the maximum in many dimensions. So each draw also takes
        a Newton step from the peak, by its own slope and curvature on the stencil. Its value
        there is drawn given all its other values, which keeps the draw a joint one.
        """
        region, tuning = posterior.region, posterior.kernel.tuning
        stencils, z = _stencils(posterior, limits, peak), region.to_local(peak)
        fixed = np.vstack([peak, _rivals(posterior, limits, peak, tolerance, rng)])
        if region.lattice is not None:
            fixed = np.vstack([fixed, *(each.base for each in stencils[1:])])
        legs = [each.legs(region, tuning.newton_step) for each in stencils]

        anchors = posterior.at(np.vstack([fixed, *legs]))
        covariance = posterior.covariance(anchors, anchors)
        rounding = 1e-13 * posterior.kernel.variance(anchors.points)
        whiten = inverse_root(covariance / region.depth**2, rounding) / region.depth
        white = rng.normal(size=(draws, len(whiten)))
        f = anchors.mean + white @ (whiten @ covariance)
        tilts = np.zeros((draws, len(peak)))
        if posterior.seeding is not None and posterior.seeding.slopes is not None:
            tilts = region.depth * posterior.seeding.slopes.doubts(draws, rng)
            f += tilts @ (anchors.points.Z - z).T

        f, at_legs = f[:, : len(fixed)], np.split(f[:, len(fixed) :], len(stencils), axis=1)
        at_bases = np.column_stack([f[:, :1], f[:, len(fixed) + 1 - len(stencils) :]]).T
        best, highest = fixed[f.argmax(1)], f.max(1)
        for stencil, values, at_base in zip(stencils, at_legs, at_bases, strict=True):
            X = stencil.steps(
                limits, (values - at_base[:, None]) / region.depth, tuning.newton_step
            )
            there = posterior.at(X)
            loadings = posterior.covariance(there, anchors) @ whiten.T
            rest = (there.variance - norm2(loadings)).clip(0) ** 0.5 * rng.normal(size=len(X))
            tilt = (tilts * (there.points.Z - z)).sum(1)
            own = there.mean + (loadings * white).sum(1) + rest + tilt
            own[limits.overstep(X, tuning.rival_daring) > 0] = -np.inf
            best, highest = np.where((own > highest)[:, None], X, best), np.maximum(own, highest)
        return cls(best, highest - f[:, 0])

    def stakes(self, count: int) -> tuple[ndarray, ndarray]:
        """At most `count` maximisers, and the part of the expected regret that each stands for."""
        order = np.argsort(-self.regret, kind="stable")
        total = self.regret[order].cumsum()
        picks = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
        picks, times = np.unique(picks, return_counts=True)
        return self.X[order[picks]], times * self.regret.mean() / count


def _stencils(posterior: Posterior, limits: Limits, peak: ndarray) -> list[Stencil]:
    """One at the peak. On a lattice, two more keep to its levels and to its best neighbour's.

    A step that has been rounded is too rough to find the top among the continuous parameters.
    """
    region, curvature = (
        posterior.region,
        posterior.curvature(peak, posterior.kernel.tuning.newton_step),
    )
    values, vectors = np.linalg.eigh(curvature)
    conjugate = vectors / np.sqrt(values.clip(STRETCH**-2)) @ vectors.T
    stencils = [Stencil(peak, conjugate, conjugate)]
    if region.lattice is None or len(region.lattice.axes) == len(peak):
        return stencils
    across = region.axes[region.lattice.axes] / region.widths[region.lattice.axes, None]
    along = null_space(across)
    values, vectors = np.linalg.eigh(along.T @ curvature @ along)
    ways = np.vstack([(along @ vectors / np.sqrt(values.clip(STRETCH**-2))).T, JITTER * across])
    bases = [peak, *best_neighbours(posterior, limits, peak, 1)]
    return stencils + [Stencil(base, ways, ways.T) for base in bases]


def _rivals(
    posterior: Posterior, limits: Limits, peak: ndarray, tolerance: float, rng: np.random.Generator
) -> ndarray:
    """The points that are likeliest to beat the peak by the tolerance.

    They are picked from random ones, and from the ways on which each parameter moves furthest.
    """
    region, tuning, home = posterior.region, posterior.kernel.tuning, posterior.at(peak[None])
    ways = region.axes / region.widths[:, None]
    distances = limits.reach * np.geomspace(_NEAREST, 1, _DISTANCES)
    lines = (distances[:, None, None] * np.vstack([ways, -ways])).reshape(-1, len(peak))
    X = region.sample(rng, 2 * tuning.candidates, limits.reach, peak)
    X = np.vstack([X, region.nearest(region.to_local(peak) + lines)])
    if region.lattice is not None:
        X = np.unique(np.vstack([X, region.neighbours(peak)]), axis=0)
        X = X[np.abs(X - peak).max(1) > SAME_POINT]
    X = X[limits.overstep(X, tuning.rival_daring) == 0]
    belief = posterior.at(X)
    sd = np.sqrt(posterior.contrast_variance(belief, home)) + 1e-6 * tolerance
    order = np.argsort((home.mean + tolerance - belief.mean) / sd, kind="stable")
    return X[order[: tuning.candidates]]
