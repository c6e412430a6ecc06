"""The legal points of the unit cube, when some parameters take only certain levels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy import ndarray

from botorch_boop.models.constraints import Constraints
from botorch_boop.models.scales import CLOSE

# A point that rounding has made infeasible is pushed back in so many steps.
_PUSHES = 3


@dataclass(frozen=True)
class Integers:
    """The whole numbers from `low` to `high`, along one side of the cube."""

    low: float
    high: float
    log: bool = False
    ordered: bool = True

    @property
    def count(self) -> int:
        return round(self.high - self.low) + 1

    def rank(self, u: ndarray) -> ndarray:
        """How many levels from the first each place is, with fractions."""
        if self.log:
            return self.low * np.expm1(u * math.log(self.high / self.low))
        return u * (self.high - self.low)

    def place(self, rank: ndarray) -> ndarray:
        if self.log:
            return np.log1p(rank / self.low) / math.log(self.high / self.low)
        return rank / (self.high - self.low)


@dataclass(frozen=True)
class Listed:
    """The same for any rising `places`, which stand for these `values`."""

    places: tuple[float, ...]
    values: tuple[float, ...]
    ordered: bool = True

    @property
    def count(self) -> int:
        return len(self.places)

    def rank(self, u: ndarray) -> ndarray:
        return np.interp(u, self.places, np.arange(self.count))

    def place(self, rank: ndarray) -> ndarray:
        return np.interp(rank, np.arange(self.count), self.places)


Levels: TypeAlias = Integers | Listed


class Lattice:
    """The `levels` of some axes. All other axes are continuous.

    Two levels are *neighbours* if none lies between them, or if their axis is not `ordered`.
    """

    def __init__(self, levels: Mapping[int, Levels]) -> None:
        self.levels, self.axes = dict(levels), list(levels)

    def moved(self, u: ndarray, axis: int, by: ndarray | int = 0) -> ndarray:
        """For places along one axis, the nearest levels; or those that lie `by` so many further."""
        levels = self.levels[axis]
        rank = (levels.rank(np.clip(u, 0, 1)).round() + by).clip(0, levels.count - 1)
        return levels.place(rank).clip(0, 1)

    def rounded(self, U: ndarray) -> ndarray:
        """`... x d` points, with each axis at its nearest level."""
        U = U.copy()
        for axis in self.axes:
            U[..., axis] = self.moved(U[..., axis], axis)
        return U

    def neighbours(self, u: ndarray, axis: int) -> ndarray:
        """The places of the neighbours of one point's level."""
        most = 1 if self.levels[axis].ordered else self.levels[axis].count
        places = np.unique(self.moved(u[axis], axis, np.arange(-most, most + 1)))
        return places[places != self.moved(u[axis], axis)]

    def gaps(self, u: ndarray) -> ndarray:
        """For each of `axes`, how far the furthest neighbour of one point is."""
        return np.array([np.abs(self.neighbours(u, i) - u[i]).max() for i in self.axes])

    def mended(
        self, U: ndarray, unrounded: ndarray, constraints: Constraints | None, anchor: ndarray
    ) -> ndarray:
        """`n x d` rounded points, made feasible again. Any that cannot be become the `anchor`.

        The continuous parameters give way first. Then the others are rounded the other way, one
        by one.
        """
        if constraints is None or not len(rows := np.flatnonzero(~constraints.allow(U))):
            return U
        U, normals = U.copy(), constraints.normals(anchor)
        for turn in range(len(self.axes) + 1):
            if turn:
                U[rows] = self._turned(U[rows], unrounded[rows], constraints, normals)
            pushed = self._pushed(U[rows], constraints, normals)
            allowed = constraints.allow(pushed)
            U[rows[allowed]] = pushed[allowed]
            if not len(rows := rows[~allowed]):
                break
        U[rows] = anchor
        return U

    def _pushed(self, U: ndarray, constraints: Constraints, normals: ndarray) -> ndarray:
        """By Newton's steps along the continuous axes, to a little inside the worst constraint."""
        ways = normals.copy()
        ways[:, self.axes] = 0
        lengths = np.linalg.norm(ways, axis=1)
        for _ in range(_PUSHES * bool(lengths.any())):
            margins = constraints(U)
            worst, lack = margins.argmin(1), -margins.min(1)
            length = np.where(lengths > 0, lengths, np.inf)[worst]
            distance = np.where(lack > 0, lack / length + CLOSE**2, 0.0)
            U = (U + (distance / length)[:, None] * ways[worst]).clip(0, 1)
        return U

    def _turned(
        self, U: ndarray, unrounded: ndarray, constraints: Constraints, normals: ndarray
    ) -> ndarray:
        """Each with one step along the axis whose rounding did most to break its constraint."""
        slopes = normals[constraints(U).argmin(1)][:, self.axes]
        harm = np.where(slopes != 0, slopes * (unrounded - U)[:, self.axes], -np.inf)
        for k, axis in enumerate(self.axes):
            rows = harm.argmax(1) == k
            U[rows, axis] = self.moved(U[rows, axis], axis, np.sign(slopes[rows, k]))
        return U
