"""From a user's arrays and tables to a design and a likelihood, with errors that name the cause."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from estimators._checks import Numbers, read_table, require_choice
from estimators.glmm.effects import Block, Effect, read_effect

# What the size of a count is called in each family.
_SIZES = {
    "binomial": "trials",
    "poisson": "exposure",
    "negative_binomial": "exposure",
    "lognormal": None,
    "normal": None,
}
# A column is a combination of others if less than this share of its length is its own.
_COLLINEAR = 1e-10


@dataclass(frozen=True)
class Rows:
    """All that is known of n rows, apart from their responses.

    Attributes:
        blocks: The fixed effects' columns, and then each effect's.
        size: The trials or the exposure.
        given: Which of `trials`, `exposure`, `offset` and `weights` the user gave.
    """

    blocks: dict[str, Block]
    effects: dict[str, Effect]
    size: Tensor
    offset: Tensor
    weights: Tensor
    given: frozenset[str]
    index: pd.Index

    @classmethod
    def read(cls, family: str, intercept: bool, y: Numbers | None, **arguments: Any) -> Rows:
        """The `arguments` are the model's: `fixed`, `effects`, and any that may be `given`."""
        effects = {
            name: each if isinstance(each, Effect) else Effect(each)
            for name, each in (arguments.pop("effects", None) or {}).items()
        }
        taken = {"fixed", "residual"} | ({"size"} if family == "negative_binomial" else set())
        if reserved := taken & set(effects):
            raise ValueError(f"an effect cannot be named {reserved.pop()}")
        tables = {"y": y, **arguments}
        tables |= {f"the slope of {name}": each.slope for name, each in effects.items()}
        tables |= {f"effect {name}": each.design for name, each in effects.items()}
        index = _common_index({k: table for k, table in tables.items() if table is not None})

        blocks = {"fixed": _read_fixed(arguments.pop("fixed", None), intercept, len(index))}
        blocks |= {name: read_effect(name, effect) for name, effect in effects.items()}
        if not (blocks["fixed"].labels or effects):
            raise ValueError("a model needs an intercept, a covariate or an effect")
        columns = {k: read_column(k, v) for k, v in arguments.items() if v is not None}
        if wrong := set(columns) - {"offset", "weights", _SIZES[family]}:
            raise ValueError(f"{family} data take no {wrong.pop()}")
        counts = {name: block.design.shape[0] for name, block in blocks.items()}
        for name, count in (counts | {k: len(v) for k, v in columns.items()}).items():
            if count != len(index):
                other = "others have" if y is None else "y has"
                raise ValueError(f"{name} has {count} rows, but {other} {len(index)}")
        ones = torch.ones(len(index), dtype=torch.float64)
        size, offset = columns.get(str(_SIZES[family]), ones), columns.get("offset", 0 * ones)
        return cls(
            blocks, effects, size, offset, columns.get("weights", ones), frozenset(columns), index
        )


def read_family(family: str) -> str:
    """The family's own name, from any usual spelling."""
    name = str(family).replace("-", "_").replace(" ", "_").replace("gaussian", "normal")
    require_choice("family", name, _SIZES)
    return name


def read_column(what: str, values: Numbers) -> Tensor:
    """n finite numbers."""
    table = values.to_frame(what) if isinstance(values, pd.Series) else values
    column, _ = read_table(what, table, prefix=what, device=torch.device("cpu"))
    if column.shape[1] != 1 or len(column) == 0:
        raise ValueError(f"{what} must be one column of numbers, not {tuple(column.shape)}")
    return column[:, 0]


def redundant_columns(columns: np.ndarray) -> list[int]:
    """Those that are combinations of earlier ones."""
    basis, found = np.empty((len(columns), 0)), []
    for j, column in enumerate(columns.T):
        own = column - basis @ (basis.T @ column)
        own -= basis @ (basis.T @ own)  # A second pass removes the first one's rounding.
        if (length := np.linalg.norm(own)) > _COLLINEAR * np.linalg.norm(column):
            basis = np.column_stack([basis, own / length])
        else:
            found.append(j)
    return found


def _common_index(tables: Mapping[str, Any]) -> pd.Index:
    """Rows are matched by position, so tables that were sorted differently are refused."""
    rows = len(next(iter(tables.values()), [None]))
    indexed = [
        (name, table.index)
        for name, table in tables.items()
        if isinstance(table, pd.Series | pd.DataFrame) and len(table) == rows
    ]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"{name} and {indexed[0][0]} have different indices; align them, or pass arrays"
            )
    return indexed[0][1] if indexed else pd.RangeIndex(rows)


def _read_fixed(fixed: Numbers | None, intercept: bool, rows: int) -> Block:
    columns = torch.zeros(rows, 0, dtype=torch.float64)
    names: tuple[str, ...] = ()
    if fixed is not None and np.shape(fixed)[1:] != (0,):
        table = fixed.to_frame() if isinstance(fixed, pd.Series) else fixed
        columns, names = read_table("fixed", table, prefix="x", device=columns.device)
    if intercept:
        columns = torch.cat([columns.new_ones(len(columns), 1), columns], 1)
        names = ("intercept", *names)
    return Block(sparse.csr_array(columns.numpy()), list(names))
