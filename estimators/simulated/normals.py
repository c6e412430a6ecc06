"""Standard normals by randomised quasi-Monte Carlo.

Quasi-random draws are not independent, so their scatter says nothing of their mean's error. They
come in a few *groups* instead. Each is the same Sobol sequence under its own random digital shift,
so the groups' means are independent and unbiased (L'Ecuyer 2018).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy import ndarray
from scipy.special import ndtri
from scipy.stats import qmc

from estimators._checks import whole_number

_BITS = 30
# Fewer groups are more even, and more tell their error better. Many units tell it between them.
_GROUPS, _GROUPS_OF_MANY, _MANY_UNITS = 8, 4, 16


class Normals:
    """Rows of `shape`. Row i belongs to group i mod `groups`.

    Args:
        axis: That of `shape` along which each unit has normals that no other uses, if there is one.
            Each then gets a sequence of its own, which is far more even than one for them all.

    Attributes:
        is_by_unit: Whether they do, so that their errors are independent.
    """

    def __init__(self, shape: tuple[int, ...], axis: int | None, rng: np.random.Generator) -> None:
        self._shape, self._axis, self.is_by_unit = shape, axis or 0, axis is not None
        copies = 1 if axis is None else shape[axis]
        if (d := math.prod(shape) // copies) > qmc.Sobol.MAXDIM:
            raise ValueError(f"a draw takes {d:,} normals, and the limit is {qmc.Sobol.MAXDIM:,}")
        self.groups = _GROUPS_OF_MANY if copies >= _MANY_UNITS else _GROUPS
        self._sobol = qmc.Sobol(d, bits=_BITS, rng=rng)
        self._shifts = rng.integers(2**_BITS, size=(self.groups, copies, d))

    def size(self, at_least: int) -> int:
        """The next number of rows that is evenly spread: a power of 2 for each group."""
        return self.groups * 2 ** max(0, math.ceil(math.log2(at_least / self.groups)))

    def take(self, n: int) -> ndarray:
        """The next `n x shape` normals. Such an `n` must be a `size`."""
        cells = (self._sobol.random(n // self.groups) * 2**_BITS).astype(np.int64)
        cells = cells[:, None, None] ^ self._shifts
        z = ndtri((cells + 0.5) / 2**_BITS)
        if not self.is_by_unit:
            return z.reshape(n, *self._shape)
        others = self._shape[: self._axis] + self._shape[self._axis + 1 :]
        return np.moveaxis(z.reshape(n, -1, *others), 1, self._axis + 1).copy()


def normals_shape(normals: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if normals is None:
        return None
    if not isinstance(normals, Integral | Sequence):
        raise TypeError(f"normals is the shape of one draw, such as (150, 2), not {normals!r}")
    sizes = normals if isinstance(normals, Sequence) else [normals]
    return tuple(whole_number("each size in normals", size, 1) for size in sizes)


def inflation(freedom: int) -> float:
    """The variance of Student's t. It makes up for a variance that few groups have measured."""
    return freedom / (freedom - 2)
