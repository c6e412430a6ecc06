"""The curvature at the peak, which gives the standard errors; and how well it is known.

At a free peak it is the fit's own. Beside a bound or a constraint that will not do: the fit is a
guess beyond it, and where the objective still slopes, the fit's transforms bend that slope into
curvature. There it is read off the surface at two points further in, and extrapolated to the peak.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import null_space
from scipy.optimize import nnls

from botorch_boop.inference import tuning
from botorch_boop.inference.design import Contrasts
from botorch_boop.inference.surface import Surface
from botorch_boop.models.arrays import norm2, second_differences
from botorch_boop.models.peak.transforms import bent, unbent
from botorch_boop.models.scales import CLOSE, STRETCH, SURE

# Nats for a squared side of the box. No curvature counts as less, so no standard error is infinite.
_FLATTEST = 1e-2


class Curvature(NamedTuple):
    """What one surface says of the `d` standard errors, in the unit cube.

    A standard error is off by the same share as half the second difference over it.

    Attributes:
        root: `d x d`. Its product with its transpose is the inverse of the curvature.
        doubts: The relative error of each standard error; NaN if the top is too flat to tell.
        cramped: Which ones lie beside a bound, and so may be given only if their doubt is small.
        contrasts, aims: The second differences that they rest on, and the sd wanted of each.
        held: Whether the others are those with the peak held to its bound.
    """

    root: ndarray
    doubts: ndarray
    cramped: ndarray
    contrasts: Contrasts
    aims: ndarray
    held: bool = False

    @property
    def unknown(self) -> ndarray:
        return self.cramped & ~(self.doubts <= tuning.POOR * tuning.STDERR_SHARE)


def curvature_of(surface: Surface, logs: ndarray) -> Curvature:
    """`logs` has each axis's width if it is on a log scale, and otherwise 0."""
    shape, peak = surface.patches[0].shape, surface.peak
    # Each column is about one standard error long, by the region's shape.
    frame = shape.jacobian(peak) / math.sqrt(2 * shape.depth)
    normals, margins = _boundaries(surface)
    near = margins < np.linalg.norm(normals @ frame, axis=1)
    if not near.any():
        return _at_the_peak(surface, normals[:0])
    cramped = (np.abs(normals[near]) > CLOSE).any(0)
    # On a bound the objective still slopes, so its curvature depends on the scale. Take the user's.
    logs = logs * (np.abs(normals[margins < CLOSE]) > CLOSE).any(0)
    sides = unbent(np.stack([-peak, 1 - peak]), logs)
    margins = np.r_[np.abs(sides).ravel(), margins[sides.size :]]
    inside = partial(_extrapolated, surface, logs, normals, margins)
    first = inside(frame)
    if first is not None:  # The region's shape is rough, so the first answer gives a better frame.
        frame = _within_a_factor(first.root, frame, STRETCH)
    tries = [inside(share * frame) for share in (1, 1 / 2, 1 / 4)]
    sound = [each for each in tries if each and np.isfinite(each.doubts[cramped]).all()]
    if sound:
        return min(sound, key=lambda each: each.doubts[cramped].max())
    found = _at_the_peak(surface, normals[margins < CLOSE])
    return found._replace(doubts=np.where(cramped, np.nan, found.doubts), cramped=cramped)


def _boundaries(surface: Surface) -> tuple[ndarray, ndarray]:
    """The inward unit normal of each bound and constraint, and the peak's distance from it."""
    peak, constraints = surface.peak, surface.patches[0].shape.constraints
    normals, margins = np.vstack([np.eye(len(peak)), -np.eye(len(peak))]), np.r_[peak, 1 - peak]
    if constraints is not None:
        normals = np.vstack([normals, constraints.normals(peak)])
        margins = np.r_[margins, constraints(peak[None])[0]]
    lengths = np.linalg.norm(normals, axis=1)
    kept = lengths > 0
    return normals[kept] / lengths[kept, None], margins[kept] / lengths[kept]


