"""A table in time order, whose columns become numbers when they are asked for."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_boop.tables import (
    across,
    calendars,
    clock,
    counting,
    dates,
    measures,
    months,
    numbers,
    shape,
)
from botorch_boop.tables.cells import read_cells
from botorch_boop.tables.keys import refuse_stacked
from botorch_boop.tables.locate import locate
from botorch_boop.tables.names import matching, nearest, show
from botorch_boop.tables.options import Options
from botorch_boop.tables.rivals import under_other_dates
from botorch_boop.tables.totals import is_total_of_others, without_totals
from botorch_boop.tables.wording import in_known_forms

_WIDE = "a column for each series"


@dataclass
class Table:
    """Columns of cells, oldest first.

    Attributes:
        cells: A column for each series. The index is periods, timestamps or the numbers of a column
            of times; with none of those, it is the row numbers, and has no name.
        places: Where each date stands in the file, as in "row 6", or "" if in many rows.
        notes: What was read, assumed or left out, for the user to see.
        times: The numbers of a column named t or time, even if they were read as dates.
        aside: Columns that are no series unless the user names them, with the reason.
        partial: For averaged series, the dates of the cells in each period that has no mean.
    """

    cells: pd.DataFrame
    places: pd.Series
    notes: list[str] = field(default_factory=list)
    delimiter: str = ""
    decimal: str | None = None
    times: pd.Series | None = None
    aside: dict[str, str] = field(default_factory=dict)
    partial: dict[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Table:
        places = pd.Series([f"row {i + 2}" for i in range(len(frame))], frame.index)
        return cls(frame.astype(float), places)

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that are series by default. A slip in one is an error when it is read."""
        return [k for k, c in self.cells.items() if k not in self.aside and _holds_numbers(c)]

    def has(self, name: str) -> bool:
        return bool(matching(name, self.cells))

    def series(self, name: str) -> pd.Series:
        """A column's numbers, with NaN where they are missing."""
        if not (found := matching(name, self.cells)):
            raise ValueError(f"there is no column {name}{nearest(name, self.cells)}")
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are named {name}; rename all but one, or pass --header"
            )
        name, places = found[0], [place or show(label) for label, place in self.places.items()]
        cells, others = self.cells[name].set_axis(places), self.cells.iloc[-100:].to_numpy().flat
        mark = self.decimal or numbers.decimal_mark(cells, others, self.delimiter, self.notes)
        values = [math.nan if numbers.is_missing(c) else numbers.parse(c, mark) for c in cells]
        for place, cell in cells[[value is None for value in values]].items():
            raise ValueError(
                f"{name} has {cell!r} in {place}, which is not a number like the others; "
                "correct it, or pass --missing if it means that there is none, or --decimal"
            )
        if any("%" in str(cell) for cell in cells):
            self.notes.append(f"{name} is read in per cent: 5% is 5")
        for cell in [cell for cell in cells if numbers.FLAG.search(str(cell))][-1:]:
            self.notes.append(f"flags in {name}, as on {cell}, are ignored")
        for place, cell in cells[[str(cell).startswith("(") for cell in cells]][-1:].items():
            self.notes.append(
                f"boop: warning: {name} has {cell} in {place}; brackets are read as a minus sign"
            )
        for code in {-99.99, -999.0, -999.99, -9999.0} & set(values):
            self.notes.append(
                f"boop: warning: {name} has {code:g}; for a missing value pass --missing={code:g}"
            )
        series = pd.Series(values, self.cells.index, dtype=float, name=name)
        if counting.may_be_ids(series):
            self.notes.append(
                f"boop: warning: {name} is read as a series, but its whole numbers look as random "
                "as IDs; if they are IDs, name the series that you want"
            )
        return series

    def where(self, label: Any) -> str:
        """A date and its row, for a message."""
        place = self.places.get(label)
        return (
            place if self.places.index.name is None else show(label) + f" ({place})" * bool(place)
        )


def read_table(path: str | Path, **settings: Any) -> Table:
    """Read a file. The keywords are those of `Options`.

    Every cell becomes a value, a date or a name, or else the notes list it as left out.
    """
    options, notes, left_out = Options(**settings), list[str](), list[str]()
    grid, delimiter, source = read_cells(Path(path), options, notes)
    grid = _chosen_rows(grid, options, left_out)
    grid = months.as_listed(grid, options.months) if options.months else grid
    if options.order != "none" and options.date_format is None:
        grid = months.as_they_recur(grid)
        if options.orientation in (None, "across") and not options.date_columns:
            grid = measures.one_below_another(grid, left_out)
        grid = in_known_forms(grid)
    turned = across.turned(grid, options, left_out)
    undated = turned is None and options.orientation == "across" and options.order == "none"
    if turned is None:
        body = locate(grid, delimiter, options.header, left_out, notes)
        if undated:
            body, options = across.undated(body, left_out), replace(options, orientation="down")
        body = body if options.last_row else without_totals(body, left_out)
        body = calendars.unfolded(body, options, left_out)
    else:  # Its dates are in a known form now.
        body = locate(turned, delimiter, 1, left_out, notes)
        body = calendars.unfolded(body, options, left_out)
        options = replace(options, date_format=None, orientation="down")
    table, how = _in_time_order(
        Table(body, body.index.to_series(), notes, delimiter, options.decimal), options, left_out
    )
    how = how if turned is None else how.replace(_WIDE, "dates across")
    if undated:
        how = how.replace(_WIDE, "a row for each series").replace(" rows", " columns")
    for name, cells in table.cells.items():
        if not _holds_numbers(cells):
            given = [c for c in cells if not (numbers.is_missing(c) or numbers.is_number(c))]
            table.aside[name] = f"text, such as {show(given[0])!r}" if given else "empty"
        elif reason := counting.what_it_counts(cells):
            table.aside[name] = reason
    series = table.cells.drop(columns=list(table.aside))
    if (turned is not None or undated) and is_total_of_others(series):
        table.aside[series.columns[-1]] = "the sum of the others"
    left_out += [f"{name} ({reason})" for name, reason in table.aside.items()]
    listed = [f"left out {_listed(left_out)}"] * bool(left_out)
    notes[:0] = [f"read {Path(path).name}{source}: {how}", *listed]
    return table


