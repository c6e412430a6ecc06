"""The first points of a search, before there is anything to model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy import ndarray
from scipy.stats import qmc

from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.scales import BEYOND_DOUBT, CLOSE, SIGNIFICANT
from botorch_boop.search import tuning
from botorch_boop.space.space import Space

# Gives `n x d` points of the unit cube, given n and d.
Sampler: TypeAlias = Callable[[int, int, np.random.Generator], ndarray]


class Design:
    """The initial `points`, shrunk to `width` about the middle of the box or about `x0`.

    Where the user has given a plausible range, that takes the place of the box's middle.
    """

    def __init__(self, points: ndarray, width: float, x0: ndarray | None, space: Space) -> None:
        self.size, self._whole, self._space = len(points), points, space
        low, high = space.plausible
        middle = np.nan_to_num((low + high) / 2, nan=0.5)
        widths = np.nan_to_num(high - low, nan=width)
        if x0 is not None and width < 1:
            widths /= 2
            middle = x0.clip(widths / 2, 1 - widths / 2)
        self._points, self._x0 = middle + widths * (points - 0.5), x0

    def point(
        self, number: int, seen: ndarray, failing: bool, rng: np.random.Generator
    ) -> tuple[ndarray, bool]:
        """The point for trial `number`, and whether it is `x0`.

        After the design's own, they go all over the box. Any that is among the `seen` ones is
        passed over, as in a search that was rebuilt.
        """
        # If everything has failed, the middle may be the wrong place.
        for i, point in enumerate((self._whole if failing else self._points)[number:], number):
            start = self._x0 if i == 0 else None
            point = self.inside(point) if start is None else start
            if not (np.abs(seen - point) < CLOSE).all(1).any():
                return point, start is not None
        return self.inside(rng.random(self._points.shape[1])), False

    def inside(self, point: ndarray) -> ndarray:
        """An infeasible point is drawn in, and kept off the boundary."""
        space, constraints = self._space, self._space.constraints
        if constraints is not None and not (constraints(point[None]) > 0).all():
            middle = constraints.interior
            point = middle + tuning.DRAWN_IN * (constraints.pulled(point[None], middle)[0] - middle)
        return point if space.lattice is None else space.feasible(point)

    def finds_nothing(self, snapshot: Snapshot) -> bool:
        """Whether the objective is flat, after many points all over the box."""
        return is_flat_everywhere(snapshot.data)

    def is_done(self, snapshot: Snapshot) -> bool:
        """Whether there are enough points for a model, and something for it to climb."""
        if any(reason.expected for reason in snapshot.reasons):
            return True
        data = snapshot.data
        # Points from elsewhere stand in for initial ones, unless they crowd together.
        cells = np.unique((data.X[~snapshot.ours] / tuning.NEIGHBOURS).round(), axis=0)
        if snapshot.ours.sum() + len(cells) < self.size:
            return False
        if _sloped(data).sum() >= 2:
            return True
        return not (is_flat(data) if _is_thorough(data) else _is_featureless(data))


def is_flat(data: Estimates) -> bool:
    """Whether there is nothing to climb: no slope, and no value or the same at several points."""
    values = data.value[data.has_value]
    level = len(np.unique(values)) == 1 and len(np.unique(data.places()[data.has_value])) > 1
    return (level or not len(values)) and not _sloped(data).any()


def is_flat_everywhere(data: Estimates) -> bool:
    """The same, after many points all over the box."""
    return _is_thorough(data) and is_flat(data)


def latin_hypercube(n: int, d: int, rng: np.random.Generator) -> ndarray:
    """The most even of a few Latin hypercubes."""
    sampler = qmc.LatinHypercube(d, rng=rng)
    return min((sampler.random(n) for _ in range(tuning.DESIGN_TRIES)), key=qmc.discrepancy)


def centred_hypercube(n: int, d: int, rng: np.random.Generator) -> ndarray:
    """The same, with each point in the middle of its strata."""
    return (np.floor(n * latin_hypercube(n, d, rng)) + 0.5) / n


def uniform(n: int, d: int, rng: np.random.Generator) -> ndarray:
    return rng.random((n, d))


def _sloped(data: Estimates) -> ndarray:
    return data.has_gradient & data.gradient.any(1)


def _is_thorough(data: Estimates) -> bool:
    return len(data.X) >= tuning.count(tuning.FLAT_AFTER, data.X.shape[1])


def _is_featureless(data: Estimates) -> bool:
    """Whether it is flat, or no values differ by more than their noise."""
    sound = data.rows(data.has_value)
    if is_flat(data) or len(np.unique(sound.places())) < 2:
        return is_flat(data) or not len(sound.X)
    noise = np.nan_to_num(sound.stderr).min()
    # On one seed, values that agree far better than their errors allow differ by more than noise.
    cancels = sound.shared.all() and SIGNIFICANT * sound.value.std() < noise
    return bool(np.ptp(sound.value) < BEYOND_DOUBT * noise and not cancels)
