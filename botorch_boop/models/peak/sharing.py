"""Errors that estimates share because they had the same seed.

After Pearce, Poloczek and Branke (2019), a seed's error is a function of the point. In the trust
region's coordinates z it is

    scale · √(1 − white²) · (offset + slope · z + a quadratic + a smooth rest)  +  white noise,

with each part drawn afresh for each seed. Only the slope moves the top. So it has a covariance of
its own, and the draws of the regret allow for how few seeds have measured that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import Array, distance2, inner, norm2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.kernel import rational_quadratic
from botorch_boop.models.scales import JITTER, STRETCH


class Sharing(NamedTuple):
    """What is fitted of the seeds' errors. The default says that nothing is shared.

    Attributes:
        white: The share of a standard error that is left between two points on one seed.
        slope, quadratic, smooth: The sd of each part at one radius, over that of the offset.
        shape: The slope's `d x d` covariance, scaled to a mean variance of 1; None if it is round.
        rank: In how many directions the slopes have been seen to differ.
    """

    white: float = 1.0
    slope: float = 0.0
    quadratic: float = 0.0
    smooth: float = 0.0
    shape: Array | None = None
    rank: float = 1.0

    @property
    def variances(self) -> ndarray:
        """Of each of the `terms`, at a scale of 1."""
        return (1 - self.white**2) * np.square([1, *self[1:4]])

    def terms(self, A: Array, B: Array) -> list[Array]:
        """Each part's covariance between `... x p x d` and `... x q x d` points z."""
        gram = inner(A, B)
        slope = gram if self.shape is None else inner(A @ self.shape, B)
        return [1 + 0 * gram, slope, gram * gram, rational_quadratic(distance2(A, B))]

    def between(self, A: Array, B: Array) -> Array:
        """The covariance of one seed's errors at a scale of 1, without the white noise."""
        return sum(v * t for v, t in zip(self.variances.tolist(), self.terms(A, B), strict=True))

    def within(self, radius2: Array, Z: ndarray | None = None) -> Array:
        """The share of a standard error that is left once its seed's offset is known.

        It is for the points `Z` at these squared radii, or else for a usual direction.
        """
        _, slope, quadratic, smooth = self.variances
        along = radius2 if Z is None or self.shape is None else (Z @ self.shape * Z).sum(-1)
        rest = slope * along + quadratic * radius2**2
        rest = rest + 2 * smooth * (1 - rational_quadratic(radius2))
        return np.sqrt(self.white**2 + rest).clip(max=2**0.5)


class Blocks(NamedTuple):
    """Which of `n` estimates share their seeds.

    Attributes:
        shared: `n`. Whether each does.
        rows: Those of each seed that has several.
        Z: `n x d`. Their points.
        scale: `n`. The sd of the seed's error near the top: 0 if it is not shared, and NaN if no
            standard error was reported.
        held: The seed, if the top has been seen on one only. Its error then cannot be told from
            the objective, and the model is of their sum.
        draws: As in `Estimates`.
    """

    shared: ndarray
    rows: list[ndarray]
    Z: ndarray
    scale: ndarray
    held: int | None
    draws: ndarray

    @classmethod
    def of(cls, data: Estimates, Z: ndarray, near: float) -> Blocks | None:
        """None if no seed is shared. Points within `near` radii belong to the top."""
        shared, close = data.shared, norm2(Z) < near**2
        if not shared.any():
            return None
        rows = [np.flatnonzero(data.seed == seed) for seed in dict.fromkeys(data.seed[shared])]
        held = len(rows) == 1 and (close & ~shared).sum() <= Z.shape[1]
        seed = int(data.seed[rows[0][0]]) if held else None
        return cls(shared, rows, Z, _scales(data, close), seed, data.draws)

    @property
    def pairs(self) -> tuple[ndarray, ndarray]:
        """The rows and the columns at which errors are correlated, block by block."""
        grids = [np.meshgrid(rows, rows, indexing="ij") for rows in self.rows]
        first, second = (np.concatenate([grid[k].ravel() for grid in grids]) for k in (0, 1))
        return first, second

    def terms(self, sharing: Sharing) -> ndarray:
        """`Sharing.terms` at the `pairs`. Means of n and of m > n draws correlate by √(n / m)."""
        parts = []
        for rows in self.rows:
            Z, draws = self.Z[rows], self.draws[rows]
            draws = np.nan_to_num(draws, nan=np.nan_to_num(draws).max() or 1.0)
            nested = np.sqrt(np.minimum.outer(draws, draws) / np.maximum.outer(draws, draws))
            parts.append([(nested * term).ravel() for term in sharing.terms(Z, Z)])
        return np.concatenate(parts, 1)