def _chosen_rows(grid: pd.DataFrame, options: Options, left_out: list[str]) -> pd.DataFrame:
    rows = _row_numbers(grid.index)
    if options.header and options.header not in rows:
        raise ValueError(f"--header names row {options.header}, which is empty")
    kept = (rows >= (options.header or 0)) & (rows <= (options.last_row or math.inf))
    if kept.sum() < 2:
        raise ValueError("there are no rows of data; check the file, --header and --last-row")
    left_out += list(grid.index[~kept])
    return grid[kept].dropna(axis=1, how="all")


def _in_time_order(raw: Table, options: Options, left_out: list[str]) -> tuple[Table, str]:
    """The table by its dates or times, and how it was read, in words."""
    body = raw.cells
    when, used = (None, []) if options.order == "none" else clock.find_dates(body, options)
    beside = list[int]()
    if when is not None:
        beside = under_other_dates(body, when, used, options)
        left_out += [f"{body.columns[j] or f'column {j + 1}'} (other dates)" for j in beside]
        used += [j for j in clock.repeating(body, when) if j not in beside]
        when = dates.from_fiscal_years(when, raw.notes)
    if when is not None and options.date_format is None:
        if options.order is None:
            dates.refuse_swapped(when, body.columns[used[0]] or "the date column")
        days = numbers.rough_values(body.iloc[:, used[0]])
        if days.between(1e4, 7e4).all() and (when["grain"] == "D").all():
            raw.notes.append(f"the dates are read as {dates.origin(days)}")
    names = [body.columns[j] or "the date column" for j in dict.fromkeys(used)]
    counted = False
    if when is None and (counter := clock.find_counter(body, options)) is not None:
        if (times := raw.series(body.columns[counter])).hasnans:
            raise ValueError(
                f"{times.name} has no value in {times.isna().idxmax()}; fill it in, or pass "
                "--last-row"
            )
        when, used, names = pd.DataFrame({"moment": times, "grain": ""}), [counter], [times.name]
        counted = bool((times % 1).any() or options.date_columns)
    if when is not None and when.duplicated().any():  # Labels with no heading may name the series.
        labels = [not numbers.mostly_numbers(cells) and any(cells) for _, cells in body.items()]
        headings = [name or f"column {j + 1}" * labels[j] for j, name in enumerate(body)]
        body = body.set_axis(pd.Index(headings, dtype=object), axis=1)
    unnamed = [j for j, name in enumerate(body) if not name and j not in used + beside]
    left_out += [f"column {j + 1} (no name)" for j in unnamed if any(body.iloc[:, j])]
    cells = body.iloc[:, [j for j in range(body.shape[1]) if j not in used + unnamed + beside]]
    if when is None:
        if options.orientation != "down":
            refuse_stacked(cells)
            across.doubt_undated(body, raw.notes)
        rows = _row_numbers(body.index)
        table = replace(raw, cells=cells.set_axis(rows), places=raw.places.set_axis(rows))
        return table, f"{len(rows)} rows with no dates, so the first is taken to be the oldest"
    cells, places, long = shape.arranged(
        cells, when, names[0], options, left_out, raw.notes, raw.aside
    )
    table = replace(raw, cells=cells, places=places)
    if counted or (names[0].lower() in ("t", "time") and names[0] in raw.numeric):
        table.times = raw.series(names[0]).drop_duplicates().sort_values().set_axis(cells.index)
    form = "a row for each series and date" if long else _WIDE
    return table, f"{form}; by {' and '.join(names)}, {_span(cells.index)}"


def _holds_numbers(cells: pd.Series) -> bool:
    """A few will do, so that a column with many slips is refused and not passed over."""
    return numbers.mostly_numbers(cells, share=0.2)


def _row_numbers(places: pd.Index) -> pd.Index:
    return pd.Index([int(place.split()[1]) for place in places])


def _listed(things: list[str]) -> str:
    """With three or more rows in a run as one item."""
    rows = sorted({int(each[4:]) for each in things if re.fullmatch(r"row \d+", each)})
    items = []
    for _, pairs in itertools.groupby(enumerate(rows), lambda pair: pair[1] - pair[0]):
        run = [row for _, row in pairs]
        items += [f"rows {run[0]} to {run[-1]}"] if len(run) > 2 else [f"row {i}" for i in run]
    remarks = [each for each in things if each.startswith("a remark")]
    others = [each for each in things if not re.fullmatch(r"(a remark in )?row \d+", each)]
    remarks = remarks if len(remarks) < 4 else [f"remarks beside {len(remarks)} rows"]
    return ", ".join(items + remarks + others)


def _span(index: pd.Index) -> str:
    pace = f"{len(index)} rows"
    if isinstance(index, pd.PeriodIndex):
        pace = next(word for word, code in dates.FREQUENCIES.items() if code == index.freqstr[0])
    elif isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        days = dates.days_apart(index)
        pace = {1.0: "daily", 7.0: "weekly"}.get(days, f"every {days:.3g} days")
    return f"{pace} from {show(index[0])} to {show(index[-1])}"
