"""`PeakGP`'s discrete and categorical columns, as BoTorch's mixed optimisers describe them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy import ndarray
from torch import Tensor

from botorch_boop.models.lattice import Lattice, Listed
from botorch_boop.models.scales import SAME_BOUND

Values: TypeAlias = Mapping[int, Sequence[float]]


def lattice_of(bounds: Tensor, ordered: Values, unordered: Values) -> Lattice | None:
    low, high = bounds.double().cpu().numpy()
    levels: dict[int, Listed] = {}
    for name, given in (("discrete_dims", ordered), ("cat_dims", unordered)):
        if not isinstance(given, Mapping):
            raise TypeError(f"{name} must give each column's values, as {{2: [0, 1, 2]}} does")
        for index, each in given.items():
            if not -len(low) <= index < len(low) or (axis := index % len(low)) in levels:
                raise ValueError(f"{name} names column {index}, which is not there or is repeated")
            values = np.unique([float(value) for value in each])
            places = (values - low[axis]) / (high[axis] - low[axis])
            if len(values) < 2 or not (np.abs(places - 0.5) <= 0.5 + SAME_BOUND).all():
                raise ValueError(f"{name}[{index}] needs two or more values within the bounds")
            levels[axis] = Listed(tuple(places.clip(0, 1)), tuple(values), name != "cat_dims")
    return Lattice(levels) if levels else None


def values_of(lattice: Lattice | None, ordered: bool) -> Values:
    """The inverse of `lattice_of`."""
    return {i: each.values for i, each in _listed(lattice).items() if each.ordered == ordered}


def exactly(X: Tensor, U: ndarray, lattice: Lattice | None) -> Tensor:
    """The points `X` with their nearest listed values, to the last digit. `U` is their places."""
    for axis, levels in _listed(lattice).items():
        X[..., axis] = X.new_tensor(
            np.take(levels.values, levels.rank(U[..., axis]).round().astype(int))
        )
    return X


def _listed(lattice: Lattice | None) -> dict[int, Listed]:
    levels = {} if lattice is None else lattice.levels
    return {axis: each for axis, each in levels.items() if isinstance(each, Listed)}
