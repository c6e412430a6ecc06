"""Walks along the axes on which the top is broad.

A small variance's logarithm has a plateau, where the slope is lost in its noise, and the top lies
at its far end. No quadratic sees that. So on each side of the best point, nodes across the box are
read until one surely slopes down, one is surely higher, or too little is left to gain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.search.methods.gradient.bowl import BROAD, Bowl
from botorch_boop.search.methods.gradient.slopes import Slopes

_NODES = np.linspace(0, 1, 9)
_SURE = 2.8
_MOST_READINGS = 60


class Stop(NamedTuple):
    """A node, and the standard error that its slope along `axis` should be read to."""

    x: ndarray
    axis: int
    stderr: float


class Walks:
    """Those since the evaluation `since`.

    Attributes:
        stops: The next node to read, for each walk that is not over.
        higher: A node that is surely higher than the bowl's centre, if there is one.
    """

    def __init__(self, data: Slopes, bowl: Bowl, since: int, tolerance: float) -> None:
        self._data, self._center, self._tolerance = data, bowl.center, tolerance
        self._axes = np.array(
            [-1 if f is None or f.axis is None else f.axis for f in data.forecasts]
        )
        self._axes[:since] = -1
        self.stops: list[Stop] = []
        self.higher: ndarray | None = None
        for axis in np.flatnonzero(bowl.hessian.diagonal() < BROAD * tolerance).tolist():
            if (self._axes == axis).sum() < _MOST_READINGS:
                for side in (1, -1):
                    self._walk(axis, side)

    def _walk(self, axis: int, side: int) -> None:
        data, nodes = self._data, _NODES[::side]
        nodes = nodes[side * (nodes - self._center[axis]) > _NODES[1] / 2]
        # The rise to the last node and its variance, and the slope there.
        rise = variance = before = 0.0
        last, noisiest, weakest = self._center[axis], Stop(self._center, axis, 0.0), None
        for node in nodes:
            x = self._center.copy()
            x[axis] = node
            rows = (self._axes == axis) & (np.abs(data.X[:, axis] - node) < 1e-9)
            if not rows.any():
                self.stops.append(Stop(x, axis, np.inf))
                return
            if not (rows := rows & data.sloped).any():
                break
            weights = 1 / (data.variance[rows, axis] + (1e-3 * self._tolerance) ** 2)
            slope, sd = side * weights @ data.G[rows, axis] / weights.sum(), weights.sum() ** -0.5
            gap, last = abs(node - last), node
            rise, variance, before = (
                rise + gap * (before + slope) / 2,
                variance + (gap * sd) ** 2,
                slope,
            )
            if slope < -_SURE * sd or rise < -_SURE * variance**0.5:
                break
            if rise > max(self._tolerance, 2 * variance**0.5) and slope > 2 * sd:
                self.higher = x
                return
            if sd > noisiest.stderr:
                noisiest = Stop(x, axis, sd)
            if rise + 1.5 * variance**0.5 > 2 * self._tolerance:
                weakest = noisiest
        if weakest is not None and weakest.stderr > 2 * self._tolerance:
            self.stops.append(weakest._replace(stderr=weakest.stderr / 1.4))
