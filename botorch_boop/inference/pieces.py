"""The gaps in a parameter's confidence set, where its profile dips between two hills."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.inference import profile, tuning
from botorch_boop.inference.surface import Surface


class Gap(NamedTuple):
    """The points at which one piece ends along an `axis`, and the next begins."""

    axis: int
    low: ndarray
    high: ndarray


def gaps(surface: Surface, drop: float) -> list[Gap]:
    """Those of all parameters, in order. Only the widest between known high points are tried."""
    level = surface.top - drop
    known, found = np.vstack([surface.peak, surface.data.X[surface.heights > level]]), []
    for axis in range(known.shape[1]):
        X = known[known[:, axis].argsort()]
        widths = np.diff(X[:, axis])
        for i in sorted(np.argsort(-widths)[: tuning.MOST_PATCHES - 1]):
            if widths[i] > tuning.LEAST_GAP * widths.sum() and _dips(surface, X, i, axis, level):
                low = profile.furthest(surface, X[i], axis, 1, level)
                high = profile.furthest(surface, X[i + 1], axis, -1, level)
                found += [Gap(axis, low, high)] * bool(low[axis] < high[axis])
    return found


def _dips(surface: Surface, X: ndarray, i: int, axis: int, level: float) -> bool:
    """Whether the profile is clearly too low midway from row `i` to the next."""
    middle = (X[i] + X[i + 1]) / 2
    starts = np.vstack([middle, X, surface.data.X])
    starts[:, axis] = middle[axis]
    starts = starts[surface.allows(starts)]
    if not len(starts):
        return True
    heights, floor = profile.heights(surface, starts), level - tuning.END_ERROR
    if heights.max() > floor:
        return False
    best = profile.highest(surface, starts[heights.argmax()], axis)
    return bool(profile.heights(surface, best[None])[0] < floor)
