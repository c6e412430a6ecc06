"""What can be told from estimates before any model: penalties, their scale, and their errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from botorch_boop.models.peak.training import Data

# No log likelihood is this large, and the square of not much more would overflow.
HUGE = 1e100
# The default tolerance, which suits a log likelihood.
NATS = 0.05
# Reported errors that are out by the first factor count as honest, and by the second as not.
HONEST, UNDERSTATED = 1.2, 3.0


def without_penalties(data: Data) -> Data:
    """Count as failures the values that people return for a failed fit.

    Such a value is huge, or far below another at the same point, or the same at several points.
    """
    value = np.where(np.abs(data.value) < HUGE, data.value, -np.inf)
    point, noise = _points(data.X), np.nan_to_num(data.stderr)
    order = np.lexsort((-value, point))
    highest = order[np.unique(point[order], return_index=True)[1]]  # The best row of each point
    rows = highest[np.isfinite(value[highest])]
    levels, counts = np.unique(value[rows], return_counts=True)
    if len(levels) < 2:
        return data._replace(value=value)
    near_top = levels[-1] - np.median(levels)
    value[value < value[highest][point] - 50 * (near_top + noise + noise[highest][point])] = -np.inf
    tied = np.flatnonzero(counts[:-1] > 2)
    if len(tied) == 1:  # Many ties mean an objective that is rounded.
        value[value == levels[tied[0]]] = -np.inf
    # The lowest values may tie within the noise that was added to them. Two can do so by symmetry,
    # so they must also stand far apart from the rest.
    rows = rows[np.isfinite(value[rows])]
    rows = rows[value[rows].argsort()]
    heights, noise = value[rows], noise[rows]
    group = int(np.argmax(heights - heights[0] > 6 * np.hypot(noise, noise[0])))
    gap, rest = heights[group] - heights[0], heights[-1] - heights[group]
    alone = gap > 10 * rest > 0 if group == 2 else gap > rest
    if group > 1 and alone and gap > 50 * noise[: group + 1].max():
        value[value < heights[group] / 2 + heights[group - 1] / 2] = -np.inf
    return data._replace(value=value)


def _points(X: np.ndarray) -> np.ndarray:
    """A number for each row, which is the same for rows at one point."""
    return np.unique(X.round(11), axis=0, return_inverse=True)[1].ravel()


def default_tolerance(data: Data) -> float:
    """0.05, which suits a log likelihood, or less for an objective that varies little."""
    sound = np.isfinite(data.value)
    if not sound.any():
        return NATS
    drops = np.unique(data.value[sound].max() - data.value[sound])[1:]
    # A lone penalty is no measure of the objective's scale.
    alone = len(drops) > 1 and drops[-1] > 1e3 * drops[-2]
    span = drops[:-1].max() if alone else drops.max(initial=0.0)
    noise = np.nan_to_num(data.stderr[sound]).max()
    return float(min(NATS, max(span / 200, noise / 10))) or NATS


class Repeats(NamedTuple):
    """How estimates at one and the same point disagree. This needs no model of the objective.

    Attributes:
        rows: The estimates that repeat an earlier point.
        surprises: For each, its squared distance from the mean of the earlier ones, in units of
            the reported errors. If those are honest, these are independent χ²(1).
    """

    rows: np.ndarray
    surprises: np.ndarray

    @classmethod
    def among(cls, data: Data) -> Repeats:
        point, rows, surprises = _points(data.X), [], []
        usable = np.isfinite(data.value) & ~np.isnan(data.stderr)
        beliefs: dict[int, tuple[float, float]] = {}
        for i in np.flatnonzero(usable & (np.bincount(point)[point] > 1)):
            # Even an exact objective may differ in its last digits.
            value = data.value[i]
            noise = data.stderr[i] ** 2 + (1e-7 * value) ** 2 + 1e-60
            if point[i] in beliefs:
                mean, variance = beliefs[point[i]]
                rows.append(i)
                surprises.append((value - mean) ** 2 / (variance + noise))
                gain = variance / (variance + noise)
                value, noise = mean + gain * (value - mean), gain * noise
            beliefs[point[i]] = value, noise
        return cls(np.array(rows, dtype=int), np.array(surprises))

    @property
    def evidence(self) -> float:
        """The log likelihood ratio of understated errors to honest ones. No one repeat decides."""
        tilt = (HONEST**-2 - UNDERSTATED**-2) / 2
        return float((tilt * self.surprises.clip(max=10.5) - math.log(UNDERSTATED / HONEST)).sum())

    @property
    def understated(self) -> bool:
        return self.evidence > 3


def recalibrated(data: Data, repeats: Repeats) -> tuple[Data, float]:
    """Correct errors that repeats have shown to be far too small; and the factor that was used.

    The fit finds the rest. An error that is nothing like the truth, such as 0, becomes unknown.
    """
    if not repeats.understated:
        # A lone clash says nothing of other points, but its own values cannot both be right.
        stderr, point = data.stderr.copy(), _points(data.X)
        for i in repeats.rows[repeats.surprises > 25]:
            same = (point == point[i]) & np.isfinite(data.value)
            stderr[same] = np.maximum(stderr[same], data.value[same].std(ddof=1))
        return data._replace(stderr=stderr), 1.0
    factor = math.sqrt(repeats.surprises.clip(max=20 * np.sort(repeats.surprises)[-2]).mean())
    if factor > 100:
        return data._replace(stderr=np.full_like(data.stderr, np.nan)), math.inf
    # The fit can only raise the factor, so it starts from the low end of what is plausible.
    factor = max(1.0, factor * math.exp(-((2 * len(repeats.rows)) ** -0.5)))
    return data._replace(stderr=factor * data.stderr), factor
