"""The tables of a particle filter's states, filtered or smoothed."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import row_name
from estimators.estimate import DoubtfulEstimateWarning

_COLUMNS = ["mean", "stderr", "sd", "2.5%", "97.5%"]
# The filters disagree when their means spread by this share of the state's own sd.
_DISAGREEMENT = 0.5
# Particles without descendants are dropped after so many observations.
_PRUNE_EVERY = 32


class Filtered:
    """A watcher of a sweep, which sums up each observation's particles."""

    def __init__(self) -> None:
        self._rows: list[Tensor] = []

    def __call__(self, x: Tensor, weights: Tensor, parents: Tensor | None) -> None:
        self._rows.append(_summary(x, weights.flatten(), _owners(weights), len(weights)))

    def summaries(self) -> list[Tensor]:
        return self._rows


class _Generation(NamedTuple):
    """States, with each one's filter, and its row in the generation before."""

    x: Tensor
    owners: Tensor
    parents: Tensor


class Smoothed:
    """A watcher that follows the last particles back through their ancestors.

    Most lines die out soon, so few need be kept (Jacob, Murray and Rubenthaler 2015).
    """

    def __init__(self) -> None:
        self._tree: list[_Generation] = []

    def __call__(self, x: Tensor, weights: Tensor, parents: Tensor | None) -> None:
        own = torch.arange(len(x), device=weights.device) if parents is None else parents
        self._tree.append(_Generation(x.clone(), _owners(weights), own))
        self._weights = weights.clone()
        if len(self._tree) % _PRUNE_EVERY == 0:
            self._prune()

    def summaries(self) -> list[Tensor]:
        rows, weights, filters = [], self._weights.flatten(), len(self._weights)
        for t, (x, owners, parents) in reversed(list(enumerate(self._tree))):
            rows.append(_summary(x, weights, owners, filters))
            if t:
                weights = weights.new_zeros(len(self._tree[t - 1].x)).index_add_(
                    0, parents, weights
                )
        return rows[::-1]

    def _prune(self) -> None:
        tree = self._tree
        for t in range(len(tree) - 1, 0, -1):
            kept, renumbered = tree[t].parents.unique(return_inverse=True)
            if len(kept) == len(tree[t - 1].x) and t < len(tree) - _PRUNE_EVERY:
                break
            tree[t] = tree[t]._replace(parents=renumbered)
            tree[t - 1] = _Generation(*(each[kept] for each in tree[t - 1]))


def state_table(summaries: list[Tensor], labels: pd.Index | None) -> pd.DataFrame:
    """Join the summaries of all observations."""
    table = torch.stack(summaries).cpu()
    rounding = 1e-12 * (1 + table[..., 0].abs())
    if (apart := (table[..., -1] > _DISAGREEMENT * table[..., 2] + rounding).any(1)).any():
        warnings.warn(
            f"independent filters disagree on the state at {int(apart.sum())} rows, from "
            f"{row_name(int(apart.nonzero()[0]), labels)} on, so the table may be off by more than "
            "its standard errors; use more particles",
            DoubtfulEstimateWarning,
            stacklevel=3,
        )
    index = pd.RangeIndex(len(table)) if labels is None else labels
    if table.shape[1] > 1:
        index = pd.MultiIndex.from_product([index, pd.RangeIndex(table.shape[1], name="entry")])
    return pd.DataFrame(table[..., :-1].flatten(0, 1).numpy(), index, _COLUMNS)


def _owners(weights: Tensor) -> Tensor:
    return torch.arange(weights.numel(), device=weights.device) // weights.shape[1]


def _summary(x: Tensor, weights: Tensor, owners: Tensor, filters: int) -> Tensor:
    """A row for each entry of the state. Each filter has the same total weight."""
    shares = weights[:, None] / weights.sum()
    x = x.reshape(len(x), -1).to(weights).where(shares > 0, 0.0)
    means = filters * x.new_zeros(filters, x.shape[1]).index_add_(0, owners, x * shares)
    mean = means.mean(0)
    ordered, order = x.sort(0)
    below = shares[:, 0][order].cumsum(0)
    ends = [ordered.gather(0, (below < level).sum(0, keepdim=True))[0] for level in (0.025, 0.975)]
    sd = ((x - mean).square() * shares).sum(0).sqrt()
    return torch.stack([mean, means.std(0) / filters**0.5, sd, *ends, means.std(0)], 1)
