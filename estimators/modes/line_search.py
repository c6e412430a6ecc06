"""A line search for the strong Wolfe conditions (Nocedal and Wright, algorithms 3.5 and 3.6)."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from estimators.density import Density

_SUFFICIENT_RISE, _FLATTER = 1e-4, 0.9
_MOST_TRIALS = 60


class Point(NamedTuple):
    """A point with the log density and its gradient there."""

    u: Tensor
    value: float
    gradient: Tensor

    @classmethod
    def at(cls, density: Density, u: Tensor) -> Point:
        value, gradient = density.with_gradient(u)
        return cls(u, float(value), gradient)


class _Trial(NamedTuple):
    step: float
    slope: float
    point: Point


def line_search(density: Density, origin: Point, direction: Tensor, step: float) -> Point | None:
    """A point uphill along `direction`, tried first at `step`; None if there is none."""
    low = first = _Trial(0.0, float(origin.gradient @ direction), origin)
    if not 0 < first.slope < math.inf:
        return None
    high: _Trial | None = None  # Once it is set, an acceptable step lies between it and `low`.
    for _ in range(_MOST_TRIALS):
        point = Point.at(density, origin.u + step * direction)
        trial = _Trial(step, float(point.gradient @ direction), point)
        if point.value < max(origin.value + _SUFFICIENT_RISE * step * first.slope, low.point.value):
            high = trial
        elif abs(trial.slope) <= _FLATTER * first.slope:
            return point
        else:
            if trial.slope * (step - low.step) < 0:
                high = low
            low = trial
        step = 10 * step if high is None else _between(low, high)
        if abs(step - low.step) <= 1e-14 * step:
            break
    return low.point if low.point.value > origin.value else None


def _between(low: _Trial, high: _Trial) -> float:
    """The top of the cubic through both trials, kept away from their ends."""
    width = high.step - low.step
    if high.point.value == -math.inf:
        return low.step + width / (2 if low.step > 0 else 5)
    # On [0, 1] the cubic's derivative is s + 2 b t + 3 c t².
    s, end, rise = low.slope * width, high.slope * width, high.point.value - low.point.value
    b, c = 3 * rise - 2 * s - end, s + end - 2 * rise
    root = b * b - 3 * c * s
    share = s / (math.sqrt(root) - b) if 0 <= root < math.inf and math.sqrt(root) > b else 0.1
    return low.step + width * min(max(share, 0.02), 0.9)
