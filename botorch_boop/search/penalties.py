"""Recognising a penalty: a very low number that an objective returns in place of failing."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.engine.outage import outages
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.scales import BEYOND_DOUBT
from botorch_boop.search import tuning


def penalties(data: Estimates) -> ndarray:
    """Which values seem to be penalties.

    Such a value is far below another at the same point, or deep and the same at several points.
    """
    value = np.where(data.has_value, data.value, -np.inf)
    place, noise = data.places(), np.nan_to_num(data.stderr, posinf=0.0)
    order = np.lexsort((-value, place))
    highest = order[np.unique(place[order], return_index=True)[1]]  # The best row of each point
    rows = highest[np.isfinite(value[highest])]
    levels, counts = np.unique(value[rows], return_counts=True)
    if len(levels) < 2:
        return np.zeros(len(value), dtype=bool)
    spread = levels[-1] - np.median(levels) + noise + noise[highest][place]
    found = value < value[highest][place] - tuning.PENALTY_GAP * spread
    tied = levels[counts > 2]
    # Many ties mean an objective that is rounded.
    if len(tied) == 1 and levels[-1] - tied[0] > tuning.PENALTY_DEPTH * data.default_tolerance():
        found |= value == tied[0]
    rows = rows[~found[rows]]
    rows = rows[value[rows].argsort()]
    return data.has_value & (found | (value < _above_lowest_group(value[rows], noise[rows])))


def without_penalties(data: Estimates) -> Estimates:
    """With those values as failures, and with the failures of an outage as unknown values.

    A gradient that is exactly 0 is dropped too, unless it is the top's. It belongs to a penalty's
    plateau, or stands in for one that could not be computed.
    """
    found = penalties(data)
    lower = ~(data.value >= data.value[data.has_value].max(initial=-np.inf))
    void = found | (lower & ~data.gradient.any(1))
    return data._replace(
        value=np.where(outages(data), np.nan, np.where(found, -np.inf, data.value)),
        gradient=np.where(void[:, None], np.nan, data.gradient),
    )


def _above_lowest_group(heights: ndarray, noise: ndarray) -> float:
    """A level just above the lowest of these sorted values, if they tie and stand far apart."""
    group = int(np.argmax(heights - heights[0] > BEYOND_DOUBT * np.hypot(noise, noise[0])))
    gap, rest = heights[group] - heights[0], heights[-1] - heights[group]
    alone = gap > tuning.PENALTY_PAIR * rest > 0 if group == 2 else gap > rest
    # Noisy values can tie by chance, as at the corners of a box. They then scatter more widely.
    blur = max(noise[: group + 1].max(), np.ptp(heights[: max(group, 1)]))
    if group > 1 and alone and gap > tuning.PENALTY_GAP * blur:
        return heights[group] / 2 + heights[group - 1] / 2
    return -np.inf
