"""How the trust region follows the data.

The best few points give the first region. After that, each fit reshapes it so that the fitted top
is round in its coordinates, and the next fit starts from there.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import norm2
from botorch_boop.models.constraints import Constraints
from botorch_boop.models.estimates import Estimates, top_depth
from botorch_boop.models.lattice import Lattice
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import Limits, TrustRegion
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.models.scales import BEYOND_DOUBT, SAME_POINT, SIGNIFICANT, STRETCH, SURE

# The reach shrinks at most this many times.
_MOST_MISSES = 20


def around_best(
    data: Estimates,
    least: float,
    tuning: Tuning,
    constraints: Constraints | None = None,
    lattice: Lattice | None = None,
) -> TrustRegion:
    """The region that the best feasible points span. It is at `least` so deep."""
    if constraints is not None:
        data = data.rows(constraints.allow(data.X))
        if not data.has_value.any():
            raise ValueError("none of the points that have a value satisfies the constraints")
    X, (n, d) = data.X, data.X.shape
    best = _bounds(data)[0].argmax()
    depth = max(_elite_depth(data, data.value[best], tuning), least)
    drop = (data.value[best] - data.value).clip(0, 1e50 * depth) / depth

    # On a quadratic, squared distance is proportional to drop. So this ratio estimates the squared
    # radius at `depth`, in each direction, with deeper points counting ever less.
    weight, offset = 1 / (1 + drop**2), X - X[best]
    total = max(weight @ drop.clip(max=1), 1e-9)
    spread, directions = np.linalg.eigh((offset.T * weight) @ offset / total)
    spread = spread + tuning.first_aspect**2 * spread.mean()
    if n <= d or spread.max() < SAME_POINT**2:  # Too few points to have a shape.
        spread = np.ones(d)
    lower = data.has_value & (drop > tuning.trusted_sd)
    steepest = np.min(norm2(offset[lower]) / drop[lower], initial=1.0)
    spread = np.maximum(spread, tuning.steepest_share * steepest / d)
    lengths = np.sqrt(d * spread.clip(SAME_POINT**2, tuning.first_width**2))
    axes = directions * lengths @ directions.T
    region = TrustRegion.of(X[best], axes, np.zeros(d), data.value[best], depth)
    return _spanning(region._replace(constraints=constraints, lattice=lattice), tuning)


def followed(
    region: TrustRegion, data: Estimates, least: float, tuning: Tuning, zoom: bool
) -> TrustRegion | None:
    """The last fit's region, moved to any better point and at today's depth.

    With `zoom` the top is near, and the region shrinks. None says that it is no longer of use.
    """
    if region.constraints is not None and (allowed := region.constraints.allow(data.X)).any():
        data = data.rows(allowed)
    low, high = _bounds(data)
    best, radius = low.argmax(), region.radius(data.X)
    # A top that no estimate nearby bears out was the fit's illusion.
    if low[best] > min(region.top, high[radius < tuning.near].max(initial=-np.inf)):
        if radius[best] > tuning.restart:
            return None
        region = region.moved(data.X[best], data.value[best])
    region = region._replace(
        top=min(region.top, float(high.max()) + region.depth * tuning.trusted_sd)
    )
    depth = _elite_depth(data, region.top, tuning)
    depth = min(depth, region.depth / STRETCH) if zoom else depth
    return at_depth(region, max(depth, least), tuning)


def at_depth(region: TrustRegion, depth: float, tuning: Tuning) -> TrustRegion:
    """The same shape, grown or shrunk as a quadratic would have it."""
    axes = region.axes * (depth / region.depth) ** 0.5
    return _bounded(region._replace(axes=axes, depth=depth), tuning)


def reshaped(posterior: Posterior, center: ndarray, tuning: Tuning) -> TrustRegion:
    """The region about `center` in which the posterior mean is round."""
    region, most = posterior.region, SIGNIFICANT * posterior.kernel.bend_sd
    values, vectors = np.linalg.eigh(posterior.curvature(center, tuning.secant))
    values = values.clip(STRETCH**-2, STRETCH**2)
    axes = region.axes @ (vectors / np.sqrt(values)) @ vectors.T
    bend = region.bend + posterior.bend_change().clip(-most, most)
    top = posterior.unwarp(posterior.mean(center[None]))[0].item()
    return _bounded(region._replace(axes=axes, bend=bend).moved(center, top), tuning)


def stretches(before: TrustRegion, after: TrustRegion) -> ndarray:
    """The logs of the `d` principal ratios of their widths."""
    moved = before.moved(after.center, after.top)
    return np.log(np.linalg.svd(after.axes.T @ moved.inverse, compute_uv=False))


def change(before: TrustRegion, after: TrustRegion) -> float:
    """The largest stretch either way, or the shift in radii if that is more."""
    return float(max(np.abs(stretches(before, after)).max(), before.radius(after.center)))


def limits(region: TrustRegion, data: Estimates, tuning: Tuning) -> Limits:
    """Where the next step may go. It gets shorter if the last ones landed far below the top."""
    Z, drop = region.to_local(data.X), (region.top - data.value) / region.depth
    misses = (drop[norm2(Z) < tuning.near**2] > tuning.miss)[::-1].cumprod().sum()
    reach = tuning.reach * tuning.shrink ** int(np.clip(misses - 1, 0, _MOST_MISSES))
    fallen = drop > max(tuning.cliff, drop.min())
    return Limits(region, reach, Z[~fallen], Z[fallen], tuning.daring, tuning.brink)


def least_depth(data: Estimates, tolerance: float, tuning: Tuning) -> float:
    """The depth of the region once the top has been found."""
    errors = np.nan_to_num(data.stderr[_elite(data, tuning)])
    # On a shared seed the error grows with the distance, so a deeper region would not outgrow it.
    noise = errors.min() if data.shared.any() else np.median(errors)
    return float(max(top_depth(tolerance, data.X.shape[1]), BEYOND_DOUBT * noise))


def _bounds(data: Estimates) -> tuple[ndarray, ndarray]:
    """Lower and upper confidence bounds on each value."""
    # Shared seeds leave the region far shallower than some errors, so a wrong move costs more.
    margin = (SIGNIFICANT if data.shared.any() else SURE) * np.nan_to_num(data.stderr)
    return data.value - margin, data.value + margin


def _elite(data: Estimates, tuning: Tuning) -> ndarray:
    """The rows of the best values, highest first."""
    d = data.X.shape[1]
    order = np.argsort(-data.value, kind="stable")[: data.has_value.sum()]
    worth = np.where(data.has_gradient[order], max(1, d / 2), 1).cumsum()
    return order[: np.searchsorted(worth, int(tuning.elite * d) + 2) + 1]


def _elite_depth(data: Estimates, top: float, tuning: Tuning) -> float:
    return float(top - data.value[_elite(data, tuning)[-1]])


def _bounded(region: TrustRegion, tuning: Tuning) -> TrustRegion:
    """With symmetric axes, which no rotation of z can change, and sizes within their limits."""
    directions, lengths, _ = np.linalg.svd(region.axes)
    longest = max(tuning.longest_axis, tuning.first_width * len(lengths) ** 0.5)
    axes = directions * lengths.clip(SAME_POINT, longest) @ directions.T
    most = tuning.strongest_bend / norm2(axes) ** 0.5
    low, high = np.minimum([1 - region.center, region.center], tuning.nearest_pole) + SAME_POINT
    bend = region.bend.clip(-most, most).clip(-1 / low, 1 / high)
    bounded = TrustRegion.of(region.center, axes, bend, region.top, region.depth)
    return _spanning(bounded.like(region), tuning)


def _spanning(region: TrustRegion, tuning: Tuning) -> TrustRegion:
    """Stretched along its ridges, if need be, to reach the levels next to those of its centre.

    However steep the way there is, only an evaluation can show that they are lower.
    """
    if (lattice := region.lattice) is None:
        return region
    steps, spread = lattice.gaps(region.center) / tuning.level_step, region.axes @ region.axes.T
    across = spread[:, lattice.axes] / steps
    values, vectors = np.linalg.eigh(across[lattice.axes] / steps[:, None])
    if values.min() >= 1:
        return region
    ridges = across @ vectors / values
    spread = spread + ridges * (1 - values).clip(0) @ ridges.T
    lengths, directions = np.linalg.eigh(spread)
    axes = directions * lengths.clip(SAME_POINT**2) ** 0.5 @ directions.T
    # So few levels cannot show a bend.
    bend = region.bend.copy()
    bend[lattice.axes] *= region.widths[lattice.axes] > steps
    return TrustRegion.of(region.center, axes, bend, region.top, region.depth).like(region)
