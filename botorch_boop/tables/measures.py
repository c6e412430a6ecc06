"""Dates that run across several times, once for each measure, such as volumes and prices."""

from __future__ import annotations

import re

import pandas as pd

from botorch_boop.tables.dates import is_date, is_year
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import Cell, carried, is_number
from botorch_boop.tables.wording import LEADING

_FEWEST_DATES = 4
_NUMBERED = re.compile(r"(?<!\d)[12](?!\d)|^I\b")


def one_below_another(grid: pd.DataFrame, left_out: list[str]) -> pd.DataFrame:
    """Such a grid with each date once, and a row for each measure of each of its rows."""
    if grid.shape[1] <= 2 * _FEWEST_DATES:
        return grid
    text = grid.iloc[:LEADING].map(lambda cell: "" if cell is None else show(cell))
    for i in range(len(text) - 1):
        words = text.iloc[i].str.rpartition(" ")
        headings = [(words[2].where(~text.iloc[i].map(is_date), ""), words[0], i)]
        headings += [(text.iloc[i], text.iloc[k], k) for k in (i + 1, i - 1) if k >= 0]
        for dates, measures, k in headings:
            if (places := _places(dates, measures)) is not None:
                left_out += list(grid.index[: min(i, k)])
                return _stacked(grid.iloc[max(i, k) + 1 :], places, grid.index[i])
    return grid


def _places(dates: pd.Series, measures: pd.Series) -> pd.DataFrame | None:
    """The column of each measure at each date. Either heading may span several columns."""
    given = (dates != "") | (measures != "")
    dates, measures = carried(dates), carried(measures)
    dated = given & dates.map(lambda cell: is_date(cell) or is_year(cell)) & (measures != "")
    pairs = pd.MultiIndex.from_arrays([measures[dated], dates[dated]])
    names, when = pairs.unique(0), pairs.unique(1)
    if len(names) < 2 or len(when) < _FEWEST_DATES or not pairs.is_unique:
        return None
    if len(pairs) != len(names) * len(when) or any(map(is_number, names)):
        return None
    # Under years they may be months, quarters or halves, perhaps with a total.
    calendar = len(names) in (4, 5) or len(names) > 11 or any(map(_NUMBERED.search, names))
    known = any(is_date(f"2000 {name}") for name in names)
    if all(map(is_year, when)) and (calendar or known):
        return None
    return pd.Series(dates.index[dated], pairs).unstack().loc[names, when]


def _stacked(below: pd.DataFrame, places: pd.DataFrame, heading: str) -> pd.DataFrame:
    labels = below.drop(columns=places.to_numpy().ravel())
    rows: list[list[Cell]] = [[""] * (labels.shape[1] + 1) + list(places.columns)]
    for label, (_, row) in zip(labels.to_numpy(), below.iterrows(), strict=True):
        rows += [[*label, name, *row[columns]] for name, columns in places.iterrows()]
    return pd.DataFrame(rows, [heading, *below.index.repeat(len(places))], dtype=object)
