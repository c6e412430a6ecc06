"""Rows of totals or means, which are no observations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from botorch_boop.tables.counting import FEWEST, is_constant, is_evenly_spaced
from botorch_boop.tables.dates import is_date
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import is_missing, mostly_numbers, rough_values

# A table may end with this many such rows: a total, a mean and an sd, say.
_MOST_ROWS = 3
# A total of rounded numbers may miss their sum by this share of the sum of their sizes.
_ROUNDING = 0.005
# An observation may equal the mean of the others by chance, but not if that is as rare as this.
_CHANCE = 1e-4


def without_totals(body: pd.DataFrame, left_out: list[str]) -> pd.DataFrame:
    """A row with no date is one if it sums or averages the others, or ends a run of labels."""
    if len(body) <= FEWEST + 1:
        return body
    # Where the labels are dates, one that is not is a slip, and must be refused.
    dated = body.iloc[len(body) // 2].map(is_date).any()
    odd = 0 if dated else max(_odd_labels(cells) for _, cells in body.items())
    places = list(range(len(body) - odd, len(body))) or _summaries(body)
    places = [i % len(body) for i in places if not any(map(is_date, body.iloc[i]))]
    left_out += [f"{body.index[i]} (a summary; --last-row keeps it)" for i in places]
    return body.iloc[np.delete(np.arange(len(body)), places)]


def is_total_of_others(cells: pd.DataFrame) -> bool:
    """Whether the last series is the sum of the others, as the last row under dates often is."""
    if cells.shape[1] < 3:
        return False
    *others, last = (rough_values(column).to_numpy() for _, column in cells.items())
    gaps = abs(last - np.sum(others, 0)) / np.sum(np.abs(others), 0).clip(1e-300)
    return np.isfinite(gaps).sum() >= FEWEST and bool(np.nanmax(gaps) <= _ROUNDING)


def _odd_labels(cells: pd.Series) -> int:
    """How many of the last labels break a pattern such as obs1, obs2 and so on."""
    labels = cells.map(show)
    numbered, first = labels.str.contains(r"\d").to_numpy(), labels.iloc[:-_MOST_ROWS]
    if mostly_numbers(cells) or not (numbered[:-_MOST_ROWS].all() and first.is_unique):
        return 0
    return int(numbered[::-1].argmax())


def _summaries(body: pd.DataFrame) -> list[int]:
    """The last row or two, or the first, if each is the sum or the mean of all the others."""
    for rows in ([-1], [-2, -1], [0]):
        others = np.delete(np.arange(len(body)), rows)
        if all(_sums(body, row, others) or _averages(body, row, others) for row in rows):
            return rows
    return []


def _averages(body: pd.DataFrame, row: int, others: np.ndarray) -> bool:
    """Whether it is their mean to its last digit, in more digits than chance would give."""
    chance = 1.0
    for _, cells in body.items():
        if is_missing(cells.iloc[row]) or not mostly_numbers(cells) or is_constant(cells):
            continue
        values = rough_values(cells)
        mean, rest = values.iloc[row], values.iloc[others]
        digit = 10.0 ** -len(f"{mean:.9f}".rstrip("0").partition(".")[2])
        if not abs(mean - rest.mean()) <= 0.51 * digit:
            return False
        chance *= digit / max(digit, rest.std())
    return chance < _CHANCE


def _sums(body: pd.DataFrame, row: int, others: np.ndarray) -> bool:
    """Whether it is their sum in each column of data where it has a number."""
    telling = False
    for _, cells in body.items():
        if is_missing(cells.iloc[row]) or not mostly_numbers(cells):
            continue
        values = rough_values(cells)
        total, rest = values.iloc[row], values.iloc[others]
        if abs(total - rest.sum()) <= _ROUNDING * rest.abs().sum():
            # A sum no larger than a single value may be there by chance, unless it is exact.
            exact = total % 1 and np.isclose(total, rest.sum(), rtol=1e-9)
            telling |= bool(exact or abs(total) > 2 * rest.abs().max())
        elif not (is_evenly_spaced(values) or is_constant(cells)):
            return False
    return telling
