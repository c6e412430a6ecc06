"""The table of a particle filter's states."""

from __future__ import annotations

import warnings

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import row_name
from estimators.estimate import DoubtfulEstimateWarning

_COLUMNS = ["mean", "stderr", "sd", "2.5%", "97.5%"]
# The filters disagree when their means spread by this share of the state's own sd.
_DISAGREEMENT = 0.5


def summarise(x: Tensor, weights: Tensor) -> Tensor:
    """A row for each entry of the state, from all particles and `filters x particles` weights."""
    x, shares = x.reshape(len(x), -1).to(weights), weights.reshape(-1, 1) / weights.sum()
    means = (x * weights.reshape(-1, 1)).unflatten(0, weights.shape).mean(1)
    mean = (x * shares).sum(0)
    ordered, order = x.sort(0)
    below = shares[:, 0][order].cumsum(0)
    ends = [ordered.gather(0, (below < level).sum(0, keepdim=True))[0] for level in (0.025, 0.975)]
    sd = ((x - mean).square() * shares).sum(0).sqrt()
    return torch.stack([mean, means.std(0) / len(means) ** 0.5, sd, *ends, means.std(0)], 1)


def state_table(summaries: list[Tensor], labels: pd.Index | None) -> pd.DataFrame:
    """Join the summaries of all observations."""
    table = torch.stack(summaries).cpu()
    if (apart := (table[..., -1] > _DISAGREEMENT * table[..., 2] + 1e-12).any(1)).any():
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
