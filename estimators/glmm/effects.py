"""Random effects: their columns in the design, and the prior of their covariance."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from estimators._checks import Numbers, read_table, require_choice, require_positive, row_name


class _Default(float):
    """A number that the user did not choose."""


_ONE = _Default(1.0)


@dataclass(frozen=True, eq=False)
class Effect:
    """A vector δ of r random effects, with mean zero.

    Attributes:
        design: n group labels, which gives one effect a group; or an `n x r` basis. A table with
            one column holds labels, unless some are fractions.
        covariance: `"iid"` is σ² I, with σ² ~ inverse gamma(`shape`, `scale`). `"full"` is any
            `r x r` matrix, inverse Wishart with r − 1 + 2 `shape` degrees of freedom and scale
            matrix `scale` · I. `"correlated"` gives each group an intercept and slopes, as lme4's
            `(1 + x | g)` does. Their covariance is inverse Wishart, and each variance in it has
            the iid one's prior.
        shape, scale: If you give neither, a model with `priors="scaled"` puts its own prior on an
            iid or a correlated effect.
        slope: n values that multiply the effect, for a random slope. A correlated effect may have
            several columns of them.
        intercept: Whether a correlated effect has an intercept beside its slopes.

    Example:
        >>> Effect(["b", "a", "b"], slope=[1.0, 2.0, 3.0]).columns("g")
        (tensor([[0., 1.],
                [2., 0.],
                [0., 3.]], dtype=torch.float64), ['a', 'b'])
    """

    design: Any
    _: KW_ONLY
    covariance: Literal["iid", "full", "correlated"] = "iid"
    shape: float = _ONE
    scale: float = _ONE
    slope: Numbers | None = None
    intercept: bool = True

    def __post_init__(self) -> None:
        require_choice("covariance", self.covariance, ("iid", "full", "correlated"))
        if self.covariance == "correlated" and (self.slope is None or _labels(self.design) is None):
            raise ValueError("a correlated effect needs group labels and a slope")
        if not (self.intercept or self.slope is not None):
            raise ValueError("an effect without an intercept needs a slope")
        require_positive(shape=self.shape, scale=self.scale)

    def columns(self, name: str) -> tuple[Tensor, list[str]]:
        """The `n x r` design, and a label for each group or column."""
        block = read_effect(name, self)
        return torch.from_numpy(block.design.toarray()), block.labels


def has_own_prior(effect: Effect) -> bool:
    chosen = not (isinstance(effect.shape, _Default) and isinstance(effect.scale, _Default))
    return chosen or effect.covariance == "full"


class Block(NamedTuple):
    """Columns of the design, and labels for them.

    If they come from group labels, row i has its `values` in the columns of group `codes[i]`, and
    each of a group's effects has one of the `names`.
    """

    design: scipy.sparse.csr_array
    labels: list[str]
    codes: np.ndarray | None = None
    values: np.ndarray | None = None
    names: tuple[str, ...] = ("",)

    @classmethod
    def grouped(
        cls, labels: list[str], codes: np.ndarray, values: np.ndarray, names: tuple[str, ...]
    ) -> Block:
        n, r = values.shape
        places = (r * codes[:, None] + np.arange(r)).ravel(), r * np.arange(n + 1)
        matrix = scipy.sparse.csr_array((values.ravel(), *places), (n, r * len(labels)))
        return cls(matrix, labels, codes, values, names)

    @property
    def width(self) -> int:
        """The columns for each label."""
        return len(self.names)

    def times(self, matrix: np.ndarray) -> Block:
        """With a group's values, or else all the columns, multiplied by a matrix."""
        if self.codes is not None and self.values is not None:
            return Block.grouped(self.labels, self.codes, self.values @ matrix, self.names)
        product = self.design * matrix.item() if matrix.size == 1 else self.design @ matrix
        return self._replace(design=scipy.sparse.csr_array(product))


def read_effect(name: str, effect: Effect) -> Block:
    design, correlated = effect.design, effect.covariance == "correlated"
    values = np.ones((len(design), 1))
    names: tuple[str, ...] = ("intercept",)
    if effect.slope is not None:
        table = effect.slope.to_frame() if isinstance(effect.slope, pd.Series) else effect.slope
        columns, slopes = read_table(f"the slope of {name}", table, prefix="x")
        slope = columns.cpu().numpy()
        if len(slope) != len(values) or (slope.shape[1] > 1 and not correlated):
            raise ValueError(f"the slope of {name} must be {len(values)} numbers")
        both = correlated and effect.intercept
        values, names = (np.hstack([values, slope]), names + slopes) if both else (slope, slopes)
    if (groups := _labels(design)) is None:
        columns, labels = read_table(name, design, prefix="")
        _warn_of_labels(name, design)
        return Block(scipy.sparse.csr_array(columns.cpu().numpy() * values), list(labels))
    codes, levels = pd.factorize(groups, sort=True)
    if np.ndim(design) == 2 and set(levels) == {0, 1}:
        warnings.warn(
            f"{name} has one column, so its 0 and 1 are the labels of two groups. For one random "
            "coefficient on it, give it as the slope of a single group",
            stacklevel=5,
        )
    if (codes < 0).any():
        raise ValueError(f"{name} has no label in {row_name(codes.argmin(), groups.index)}")
    return Block.grouped(list(map(str, levels)), codes, values, names)


def _labels(design: Any) -> pd.Series | None:
    """The group labels in a design, or None if it is a basis."""
    design = design.cpu().numpy() if isinstance(design, Tensor) else design
    if np.ndim(design) != 2:
        return pd.Series(design)
    if np.shape(design)[1] != 1:
        return None
    column = pd.DataFrame(design).iloc[:, 0]
    return None if pd.api.types.is_float_dtype(column) and (column % 1 > 0).any() else column


def _warn_of_labels(name: str, basis: Any) -> None:
    if not isinstance(basis, pd.DataFrame):
        return
    for label, column in basis.items():
        if pd.api.types.is_integer_dtype(column) and column.nunique() > 3:
            warnings.warn(
                f"{name} has several columns, so it is a basis, and {label} is a covariate in it. "
                "If they are group labels, make each an effect of its own",
                stacklevel=6,
            )
            return
