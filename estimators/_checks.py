"""Argument checks shared by the estimators."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Numbers: TypeAlias = Tensor | ArrayLike


def whole_number(name: str, value: object, minimum: int, limit: float = math.inf) -> int:
    """Return ``value`` as an int, or raise a ValueError that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if int(value) > limit:
        raise ValueError(f"{name} is {int(value):,}, and the limit is {limit:,}")
    return int(value)


def require_positive(**values: float) -> None:
    """Raise a ValueError that names the first argument that is not positive and finite."""
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value!r}")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise a ValueError that lists the choices, unless ``value`` is one."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def seeded_generator(seed: int, device: torch.device | str) -> torch.Generator:
    """Return a private source of random numbers on ``device``."""
    return torch.Generator(device).manual_seed(whole_number("seed", seed, 0) % 2**64)


def seeded_starts(seed: int, device: torch.device | str) -> Callable[[], torch.Generator]:
    """Check the seed now, for a stream that may be started later, and more than once."""
    return partial(seeded_generator, whole_number("seed", seed, 0), device)


def as_tensor(what: str, values: Numbers, device: torch.device | None = None) -> Tensor:
    """Copy a tensor, array, table or list into a float64 tensor."""
    if isinstance(values, Tensor):
        return (
            values.to(device, torch.float64).detach().clone(memory_format=torch.contiguous_format)
        )
    try:
        return torch.as_tensor(np.array(values, dtype=np.float64, order="C"), device=device)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold only numbers: {error}") from error


def read_table(
    what: str,
    table: Numbers,
    *,
    prefix: str,
    names: Sequence[str] | None = None,
    device: torch.device | None = None,
    gaps_from: int | None = None,
) -> tuple[Tensor, tuple[str, ...]]:
    """Return ``rows x columns`` values and their names. NaN may stand from row ``gaps_from`` on."""
    if isinstance(table, pd.DataFrame):
        # NumPy would turn dates into nanoseconds without a word.
        other = table.select_dtypes(exclude=["number", "bool"]).columns
        if len(other) > 0:
            raise ValueError(f"{other[0]} is not numeric; convert it, drop it or make it the index")
        names = list(table.columns) if names is None else names
        table = table.astype("float64")
    values = as_tensor(what, table, device)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] == 0:
        raise ValueError(f"{what} must be rows x columns, not of shape {tuple(values.shape)}")

    width = values.shape[1]
    if names is None:
        names = [f"{prefix}{i + 1}" for i in range(width)]
    if len(names) != width:
        raise ValueError(f"{what} has {width} columns, but there are {len(names)} names")

    bad = ~values.isfinite()
    if gaps_from is not None:
        bad[gaps_from:] = values[gaps_from:].isinf()
    if bad.any():
        row, column = bad.nonzero()[0].tolist()
        index = table.index if isinstance(table, pd.DataFrame) else None
        found = "NaN" if values[row, column].isnan() else "infinite"
        raise ValueError(
            f"{names[column]} is {found} in {row_name(row, index)} of {what}; fill it in, or "
            "shorten the sample"
        )
    return values, tuple(map(str, names))


def row_name(row: int, labels: Sequence[Any] | None) -> str:
    """Name a row by its position, counted from 0, and by its label if it has one."""
    if labels is None or labels[row] == row:
        return f"row {row}"
    if re.search(r"\brow \d", str(labels[row])):  # The label is its place in a file.
        return str(labels[row])
    return f"row {row} ({str(labels[row]).removesuffix(' 00:00:00')})"
