"""Draws as a table of quantiles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

LEVELS = (0.68, 0.9)
# So many quantities are sorted at once.
_COLUMNS = 64


def quantiles(draws: Tensor, levels: Sequence[float], **axes: Any) -> pd.DataFrame:
    """The median and the ends of central intervals, with a row for each combination of ``axes``."""
    return quantiles_by_period([draws], levels, **axes)


def quantiles_by_period(
    periods: Iterable[Tensor], levels: Sequence[float], **axes: Any
) -> pd.DataFrame:
    """The same from the draws of one period after another, so that only one is held at a time."""
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be between 0 and 1, such as 0.9, not {levels}")
    shares = sorted({0.5, *((1 + sign * level) / 2 for level in levels for sign in (-1, 1))})
    columns = ["median" if share == 0.5 else f"{100 * share:g}%" for share in shares]
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    values = [
        np.vstack([_of_sorted(part, shares) for part in draws.flatten(1).T.split(_COLUMNS)])
        for draws in periods
    ]
    return pd.DataFrame(np.stack(values, 1).reshape(-1, len(shares)), index, columns)


def _of_sorted(rows: Tensor, shares: list[float]) -> np.ndarray:
    """NumPy sorts several times faster than it selects. Its selection is quick once they are."""
    return np.quantile(np.sort(rows.cpu().numpy()), shares, axis=1, overwrite_input=True).T
