"""Draws as a table of quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

LEVELS = (0.68, 0.9)


def quantiles(draws: Tensor, levels: Sequence[float], **axes: Any) -> pd.DataFrame:
    """The median and the ends of central intervals, with a row for each combination of ``axes``."""
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be between 0 and 1, such as 0.9, not {levels}")
    shares = sorted({0.5, *((1 + sign * level) / 2 for level in levels for sign in (-1, 1))})
    columns = ["median" if share == 0.5 else f"{100 * share:g}%" for share in shares]
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    values = [np.quantile(each.cpu().numpy(), shares) for each in draws.flatten(1).T]
    return pd.DataFrame(values, index, columns)
