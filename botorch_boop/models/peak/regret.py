"""Draws of the regret: how much higher the true maximum is than the surrogate's peak.

A *rival* is a point that may beat the peak. Its *stake* is its share of the expected regret.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.fit import inverse_root
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import Limits
from botorch_boop.models.scales import STRETCH

# Rivals are sought at `_DISTANCES` distances along each axis, from `_NEAREST` of the reach to all.
_DISTANCES, _NEAREST = 6, 0.04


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
        region, tuning, d = posterior.region, posterior.kernel.tuning, len(peak)
        step, z = tuning.newton_step, region.to_local(peak)
        values, vectors = np.linalg.eigh(posterior.curvature(peak, step))
        conjugate = vectors / np.sqrt(values.clip(STRETCH**-2)) @ vectors.T
        stencil = region.from_local(z + step * np.vstack([conjugate, -conjugate]))
        fixed = np.vstack([peak, _rivals(posterior, limits, peak, tolerance, rng)])

        anchors = posterior.at(np.vstack([fixed, stencil]))
        covariance = posterior.covariance(anchors, anchors)
        rounding = 1e-13 * posterior.kernel.variance(anchors.points)
        whiten = inverse_root(covariance / region.depth**2, rounding) / region.depth
        white = rng.normal(size=(draws, len(whiten)))
        f = anchors.mean + white @ (whiten @ covariance)
        tilts = np.zeros((draws, d))
        if posterior.seeding is not None and posterior.seeding.slopes is not None:
            tilts = region.depth * posterior.seeding.slopes.doubts(draws, rng)
            f += tilts @ (anchors.points.Z - z).T

        up, down = np.split((f[:, -2 * d :] - f[:, :1]) / region.depth, 2, axis=1)
        curvature = (-(up + down) / (2 * step**2)).clip(STRETCH**-2)
        newton = (up - down) / (4 * step * curvature) @ conjugate
        newton = region.to_local(region.nearest(z + newton, conjugate)) - z
        excess = np.maximum(1, norm2(newton) ** 0.5 / limits.reach)
        newton /= excess[:, None]
        X = region.from_local(z + newton).clip(0, 1)
        if region.constraints is not None:  # A step that was shortened may have left them.
            X[excess > 1] = region.nearest(z + newton[excess > 1])

        there = posterior.at(X)
        loadings = posterior.covariance(there, anchors) @ whiten.T
        rest = (there.variance - norm2(loadings)).clip(0) ** 0.5 * rng.normal(size=len(X))
        own = there.mean + (loadings * white).sum(1) + rest + (tilts * (there.points.Z - z)).sum(1)
        own[limits.overstep(X, tuning.rival_daring) > 0] = -np.inf

        f = f[:, : len(fixed)]
        X = np.where((own > f.max(1))[:, None], X, fixed[f.argmax(1)])
        return cls(X, np.maximum(own, f.max(1)) - f[:, 0])

    def stakes(self, count: int) -> tuple[ndarray, ndarray]:
        """At most `count` maximisers, and the part of the expected regret that each stands for."""
        order = np.argsort(-self.regret, kind="stable")
        total = self.regret[order].cumsum()
        picks = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
        picks, times = np.unique(picks, return_counts=True)
        return self.X[order[picks]], times * self.regret.mean() / count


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
    X = X[limits.overstep(X, tuning.rival_daring) == 0]
    belief = posterior.at(X)
    sd = np.sqrt(posterior.contrast_variance(belief, home)) + 1e-6 * tolerance
    order = np.argsort((home.mean + tolerance - belief.mean) / sd, kind="stable")
    return X[order[: tuning.candidates]]
