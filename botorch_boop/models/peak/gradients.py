"""Conditioning the surrogate on gradients as well as values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import distance2, norm2
from botorch_boop.models.peak.fit import inverse_root
from botorch_boop.models.peak.posterior import Surface
from botorch_boop.models.peak.training import Data

# In the region's units: a derivative is a difference over this step, at points within this radius.
_STEP, _RADIUS = 0.01, 2.5
_MOST_DERIVATIVES = 480
# The kernel is fitted to values, so each derivative is taken to be wrong by this share of its
# gradient's size, times the distance from the centre.
_DOUBT = 0.03


class Gradients(NamedTuple):
    """Gradients in the unit cube, at `m` of the data's points."""

    rows: ndarray  # m
    slope: ndarray  # m x d
    covariance: ndarray  # m x d x d

    def completed(self, data: Data) -> Data:
        """Give each point whose error is infinite a value, by a trapezoid from its neighbour."""
        X, value, stderr = data.X[self.rows], data.value[self.rows], data.stderr[self.rows]
        known = ~np.isinf(stderr) & np.isfinite(value)
        missing = np.isinf(stderr)
        if not missing.any():
            return data
        if not known.any():
            raise ValueError("at least one point must have both a value and a gradient")
        gaps = distance2(X, X)
        while missing.any():
            i, j = np.unravel_index(
                np.where(known[:, None] & missing, gaps, np.inf).argmin(), gaps.shape
            )
            step = X[j] - X[i]
            value[j] = value[i] + (self.slope[i] + self.slope[j]) @ step / 2
            bend = 0.3 * (self.slope[i] - self.slope[j]) @ step
            noise = step @ (self.covariance[i] + self.covariance[j]) @ step
            stderr[j] = np.sqrt(np.nan_to_num(stderr[i]) ** 2 + bend**2 + max(noise, 0))
            known[j], missing[j] = True, False
        whole = data._replace(value=data.value.copy(), stderr=data.stderr.copy())
        # They share their errors, which a fit does not know.
        whole.stderr[self.rows] = np.where(np.isinf(data.stderr[self.rows]), 2, 1) * stderr
        whole.value[self.rows] = value
        return whole

    def condition(self, surface: Surface, data: Data) -> Surface:
        """The posterior that has also seen the gradients near the top."""
        region, d = surface.region, data.X.shape[1]
        near = (region.radius(data.X[self.rows]) < _RADIUS) & np.isfinite(data.value[self.rows])
        chosen = np.flatnonzero(near)
        if len(chosen) == 0:
            return surface
        chosen = chosen[
            np.unique(np.linspace(0, len(chosen) - 1, _MOST_DERIVATIVES // d).round().astype(int))
        ]
        X = data.X[self.rows[chosen]]
        steep = surface.errors.steepness(
            (data.value[self.rows[chosen]] - region.top) / region.depth
        )
        to_local = region.axes / region.depth / steep[:, None, None]
        observed = (self.slope[chosen, None] @ to_local)[:, 0]
        blocks = to_local.swapaxes(1, 2) @ self.covariance[chosen] @ to_local
        doubt = _DOUBT**2 * norm2(observed) * region.radius(X) ** 2 + 1e-8
        noise = np.zeros((len(X), d, len(X), d))
        noise[np.arange(len(X)), :, np.arange(len(X))] = blocks + doubt[:, None, None] * np.eye(d)

        ends = X[:, None] + _STEP / 2 * np.array([1, -1])[:, None, None, None] * region.axes.T
        belief, count = surface.at(ends.reshape(-1, d)), observed.size
        difference = np.hstack([np.eye(count), -np.eye(count)]) / _STEP
        before = difference @ surface.covariance(belief, belief) @ difference.T / region.depth**2
        root = inverse_root(before, noise.reshape(count, count))
        white = root @ (observed.ravel() - difference @ belief.mean / region.depth)
        return surface.extended(belief, root @ difference, white)
