"""Random effects: their columns in the design, and the prior of their covariance."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

from estimators._checks import (
    Numbers,
    read_table,
    require_choice,
    require_positive,
    row_name,
)


@dataclass(frozen=True, eq=False)
class Effect:
    """A vector δ of r random effects, with mean zero.

    Attributes:
        design: n group labels, which gives one effect a group; or an `n x r` basis.
        covariance: `"iid"` is σ² I, with σ² ~ inverse gamma(`shape`, `scale`). `"full"` is any
            `r x r` matrix, inverse Wishart with r − 1 + 2 `shape` degrees of freedom and scale
            matrix `scale` · I. `"correlated"` gives each group an intercept and slopes, as lme4's
            `(1 + x | g)` does. Their covariance is inverse Wishart, and each variance in it has
            the iid one's prior.
        slope: n values that multiply the effect, for a random slope. A correlated effect may have
            several columns of them.

    Example:
        >>> Effect(["b", "a", "b"], slope=[1.0, 2.0, 3.0]).columns("g")
        (tensor([[0., 1.],
                [2., 0.],
                [0., 3.]], dtype=torch.float64), ['a', 'b'])
    """

    design: Any
    _: KW_ONLY
    covariance: Literal["iid", "full", "correlated"] = "iid"
    shape: float = 1.0
    scale: float = 1.0
    slope: Numbers | None = None

    def __post_init__(self) -> None:
        require_choice("covariance", self.covariance, ("iid", "full", "correlated"))
        if self.covariance == "correlated" and (self.slope is None or np.ndim(self.design) != 1):
            raise ValueError("a correlated effect needs group labels and a slope")
        require_positive(shape=self.shape, scale=self.scale)

    def columns(self, name: str) -> tuple[Tensor, list[str]]:
        """The `n x r` design, and a label for each group or column."""
        block = read_effect(name, self)
        return torch.from_numpy(block.design.toarray()), block.labels


class Block(NamedTuple):
    """Columns of the design, and labels for them.

    If they come from group labels, row i has its `values` in the columns of group `codes[i]`.
    """

    design: scipy.sparse.csr_array
    labels: list[str]
    codes: np.ndarray | None = None
    values: np.ndarray | None = None

    @property
    def width(self) -> int:
        """The columns for each label."""
        return 1 if self.values is None else self.values.shape[1]


def read_effect(name: str, effect: Effect) -> Block:
    design, correlated = effect.design, effect.covariance == "correlated"
    values = np.ones((len(design), 1))
    if effect.slope is not None:
        slope = read_table(f"the slope of {name}", effect.slope, prefix="x")[0].cpu().numpy()
        if len(slope) != len(values) or (slope.shape[1] > 1 and not correlated):
            raise ValueError(f"the slope of {name} must be {len(values)} numbers")
        values = np.hstack([values, slope]) if correlated else slope
    if np.ndim(design) == 2:
        columns, labels = read_table(name, design, prefix="")
        return Block(scipy.sparse.csr_array(columns.cpu().numpy() * values), list(labels))
    groups = pd.Series(design.cpu().numpy() if isinstance(design, Tensor) else design)
    codes, levels = pd.factorize(groups, sort=True)
    if (codes < 0).any():
        raise ValueError(f"{name} has no label in {row_name(codes.argmin(), groups.index)}")
    n, r = values.shape
    places = (r * codes[:, None] + np.arange(r)).ravel(), r * np.arange(n + 1)
    matrix = scipy.sparse.csr_array((values.ravel(), *places), (n, r * len(levels)))
    return Block(matrix, list(map(str, levels)), codes, values)
