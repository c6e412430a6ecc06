"""From a user's arrays and tables to a design and a likelihood, with errors that name the cause."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from estimators._checks import Numbers, read_table, require_choice
from estimators.glmm.effects import Block, Effect, read_effect
from estimators.glmm.response import Response

_SIZES = {"binomial": "trials", "poisson": "exposure", "lognormal": None, "normal": None}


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


def read_blocks(
    rows: int, fixed: Numbers | None, intercept: bool, effects: Mapping[str, Effect]
) -> dict[str, Block]:
    """The fixed effects' columns, and then each effect's."""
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
    blocks = {"fixed": Block(sparse.csr_array(columns.numpy()), list(names))}
    blocks |= {name: read_effect(name, effect) for name, effect in effects.items()}
    for name, block in blocks.items():
        if block.design.shape[0] != rows:
            raise ValueError(f"{name} has {block.design.shape[0]} rows, but y has {rows}")
    if not (names or effects):
        raise ValueError("a model needs an intercept, a covariate or an effect")
    return blocks


def read_response(family: str, y: Numbers, sizes: Mapping[str, Numbers | None]) -> Response:
    """`sizes` holds the trials and the exposure, of which a family takes one."""
    require_choice("family", family, _SIZES)
    response, labels = read_column("y", y), y.index if isinstance(y, pd.Series) else None
    size = torch.ones_like(response)
    for name, values in sizes.items():
        if values is not None:
            if name != _SIZES[family]:
                raise ValueError(f"{family} data take no {name}")
            if len(size := read_column(name, values)) != len(response):
                raise ValueError(f"{name} has {len(size)} rows, but y has {len(response)}")
    return Response.checked(family, response, size, labels)
