"""From a user's arrays and tables to a design and a likelihood, with errors that name the cause."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, read_table, require_choice
from estimators.glmm.effects import MOST_COEFFICIENTS, Effect
from estimators.glmm.families import Counts, LogNormal

_SIZES = {"binomial": "trials", "poisson": "exposure", "lognormal": None}


def read_column(what: str, values: Numbers) -> Tensor:
    """n finite numbers."""
    table = values.to_frame(what) if isinstance(values, pd.Series) else values
    column, _ = read_table(what, table, prefix=what, device=torch.device("cpu"))
    if column.shape[1] != 1 or len(column) == 0:
        raise ValueError(f"{what} must be one column of numbers, not {tuple(column.shape)}")
    return column[:, 0]


def require_one_index(**tables: Any) -> None:
    """Rows are matched by position, so tables that were sorted differently are refused."""
    indexed = [(k, v.index) for k, v in tables.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise ValueError(
                f"{name} and {indexed[0][0]} have different indices; align them, or pass arrays"
            )


def read_design(
    rows: int, fixed: Numbers | None, intercept: bool, effects: Mapping[str, Effect]
) -> tuple[Tensor, Tensor, dict[str, list[str]]]:
    """The `n x D` design, the block that each column is in, and each block's labels."""
    if reserved := {"fixed", "residual"} & set(effects):
        raise ValueError(f"an effect cannot be named {reserved.pop()}")
    columns = torch.zeros(rows, 0, dtype=torch.float64)
    names: tuple[str, ...] = ()
    if fixed is not None:
        table = fixed.to_frame() if isinstance(fixed, pd.Series) else fixed
        columns, names = read_table("fixed", table, prefix="x", device=columns.device)
    if intercept:
        columns = torch.cat([columns.new_ones(len(columns), 1), columns], 1)
        names = ("intercept", *names)
    blocks = {"fixed": (columns, list(names))} | {k: e.columns(k) for k, e in effects.items()}
    for name, (block, _) in blocks.items():
        if len(block) != rows:
            raise ValueError(f"{name} has {len(block)} rows, but y has {rows}")
    sizes = torch.tensor([block.shape[1] for block, _ in blocks.values()])
    if not 0 < sizes.sum() <= MOST_COEFFICIENTS:
        raise ValueError(
            f"a model needs 1 to {MOST_COEFFICIENTS} coefficients, not {int(sizes.sum())}"
        )
    design = torch.cat([block.cpu() for block, _ in blocks.values()], 1)
    return (
        design,
        torch.repeat_interleave(sizes),
        {name: labels for name, (_, labels) in blocks.items()},
    )


def read_likelihood(
    family: str, y: Numbers, design: Tensor, sizes: Mapping[str, Numbers | None]
) -> Counts | LogNormal:
    """The likelihood. `sizes` holds the trials and the exposure, of which a family takes one."""
    require_choice("family", family, _SIZES)
    response, labels = read_column("y", y), y.index if isinstance(y, pd.Series) else None
    size = torch.ones_like(response)
    for name, values in sizes.items():
        if values is not None:
            if name != _SIZES[family]:
                raise ValueError(f"{family} data take no {name}")
            if len(size := read_column(name, values)) != len(response):
                raise ValueError(f"{name} has {len(size)} rows, but y has {len(response)}")
    if family == "lognormal":
        return LogNormal(response, design, labels)
    return Counts(family, response, size, design, labels)