def _at_the_peak(surface: Surface, held: ndarray) -> Curvature:
    """The first patch's own curvature, in the directions that keep to the `held` boundaries."""
    posterior, peak = surface.patches[0].posterior, surface.peak
    region, shape, d = posterior.region, surface.patches[0].shape, len(peak)
    step = tuning.CURVATURE_STEP / math.sqrt(2 * region.depth)
    H = 2 * region.depth * posterior.curvature(peak, step)
    frame = region.jacobian(peak)
    free = null_space(held @ frame) if len(held) else np.eye(d)
    barred = null_space(free.T) if free.size else np.eye(d)
    root = np.hstack([_root(free.T @ H @ free, frame @ free), CLOSE * frame @ barred])

    # Where a standard error has no room, a shorter step must show that the top is indeed so flat.
    steps = np.linalg.solve(shape.jacobian(peak), _steps(root).T).T
    shrunk = steps * np.minimum(1, tuning.REGULAR / norm2(steps) ** 0.5)[:, None]
    multiples = np.outer([1, 1 / 2], [-1, 0, 1])[..., None, None]
    X = shape.from_local(shape.to_local(peak) + multiples * shrunk)
    X = np.where(np.abs(X - X.clip(0, 1)) < CLOSE, X.clip(0, 1), X)  # A step may run along a bound.
    fits = surface.allows(X.reshape(-1, d)).reshape(X.shape[:-1]).min(1)
    regular = fits[0] & (norm2(steps) < tuning.REGULAR**2)
    X = np.where(fits.any(0)[:, None], X[fits.argmax(0), :, range(d)].swapaxes(0, 1), peak)
    contrasts = Contrasts(X.reshape(-1, d), np.kron([0.5, -1, 0.5], np.eye(d)))
    doubts = np.where(regular, contrasts.variances(surface) ** 0.5, np.nan)
    aims = np.where(regular, tuning.STDERR_SHARE, tuning.FINEST)
    return Curvature(root, doubts, np.zeros(d, dtype=bool), contrasts, aims, len(held) > 0)


def _extrapolated(
    surface: Surface, logs: ndarray, normals: ndarray, margins: ndarray, frame: ndarray
) -> Curvature | None:
    """From differences over the columns of `frame`, about two points further in; if there is room.

    Twice the curvature at the nearer point less that at the further one is exact for a cubic.
    """
    d, reach = len(frame), np.linalg.norm(normals @ frame, axis=1)
    if (shift := _least_move(normals @ frame / reach[:, None], 1 - margins / reach)) is None:
        return None
    centres = np.outer([1, 2], frame @ shift)

    def height(centre: ndarray, Z: ndarray) -> ndarray:
        return surface.mean(surface.peak + bent(centre + Z @ frame.T, logs))

    near, far = (2 * second_differences(partial(height, centre), d) for centre in centres)
    root = _root(2 * near - far, frame)
    steps = np.linalg.solve(frame, _steps(root).T).T
    sizes = norm2(steps)  # Each standard error, squared, over the step that measures it.
    ways = steps / sizes[:, None] ** 0.5
    X = centres[:, None, None] + np.array([-1, 0, 1])[:, None, None] * (ways @ frame.T)
    X = (surface.peak + bent(X.reshape(-1, d), logs)).clip(0, 1)
    floor = surface.top - tuning.GP.miss * surface.patches[0].shape.depth
    if surface.mean(X).min() < floor or surface.support.brink(X)[0].max() > tuning.GP.peak_daring:
        return None

    def combined(weights: list[float]) -> Contrasts:
        return Contrasts(X, np.kron(np.kron(weights, [0.5, -1, 0.5]), np.eye(d)))

    contrasts, difference = combined([2, -1]), combined([1, -1])
    noise = contrasts.variances(surface) ** 0.5
    # Of a logarithm, a cubic leaves out about twice the square of the curvature's relative change.
    change = 2 * sizes * np.abs(difference.weights @ surface.mean(X))
    doubts = np.hypot(sizes * noise, 2 * change**2)
    # More evaluations help unless the top is surely too skewed, or the step surely much too short.
    least_change = (change - SURE * 2 * sizes * difference.variances(surface) ** 0.5).clip(0)
    least_sizes = 1 / (1 / sizes + SURE * 2 * noise)
    most = tuning.POOR * tuning.STDERR_SHARE
    hopeful = (doubts <= most) | ((least_sizes < STRETCH) & (2 * least_change**2 < most))
    aims = np.where(hopeful, tuning.STDERR_SHARE / sizes.clip(max=STRETCH), tuning.FINEST)
    return Curvature(
        root, np.where(hopeful, doubts, np.nan), np.ones(d, dtype=bool), contrasts, aims
    )


def _least_move(normals: ndarray, needs: ndarray) -> ndarray | None:
    """The shortest z with `normals @ z >= needs`, if there is one (Lawson and Hanson 1974)."""
    matrix, target = np.vstack([normals.T, needs]), np.eye(normals.shape[1] + 1)[-1]
    residual = matrix @ nnls(matrix, target)[0] - target
    return -residual[:-1] / residual[-1] if residual[-1] < -CLOSE else None


def _root(H: ndarray, frame: ndarray) -> ndarray:
    """A root of the inverse of the curvature `H`, which is along the columns of `frame`."""
    values, vectors = np.linalg.eigh(H)
    directions = frame @ vectors
    return directions / np.sqrt(np.maximum(values, _FLATTEST * np.square(directions).sum(0)))


def _steps(root: ndarray) -> ndarray:
    """Row i moves parameter i by its standard error, and the others along its profile."""
    return (root / np.linalg.norm(root, axis=1, keepdims=True)) @ root.T


def _within_a_factor(root: ndarray, frame: ndarray, factor: float) -> ndarray:
    directions, lengths, _ = np.linalg.svd(np.linalg.solve(frame, root))
    return frame @ directions * lengths.clip(1 / factor, factor)
