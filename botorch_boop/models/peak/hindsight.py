"""What a fit says of each estimate's own error: its seed's offset, and whether it is an outlier.

The trust region follows the highest values, and the warp bends each value by its height. Both would
be misled by a seed that is lucky everywhere, or by one wild value. So each fit hands the next its
view of those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.noise import Noise
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.training import relevant
from botorch_boop.models.scales import BEYOND_DOUBT, HUGE, SIGNIFICANT, STRETCH


class Hindsight(NamedTuple):
    """Some estimates in two forms.

    Attributes:
        data: For a fit: as they were reported, with their `offset` and `excess`.
        view: For all else: less those offsets, and with the errors that are then left.
    """

    data: Estimates
    view: Estimates

    @classmethod
    def of(cls, data: Estimates, posterior: Posterior, seen: int) -> Hindsight:
        """The `posterior` was fitted to the first `seen` of them."""
        region, likelihood, tuning = posterior.region, posterior.likelihood, posterior.kernel.tuning
        if data.shared.any() and data.has_gradient.any():
            data = data.unshared()
        plain = data._replace(excess=np.ones(len(data.X)))
        stderr = region.depth * Noise.of(plain, region, tuning).whole(likelihood)
        inferred = np.isnan(data.stderr) & data.has_value
        if not (inferred.any() or data.shared.any()):
            return cls(data, data._replace(stderr=stderr))

        residual, doubt = np.zeros(len(data.X)), np.full(len(data.X), np.inf)
        rows = data.has_value & (region.radius(data.X) < tuning.farthest[1])
        median, stretch = posterior.unwarp(posterior.mean(data.X[rows]))
        residual[rows], doubt[rows] = data.value[rows] - median, 0.0
        # Variances are dear. They matter only where the fit has not seen a point among its like.
        fitted = relevant(data, region, tuning) & (np.arange(len(data.X)) < seen)
        unsure = ~(fitted & (data.shared | ~data.shared.any()))
        doubt[rows & unsure] = (
            stretch[unsure[rows]] ** 2 * posterior.at(data.X[rows & unsure]).variance
        )
        offset = np.zeros(len(data.X))
        if data.shared.any():
            offset, stderr = _aligned(data, posterior, residual, doubt, stderr)

        # Of a new value's surprise, only a part is its own error.
        own = np.where(np.arange(len(doubt)) < seen, 1.0, 1 / (1 + doubt / (stderr**2 + 1e-300)))
        own *= relevant(data._replace(offset=offset), region, tuning) & inferred
        excess = (own * np.abs(residual - offset) / (SIGNIFICANT * stderr + 1e-300)).clip(1)
        view = data._replace(value=data.value - offset, stderr=excess * stderr, offset=0 * offset)
        return cls(data._replace(offset=offset, excess=excess), view)

    def centred(self) -> tuple[Hindsight, float]:
        """With a median offset of 0, and how much that has raised the view.

        Each fit finds the offsets from the last one's level, which would otherwise wander.
        """
        data, view = self
        shift = float(np.median(data.offset[data.shared])) if data.shared.any() else 0.0
        data, view = (
            data._replace(offset=data.offset - shift),
            view._replace(value=view.value + shift),
        )
        return Hindsight(data, view), shift


def _aligned(
    data: Estimates, posterior: Posterior, residual: ndarray, doubt: ndarray, stderr: ndarray
) -> tuple[ndarray, ndarray]:
    """Each estimate's offset, and the error that is left without it.

    `doubt` is the variance of the fit that the `residual` is from, and `stderr` the whole error.
    """
    sharing, (level, level_sd) = posterior.likelihood.sharing, posterior.level
    Z, offset = posterior.region.to_local(data.X), np.zeros(len(stderr))
    radius2 = norm2(Z)
    # A fit to one seed has taken all but that seed's offset for the objective.
    is_held = posterior.seeding is not None and data.seed == posterior.seeding.held
    left = stderr * np.where(is_held, sharing.white, sharing.within(radius2, Z))
    spread = (doubt + left**2).clip(1 / HUGE, HUGE)
    for rows in _groups(data):
        # The median of the surest, since the fit may be far out at any of the others.
        near = rows[radius2[rows] <= max(STRETCH, radius2[rows].min())]
        sure = near[spread[near] <= BEYOND_DOUBT**2 * spread[near].min()]
        lead, vague = np.median(residual[sure]) - level, 1 / np.sum(1 / spread[sure])
        prior = np.median(stderr[sure]) ** 2 * sharing.variances[0] + level_sd**2
        if np.isnan(data.stderr[sure]).all() and radius2[sure].min() < STRETCH:
            prior = max(prior, lead**2)  # Nothing says how large an offset may be.
        # A point that fell off a cliff must not pass for an unlucky seed.
        gain, most = prior / (prior + vague), BEYOND_DOUBT * prior**0.5
        offset[rows] = level + np.clip(gain * lead, -most, most)
        left[rows] = np.sqrt(left[rows] ** 2 + (1 - gain) * prior)
    return offset, left


def _groups(data: Estimates) -> list[ndarray]:
    """The rows of each seed and number of draws."""
    alone = np.where(data.shared, 0, np.arange(len(data.X)))
    keys = np.column_stack([data.seed, np.nan_to_num(data.draws), alone])
    label = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return np.split(label.argsort(kind="stable"), np.bincount(label).cumsum()[:-1])
