"""The integers and the choices of a space: their lattice, and the combinations that compete."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from botorch_boop.models.lattice import Integers, Lattice
from botorch_boop.space.bounds import Parameter

# Each combination is evaluated at least once, and with other parameters several times.
MOST_COMBINATIONS = 200
# Integers that have no more points than this are all tried. A surrogate would take about as many.
_FEW_POINTS = 30


def lattice_of(free: Sequence[Parameter]) -> Lattice | None:
    levels = {
        axis: Integers(p.low, p.high, p.log, ordered=not p.choices)
        for axis, p in enumerate(free)
        if p.integer
    }
    return Lattice(levels) if levels else None


def contested_axes(free: Sequence[Parameter]) -> list[int]:
    """Those whose every combination is tried: the choices, or all of a small discrete space."""
    chosen = [axis for axis, p in enumerate(free) if p.choices]
    combinations = math.prod(len(free[axis].choices) for axis in chosen)
    if combinations > MOST_COMBINATIONS:
        raise ValueError(
            f"the choices of {', '.join(free[axis].name for axis in chosen)} have {combinations:,} "
            f"combinations, and a search takes at most {MOST_COMBINATIONS}. Hold some fixed, or "
            "make those that have an order integers"
        )
    points = math.prod(p.limits[1] - p.limits[0] + 1 if p.integer else math.inf for p in free)
    is_small = points <= min(_FEW_POINTS * combinations, MOST_COMBINATIONS)
    return list(range(len(free))) if is_small else chosen


def combinations(lattice: Lattice, axes: list[int]) -> ndarray:
    """The places of all combinations of their levels, one in each row."""
    places = (lattice.levels[i].place(np.arange(lattice.levels[i].count)) for i in axes)
    return np.array(list(itertools.product(*places))).clip(0, 1)
