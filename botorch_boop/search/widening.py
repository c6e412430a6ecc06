"""Open bounds: the box grows when the best points come near a side that is not a real bound."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from botorch_boop.engine.journal.records import Box
from botorch_boop.models.estimates import Estimates, top_depth
from botorch_boop.models.scales import SURE
from botorch_boop.search import tuning
from botorch_boop.space.space import Space


def high_ground(best: ndarray, data: Estimates, tolerance: float) -> ndarray:
    """The recommended point, and all evaluated ones that may be as good."""
    return np.vstack(
        [best, data.X[data.value >= _surely_reached(data) - tuning.AS_GOOD * tolerance]]
    )


class Sides:
    """What some `high` points of the unit cube ask of the open sides. Arrays are `2 x d`.

    Attributes:
        pressed: Whether they come near to a side.
        moves: How often it has been moved.
        exhausted: Whether that is as often as is allowed.
        given_up: Whether it is moved no more: for that reason or as its last moves were in vain.
        is_hopeless: Whether the search should end for want of a top.
    """

    def __init__(
        self, boxes: Sequence[Box], high: ndarray, data: Estimates, tolerance: float
    ) -> None:
        self._space = space = boxes[-1].space
        ranges = np.array([_ranges(box.space) for box in boxes])
        widths, moved = np.diff(ranges, axis=1), np.diff(ranges, axis=0, prepend=ranges[:1]) != 0
        errors = np.nan_to_num(data.stderr[data.has_value])
        least = max(tolerance, np.median(errors) if len(errors) else 0.0)
        before = np.array([_surely_reached(data.rows(slice(box.rows))) for box in boxes])
        vain = moved & ~(before < _surely_reached(data) - least)[:, None, None]
        in_vain, last = vain.sum(0), (moved * np.arange(len(boxes))[:, None, None]).max(0)
        # On a level stretch nothing draws the search further out. So a side counts as standing
        # where its first vain move put it, and is near by the width that the box had then.
        put = np.where(in_vain > 0, vain.argmax(0), last)
        since_then = np.abs(ranges[-1] - np.take_along_axis(ranges, put[None], 0)[0])
        near = since_then + tuning.NEAR_A_SIDE * widths[put, 0, np.arange(space.dimension)]
        gaps = np.array([high.min(0), 1 - high.max(0)])
        self.pressed = space.open_sides & (gaps <= near / widths[-1])

        logs = np.array([space.parameters[i].log for i in space.free])
        self.moves = moved.sum(0)
        self.exhausted = self.moves >= tuning.MOST_WIDENINGS
        self.given_up = self.exhausted | (in_vain >= np.where(logs, *tuning.WIDENINGS_IN_VAIN))
        # Beside a steep rise, the other parameters' places are mere chance. So their sides wait.
        earlier = _surely_reached(data.rows(slice(-space.dimension - 2)))
        rising = _surely_reached(data) - earlier > top_depth(tolerance, space.dimension)
        self._waiting = ~moved[-1] & (rising and len(boxes) > 1)
        since = len(data.X) - boxes[-1].rows
        overdue = since >= tuning.count(tuning.ON_A_PLATEAU, space.dimension)
        self.is_hopeless = bool(
            (self.pressed & (self.given_up if overdue else self.exhausted)).any()
        )

    def widened(self) -> Space | None:
        """The next box, if one is due."""
        if not (due := self.pressed & ~self.given_up & ~self._waiting).any():
            return None
        parameters = list(self._space.parameters)
        shares = due * np.minimum(2.0 ** (1 + self.moves), tuning.LONGEST_WIDENING)
        for i, sides in zip(self._space.free, shares.T, strict=True):
            longest = tuning.LONGEST_LOG_WIDENING if parameters[i].log else np.inf
            parameters[i] = parameters[i].stretched(
                *(sides * parameters[i].width).clip(max=longest)
            )
        return self._space.changed(parameters)

    def unbounded(self) -> list[str]:
        """Each way in which the objective was not seen to fall, as in "a goes to infinity"."""
        space, ways = self._space, []
        # Beside a rise without end, every other parameter seems level.
        endless = self.pressed & self.exhausted
        for side, axis in np.argwhere(endless if endless.any() else self.pressed & self.given_up):
            parameter = space.parameters[space.free[axis]]
            limit = f"{parameter.limits[side]:g}".replace("inf", "infinity")
            ways.append(f"{parameter.name} goes to {limit}")
        return ways


def _ranges(space: Space) -> ndarray:
    free = [space.parameters[i] for i in space.free]
    return np.array([(p.scaled(p.low), p.scaled(p.high)) for p in free]).T


def _surely_reached(data: Estimates) -> float:
    heights = data.value - SURE * np.nan_to_num(data.stderr, posinf=0.0)
    return float(heights[data.has_value].max(initial=-np.inf))