class Slopes(NamedTuple):
    """What the seeds' slopes say of the error that is left in the slope at the top.

    Attributes:
        root: `d x d`. Its product with its transpose is that error's covariance, in depths.
        freedom: The degrees of freedom with which that is known.
        most: The largest factor by which it may be wrong.
        regret: What that error and the white noise would cost if the shape were known, in depths.
    """

    root: ndarray
    freedom: float
    most: float
    regret: float

    @classmethod
    def of(cls, blocks: Blocks, sharing: Sharing, white: ndarray, scale: ndarray) -> Slopes:
        """`white` and `scale` are each estimate's, in depths."""
        d, (_, slope, _, smooth) = blocks.Z.shape[1], sharing.variances
        # Each seed counts by how precisely it measures a slope. Points beyond the top tell no more.
        leverage = norm2(blocks.Z).clip(max=1) / d / (white**2 + JITTER)
        measured = np.array([leverage[rows].sum() for rows in blocks.rows]) + JITTER
        variances = np.array([np.median(scale[rows]) ** 2 for rows in blocks.rows])
        seeds = np.array([min(1, (len(rows) - 1) / d) for rows in blocks.rows])
        precision = seeds / (variances * (slope + smooth) + 1 / measured)
        known = precision.sum() + leverage[~blocks.shared].sum()
        left = precision**2 @ variances / known**2
        shape = np.eye(d) if sharing.shape is None else sharing.shape
        root = np.linalg.cholesky(slope * shape + (smooth + JITTER**2) * np.eye(d))
        # So many points on the flanks, with seeds of their own, count as one more seed.
        flanks = (np.abs(norm2(blocks.Z) - 1) < 3 / 4) & ~blocks.shared
        freedom = (seeds.sum() + flanks.sum() / (d + 1) - 1) * sharing.rank
        # The slopes may be twice as large as they seem, or as large as the whole error.
        most = max(STRETCH, 1 / math.hypot(sharing.slope, sharing.smooth))
        return cls(math.sqrt(left) * root, freedom, most, d / known / 4)

    def doubts(self, draws: int, rng: np.random.Generator) -> ndarray:
        """`draws x d` further slopes, which turn the fit's normal error into Student's t."""
        freedom = max(self.freedom, 1.0)
        excess = (freedom / rng.chisquare(freedom, (draws, 1)) - 1).clip(0, self.most**2)
        return np.sqrt(excess) * rng.normal(size=(draws, len(self.root))) @ self.root.T


class Seeding(NamedTuple):
    """What shared seeds leave open after a fit, in the objective's units.

    The values of one seed lie many depths from another's, but their differences are precise. So a
    fit keeps to the level of the first seed, and the true level is kept apart.

    Attributes:
        level, level_sd: How much higher the true objective is, and the sd of that.
        scale: That of the latest seed's error.
        slopes: None while one seed is held.
        held: That seed.
    """

    level: float
    level_sd: float
    scale: float
    slopes: Slopes | None
    held: int | None = None


def shaped(sharing: Sharing, blocks: Blocks, pulls: ndarray) -> Sharing:
    """With the shape of the slopes' covariance, by one step of EM from a round one.

    `pulls` are the scaled residuals from a fit, times the inverse of the errors' covariance.
    """
    d, seeds = blocks.Z.shape[1], len(blocks.rows)
    # The posterior mean of each seed's slope, in prior sds.
    means = np.array([pulls[rows] @ blocks.Z[rows] for rows in blocks.rows])
    scatter = sharing.variances[1] * means.T @ means / (seeds + 1)
    unseen = max(1 - np.trace(scatter) / d, 1 / (seeds + 1))
    rank = np.trace(scatter) ** 2 / (np.square(scatter).sum() + 1e-300)
    return sharing._replace(shape=scatter + unseen * np.eye(d), rank=max(rank, 1.0))


def _scales(data: Estimates, close: ndarray) -> ndarray:
    """The usual standard error of the estimates with each one's seed and draws.

    A standard error from a few draws may be small by chance, and then it is so at all points of
    that seed. So none is taken to be less than the other seeds imply.
    """
    scale, shared = np.zeros(len(close)), data.shared
    keys = np.column_stack([data.seed, np.nan_to_num(data.draws)])
    for key in np.unique(keys[shared], axis=0):
        rows = (keys == key).all(1)
        usual = rows & close if (rows & close).any() else rows
        scale[rows] = np.median(data.stderr[usual])
    counted = close & np.isfinite(data.draws * data.stderr)
    if not counted.any():
        return scale
    draws = data.draws[counted]
    one_draw = np.average(np.where(shared, scale, data.stderr)[counted] ** 2 * draws, weights=draws)
    implied = np.nan_to_num(np.sqrt(one_draw / data.draws))
    return np.where(shared, np.maximum(scale, implied), 0.0)
