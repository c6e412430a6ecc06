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

    Such a value is huge, or it is the same at several points and below the best.
    """
    value = np.where(np.abs(data.value) < HUGE, data.value, -np.inf)
    _, first = np.unique(data.X.round(11), axis=0, return_index=True)
    first = first[np.isfinite(value[first])]
    levels, counts = np.unique(value[first], return_counts=True)
    if len(levels) < 2:
        return data._replace(value=value)
    tied = np.flatnonzero(counts[:-1] > 2)
    if len(tied) == 1:  # Many ties mean an objective that is rounded.
        value[value == levels[tied[0]]] = -np.inf
    # The lowest values may tie exactly, or within the noise that was added to them.
    order = first[value[first].argsort()]
    order = order[np.isfinite(value[order])]
    heights, noise = value[order], np.nan_to_num(data.stderr[order])
    group = int(np.argmax(heights - heights[0] > 6 * np.hypot(noise, noise[0])))
    if group > 1 and heights[group] - heights[0] > 50 * noise[: group + 1].max():
        value[value < heights[group] / 2 + heights[group - 1] / 2] = -np.inf
    return data._replace(value=value)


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
        number: How many repeats there are, which is the degrees of freedom.
        squares: Their sum of squares in units of the reported errors, χ² if those are honest.
    """

    number: int
    squares: float

    @classmethod
    def among(cls, data: Data) -> Repeats:
        X, value, stderr = data.rows(np.isfinite(data.value) & ~np.isnan(data.stderr))
        _, first, point = np.unique(X.round(11), axis=0, return_index=True, return_inverse=True)
        point = point.ravel()
        if len(first) == len(X):
            return cls(0, 0.0)
        # Even an exact objective may differ in its last digits.
        weight = np.hypot(stderr, 1e-7 * np.abs(value) + 1e-30) ** -2
        offset = value - value[first][point]
        mean = np.bincount(point, weight * offset) / np.bincount(point, weight)
        return cls(len(X) - len(first), float(weight @ np.square(offset - mean[point])))

    @property
    def factor(self) -> float:
        """By how much the errors seem to be understated."""
        return math.sqrt(self.squares / self.number) if self.number else 1.0

    @property
    def evidence(self) -> float:
        """The log likelihood ratio of understated errors to honest ones."""
        tilt = (HONEST**-2 - UNDERSTATED**-2) / 2
        return tilt * self.squares - self.number * math.log(UNDERSTATED / HONEST)

    @property
    def understated(self) -> bool:
        return self.evidence > 3


def recalibrated(data: Data, repeats: Repeats) -> tuple[Data, float]:
    """Correct errors that repeats have shown to be far too small; and the factor that was used.

    The fit finds the rest. An error that is nothing like the truth, such as 0, becomes unknown.
    """
    if not repeats.understated:
        return data, 1.0
    if repeats.factor > 100:
        return data._replace(stderr=np.full_like(data.stderr, np.nan)), math.inf
    # The fit can only raise the factor, so it starts from the low end of what is plausible.
    factor = max(1.0, repeats.factor * math.exp(-((2 * repeats.number) ** -0.5)))
    return data._replace(stderr=factor * data.stderr), factor
