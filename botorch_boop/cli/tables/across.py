"""Tables whose dates, or whose quarters or months, run across."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from botorch_boop.cli.names import show
from botorch_boop.cli.tables.clock import numbered_parts, under_years
from botorch_boop.cli.tables.counting import as_dates, counts_with_gaps, cycle, is_evenly_spaced
from botorch_boop.cli.tables.dates import is_date
from botorch_boop.cli.tables.keys import fewest_keys, joined
from botorch_boop.cli.tables.numbers import is_number, mostly_numbers, rough_values
from botorch_boop.cli.tables.options import Options
from botorch_boop.cli.tables.wording import LEADING, by_format, reworded


def turned(grid: pd.DataFrame, options: Options, left_out: list[str]) -> pd.DataFrame | None:
    """If the dates run across a row, the grid with them running down its first column."""
    if options.orientation not in (None, "across", "calendar") or options.date_columns:
        return None
    grid, told = grid.where(grid.notna(), ""), options.orientation == "across"
    down = max(
        len(set(filter(is_date, set(c.iloc[:300])))) for _, c in grid.iloc[:, :LEADING].items()
    )
    for i in range(min(1 if options.header else LEADING, len(grid))):
        row, dated, used = _dates_in(grid, i, options.date_format)
        if row[dated].nunique() > (1 if told else max(down, 3)):
            left_out += list(grid.index[:i])
            return _turn(row, dated, grid.iloc[i + used :], options, left_out)
    if told:
        raise ValueError("no row holds dates in a known form; pass --header and --date-format")
    for place, row in grid.iloc[: LEADING if down < 4 else 0].iterrows():
        if len(row) > len(grid) and _may_be_dates(row):
            raise ValueError(
                f"{place} may hold dates, but {show(row.iloc[-1])!r} is in no form known here; "
                "pass --orientation across and --date-format, or --orientation down"
            )
    return None


def unfolded(body: pd.DataFrame, options: Options, left_out: list[str]) -> pd.DataFrame:
    """A row for each year and a column for each quarter or month, as one series."""
    if options.orientation not in (None, "calendar"):
        return body
    names, told = pd.Series(body.columns[1:], dtype=object), options.orientation == "calendar"
    numbers = rough_values(names).dropna().tolist()
    counted = numbers in (list(range(1, 5)), list(range(1, 13)))
    dates = reworded("2000 " + (numbered_parts(names) if counted else names))
    parts = dates[dates.map(is_date).astype(bool)].str[4:]
    years = body.iloc[:, 0].map(show)
    if len(parts) not in (4, 12) and told and len(names) >= 4:
        parts = " " + numbered_parts(pd.Series(np.arange(1.0, 13 if len(names) >= 12 else 5)))
    elif len(parts) not in (4, 12) and years.str.fullmatch(r"\d{4}").all():
        _refuse_months(body)
    if len(parts) not in (4, 12) or not years.str.fullmatch(r"\d{4}").all():
        if told:
            raise ValueError("--orientation calendar needs years, and then 4 or 12 columns")
        return body
    left_out += [name or "a column without a name" for name in names.drop(parts.index)]
    days = [year + part for year in years for part in parts]
    cells = {"date": days, "value": body.iloc[:, parts.index + 1].to_numpy().ravel()}
    return pd.DataFrame(cells, body.index.repeat(len(parts)), dtype=object)


def _refuse_months(body: pd.DataFrame) -> None:
    """Twelve columns may be one series, if it moves less along a row than from year to year."""
    if body.shape[1] not in (13, 14) or len(body) < 2:
        return
    values = np.column_stack([rough_values(cells) for _, cells in body.iloc[:, 1:13].items()])
    along, down = (pd.Series(abs(np.diff(values, axis=axis)).ravel()).median() for axis in (1, 0))
    if along < down:
        raise ValueError(
            f"{body.columns[1]} to {body.columns[12]} may be the months of one series; pass "
            "--orientation calendar if they are, and --orientation down if not"
        )


def _may_be_dates(row: pd.Series) -> bool:
    """Text with figures in nearly every cell, or numbers that count as a calendar does."""
    if not mostly_numbers(row):
        return bool(row.map(show).str.contains(r"\d\d").mean() > 0.8)
    values = rough_values(row).dropna()
    return bool(cycle(values)) or counts_with_gaps(values) or is_evenly_spaced(values)


def _dates_in(grid: pd.DataFrame, i: int, pattern: str | None) -> tuple[pd.Series, pd.Series, int]:
    """Row i with its dates in a known form, which of its cells they are, and the rows used."""
    row = grid.iloc[i]
    if pattern is not None:
        dates = row.map(lambda cell: by_format(cell, pattern))
        return dates.where(dates.notna(), row), dates.notna(), 1
    if i + 1 < len(grid):
        below = grid.iloc[i + 1]
        below = numbered_parts(below) if cycle(rough_values(below).dropna()) else below
        both = under_years(row, below)
        both = both if mostly_numbers(below) else reworded(both)
        if (dated := both.map(is_date)).sum() > 3:
            return both.where(dated, (row.map(show) + " " + below.map(show)).str.strip()), dated, 2
    dated = row.map(is_date)
    if not dated.any() and (numbers := row.map(is_number)).sum() > 4:
        dated = numbers & (as_dates(row[numbers]) is not None)
    return row, dated, 1


def _turn(
    row: pd.Series, dated: pd.Series, below: pd.DataFrame, options: Options, left_out: list[str]
) -> pd.DataFrame:
    has_data = below.loc[:, dated].map(is_number).any(axis=1)
    rows, labels = below[has_data], below[has_data].loc[:, ~dated].map(show)
    words = labels[[k for k in labels if not mostly_numbers(labels[k])]]
    keys = fewest_keys(words, []) or fewest_keys(labels, []) or list(words)[:1]
    for j in (j for j in labels if j not in keys and any(labels[j])):
        heading = show(row[j])
        # A plain year among quarters is their sum or mean.
        unread = re.search(r"\d", heading) and not re.fullmatch(r"\d{4}( M13)?", heading)
        doubtful = unread or (not heading and j > dated.idxmax())
        if doubtful and j not in words and options.date_format is None:
            raise ValueError(
                f"column {j + 1} holds numbers, but its heading {heading!r} is not a date like the "
                "others; correct it, or pass a --date-format that fits those that you want"
            )
        left_out.append(f"column {j + 1}" + f" ({heading})" * bool(heading))
    left_out += list(below.index[~has_data])
    names = joined(labels, keys)
    names = names.where(names != "", rows.index)
    cells = np.column_stack([row[dated], rows.loc[:, dated].T])
    places = ["the names", *(f"column {j + 1}" for j in row.index[dated])]
    return pd.DataFrame([["date", *names], *cells], places, dtype=object)
