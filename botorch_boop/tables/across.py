"""Tables whose dates run across."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from botorch_boop.tables.clock import numbered_parts, under_years
from botorch_boop.tables.counting import FEWEST, as_dates, counts_with_gaps, cycle, keeps_a_pace
from botorch_boop.tables.dates import is_date, is_year
from botorch_boop.tables.keys import fewest_keys, joined
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import carried, is_missing, is_number, mostly_numbers, rough_values
from botorch_boop.tables.options import Options
from botorch_boop.tables.wording import LEADING, by_format, reworded

# So many times more columns than rows make an undated table doubtful.
_FAR_MORE = 2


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
    if told and options.order == "none":
        return None
    if told:
        raise ValueError(
            "no row holds dates in a known form; pass --header and --date-format, or --dates none "
            "if the oldest column is first"
        )
    for place, row in grid.iloc[: LEADING if down < 4 else 0].iterrows():
        if len(row) > len(grid) and _may_be_dates(row):
            raise ValueError(
                f"{place} may hold dates, but {show(row.iloc[-1])!r} is in no form known here; "
                "pass --months, or --orientation across and --date-format or --dates none, or "
                "--orientation down"
            )
    return None


def undated(body: pd.DataFrame, left_out: list[str]) -> pd.DataFrame:
    """A table with a row for each series and no dates, with a column for each instead."""
    body = body.set_axis(range(body.shape[1]), axis=1)
    text = [j for j in body if _is_text(body[j])]
    first, end = max((j + 1 for j in text if 2 * j < body.shape[1]), default=0), body.shape[1]
    while end - 1 in text:
        end -= 1
    words = body[[j for j in text if j < first]]
    keys = fewest_keys(words, []) or list(words)[:1]
    left_out += [f"column {j + 1}" for j in body if j not in keys and not first <= j < end]
    names = joined(words, keys)
    cells = body.iloc[:, first:end].set_axis(names.where(names != "", body.index))
    return cells.T.rename(index=lambda j: f"column {j + 1}")


def doubt_undated(body: pd.DataFrame, notes: list[str]) -> None:
    """Far more series than rows are likelier to be periods, above all if the rows have names."""
    count = sum(mostly_numbers(cells) for _, cells in body.items())
    if count < max(_FAR_MORE * len(body), 2 * FEWEST):
        return
    doubt = (
        f"there are no dates, and {count} columns of numbers in {len(body)} rows, so the series "
        "may run across; pass --orientation across --dates none if they do, and --orientation down "
        "if not"
    )
    if any(_is_text(cells) for _, cells in body.iloc[:, :2].items()):
        raise ValueError(doubt)
    notes.append(f"boop: warning: {doubt}")


def _is_text(cells: pd.Series) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _may_be_dates(row: pd.Series) -> bool:
    """Text with figures in nearly every cell, or numbers that count as a calendar does."""
    if not mostly_numbers(row):
        return bool(row.map(show).str.contains(r"\d\d").mean() > 0.8)
    values = rough_values(row).dropna()
    return bool(cycle(values)) or counts_with_gaps(values) or keeps_a_pace(values)


def _dates_in(grid: pd.DataFrame, i: int, pattern: str | None) -> tuple[pd.Series, pd.Series, int]:
    """Row i with its dates in a known form, which of its cells they are, and the rows used."""
    row = grid.iloc[i]
    if pattern is not None:
        dates = row.map(lambda cell: by_format(cell, pattern))
        return dates.where(dates.notna(), row), dates.notna(), 1
    if i + 1 < len(grid) and (grid.iloc[i + 1] != "").sum() > 3:
        below = grid.iloc[i + 1]
        below = numbered_parts(below) if cycle(rough_values(below).dropna()) else below
        both = under_years(row, below)
        both = both if mostly_numbers(below) else reworded(both)
        if (dated := both.map(is_date)).sum() > 3:
            return both.where(dated, (row.map(show) + " " + below.map(show)).str.strip()), dated, 2
    dated = row.map(is_date)
    if not dated.any() and (numbers := row.map(is_number)).sum() > 4:
        dated = numbers & (as_dates(row[numbers]) is not None)
        if dated.any() and all(map(is_year, row[dated])):
            dated = row.map(is_year)  # With those that have a flag.
    return row, dated, 1


def _refuse_second_table(dates: pd.Series, below: pd.DataFrame) -> None:
    """The rows under another row of dates do not belong to these."""
    for place, row in below.iterrows():
        given = row[row != ""]
        if len(given) < 2 or given.map(show).equals(dates[given.index].map(show)):
            continue
        years = all(map(is_year, given)) and set(rough_values(given).diff()[1:]) in ({1}, {-1})
        if (years and len(given) > 2) or (given.is_unique and all(map(is_date, given))):
            raise ValueError(
                f"{place} starts another table, with dates of its own; choose one with --header "
                "and --last-row"
            )


def _in_sections(labels: pd.DataFrame, has_data: np.ndarray) -> pd.Index:
    """Names that repeat are told apart by labels that are given once, beside or above them."""
    above = (
        pd.Series(joined(labels, list(labels)), dtype="string").where(~has_data).ffill().fillna("")
    )
    beside = labels.reset_index(drop=True).apply(carried)
    both = pd.concat([above.rename("section"), beside], axis=1)[has_data]
    return joined(both, fewest_keys(both, []))


def _turn(
    row: pd.Series, dated: pd.Series, below: pd.DataFrame, options: Options, left_out: list[str]
) -> pd.DataFrame:
    _refuse_second_table(row[dated], below.loc[:, dated])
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
                "others; correct it, or pass --months, or a --date-format that fits those that you "
                "want"
            )
        left_out.append(f"column {j + 1}" + f" ({heading})" * bool(heading))
    left_out += list(below.index[~has_data])
    names = joined(labels, keys)
    if names.has_duplicates and len(words.columns):
        names = _in_sections(below[words.columns].map(show), has_data.to_numpy())
    names = names.where(names != "", rows.index)
    cells = np.column_stack([row[dated], rows.loc[:, dated].T])
    places = ["the names", *(f"column {j + 1}" for j in row.index[dated])]
    return pd.DataFrame([["date", *names], *cells], places, dtype=object)
