"""The region that a first fit suggests. Noise picks the best points, but not this."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.models.peak.gradients import Gradients
from botorch_boop.models.peak.kernel import Prior
from botorch_boop.models.peak.posterior import Surface
from botorch_boop.models.peak.region import Region, principal
from botorch_boop.models.peak.training import Data, train

# In units of the tolerance, for up to six parameters. More need deeper flanks.
_LEAST_DEPTH = 120
# The longest half-axis, in the unit cube. From a level flank, a step can then reach any top.
_LONGEST = 0.6


def shape_region(
    data: Data,
    gradients: Gradients | None,
    tolerance: float,
    prior: Prior,
    rng: np.random.Generator,
) -> tuple[Region, ndarray | None]:
    """The region to model, and hyperparameters from which its fit may start."""
    n, d = data.X.shape
    least = _LEAST_DEPTH * tolerance * max(1, d / 6)
    region, score = Region.around_best(*data, least), None
    noise = np.median(np.nan_to_num(data.stderr))
    near_top = n > 2 * d + 4 and region.depth < 2 * max(least, 5 * noise)
    for _ in range(2 if near_top or n > 4 * d + 12 else 0):
        pilot, score = train(data, region, prior, score, iterations=4)
        pilot = pilot if gradients is None else gradients.condition(pilot, data)
        before, region = region, _reshaped(pilot, data, rng)
        stretch = np.linalg.svd(region.axes.T @ before.inverse, compute_uv=False)
        if before.radius(region.center) < 0.5 and np.abs(np.log(stretch)).max() < 0.6:
            break
    return region, score


def _reshaped(pilot: Surface, data: Data, rng: np.random.Generator) -> Region:
    region = pilot.region
    peak = pilot.peak(data.X[data.telling(region)], rng, precision=3e-3)
    if pilot.at(peak[None]).variance.item() > (0.2 * region.depth) ** 2:
        peak = region.center
    values, vectors = principal(pilot.shape(peak, flattest=0.2))
    lengths, top = values**-0.5, pilot.mean(peak[None]).item()

    # The curvature at one point can mislead, so each length is read off the fall along its axis.
    steps, signs = np.geomspace(0.08, 1.0, 10), np.array([1, -1])[:, None, None, None]
    X = peak + signs * steps[:, None] * (vectors * lengths).T[:, None]  # 2 x d x steps x d
    drop = top - pilot.mean(X.reshape(-1, len(peak)).clip(0, 1)).reshape(X.shape[:-1])
    fallen = (drop > region.depth / 4) & ((X >= 0) & (X <= 1)).all(-1)
    implied = steps * np.sqrt(region.depth / drop.clip(1e-9 * region.depth))
    sides = np.take_along_axis(implied, fallen.argmax(-1)[..., None], -1)[..., 0]
    short, long = np.sort(np.where(fallen.any(-1), sides, np.inf), 0)
    factor = np.where(np.isfinite(short), np.sqrt(short * np.minimum(long, 2 * short)), 1.0)
    lengths = (factor.clip(0.3, 1.5) * lengths).clip(max=max(_LONGEST, region.widths.max()))
    return region._replace(center=peak, top=top).along(vectors * lengths)
