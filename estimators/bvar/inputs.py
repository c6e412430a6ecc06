"""Turn what a user passes into checked float64 tensors, with errors that name the cause."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Numbers: TypeAlias = Tensor | ArrayLike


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
) -> tuple[Tensor, tuple[str, ...]]:
    """Return finite values, ``rows x columns``, and the columns' names."""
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

    if not values.isfinite().all():
        row, column = (~values.isfinite()).nonzero()[0].tolist()
        index = table.index if isinstance(table, pd.DataFrame) else None
        label = "" if index is None or index[row] == row else f" ({index[row]})"
        found = "NaN" if values[row, column].isnan() else "infinite"
        raise ValueError(
            f"{names[column]} is {found} in row {row}{label} of {what}; fill it in, or shorten "
            "the sample"
        )
    return values, tuple(map(str, names))


def read_prior(
    what: str,
    values: Numbers,
    names: Sequence[str],
    terms: int,
    device: torch.device,
    *,
    positive: bool = False,
) -> Tensor:
    """Return one finite number per series and term, ``n x terms``; a scalar serves for all."""
    prior, n = as_tensor(what, values, device), len(names)
    if prior.ndim == 0:
        prior = prior.expand(n, terms)
    elif prior.shape == (n,) and terms == 1:
        prior = prior[:, None]
    if prior.shape != (n, terms):
        layout = f"per series ({n})"
        if terms > 1:
            layout = f"per series and deterministic term ({n} x {terms})"
        raise ValueError(f"{what} needs one number {layout}, not shape {tuple(prior.shape)}")
    valid = prior.isfinite() & (prior > 0) if positive else prior.isfinite()
    if not valid.all():
        series, term = (~valid).nonzero()[0].tolist()
        rule = "positive and finite" if positive else "finite"
        raise ValueError(
            f"{what} of {names[series]} must be {rule}, not {float(prior[series, term])}"
        )
    return prior


def read_lambdas(lambdas: Numbers) -> tuple[float, float, float]:
    """Return (λ1, λ2, λ3) as floats."""
    values = as_tensor("lambdas", lambdas)
    if values.shape != (3,):
        raise ValueError(
            f"lambdas must be three numbers (lambda1, lambda2, lambda3), not of shape "
            f"{tuple(values.shape)}"
        )
    overall, cross, decay = values.tolist()
    # Well inside float64's range even after products and squares, and far beyond any use.
    for name, value in (("lambda1", overall), ("lambda2", cross)):
        if not 1e-30 <= value <= 1e6:
            raise ValueError(f"{name} must be positive, from 1e-30 to 1e6, not {value}")
    if not 0 <= decay <= 50:
        raise ValueError(f"lambda3 must be from 0 to 50, not {decay}")
    return overall, cross, decay
