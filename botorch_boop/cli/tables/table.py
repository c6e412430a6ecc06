"""A table in time order, whose columns become numbers when they are asked for."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_boop.cli.names import fold, nearest, show
from botorch_boop.cli.tables import dates, layout, numbers
from botorch_boop.cli.tables.cells import Cell, read_cells

_CLOCK_NAMES = layout.DATE_NAMES | {"t", "obs", "index"}


@dataclass
class Table:
    """Columns of cells, oldest first.

    Attributes:
        columns: Each series' name and cells. Dates are not among them.
        rows: The file's row numbers. The index is periods, timestamps, or the numbers of a column
            of times; with none of those, it is the row numbers themselves, and has no name.
        notes: What was assumed or left out, for the user to see.
    """

    columns: list[tuple[str, list[Cell]]]
    rows: pd.Series
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    decimal: str | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Table:
        columns = [(name, frame[name].astype(float).tolist()) for name in frame]
        return cls(columns, pd.Series(range(2, len(frame) + 2), frame.index))

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that hold mostly numbers. A slip in one is an error when it is read."""

        def mostly(cells: list[Cell]) -> bool:
            given = [
                cell for cell in cells[:: len(cells) // 200 + 1] if not numbers.is_missing(cell)
            ]
            return 2 * sum(map(numbers.is_number, given)) > len(given)

        return [name for name, cells in self.columns if mostly(cells)]

    def has(self, name: str) -> bool:
        return any(fold(name) == fold(each) for each, _ in self.columns)

    def series(self, name: str) -> pd.Series:
        """A column's numbers, with NaN where they are missing. Case and spaces do not matter."""
        found = [column for column in self.columns if column[0] == name]
        found = found or [column for column in self.columns if fold(column[0]) == fold(name)]
        if not found:
            raise ValueError(
                f"there is no column {name}{nearest(name, [each for each, _ in self.columns])}"
            )
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name}; rename all but one")
        (name, cells), mark = found[0], self._mark(*found[0])
        values = [math.nan if numbers.is_missing(c) else numbers.parse(c, mark) for c in cells]
        if None in values:
            i = values.index(None)
            raise ValueError(
                f"{name} has {cells[i]!r} in row {self.rows.iloc[i]}, "
                "which is not a number like the others"
            )
        if any("%" in str(cell) for cell in cells):
            self.notes.append(f"{name} is read in per cent: 5% is 5")
        return pd.Series(values, self.rows.index, dtype=float, name=name)

    def where(self, label: Any) -> str:
        """A date and its row, for a message."""
        if self.rows.index.name is None:
            return f"row {label}"
        return (
            f"{show(label)} (row {self.rows[label]})" if label in self.rows.index else show(label)
        )

    def _mark(self, name: str, cells: list[Cell]) -> str:
        """The decimal mark: as given, or as this column proves it, or the others, or by custom."""
        if self.decimal is not None:
            return self.decimal
        proven = numbers.proven_marks(cells)
        if len(proven) == 2:  # The odd ones out will be named.
            return max(
                ".,", key=lambda mark: sum(numbers.parse(c, mark) is not None for c in cells)
            )
        if proven or (i := numbers.first_ambiguous(cells)) is None:
            return min(proven, default=".")
        proven = numbers.proven_marks(cell for _, column in self.columns for cell in column[-100:])
        if len(proven) == 1:
            return proven.pop()
        if proven or (mark := numbers.customary_mark(cells, str(cells[i]), self.delimiter)) is None:
            raise ValueError(
                f"{name} has {cells[i]} in row {self.rows.iloc[i]}, which could hold decimals or "
                "thousands; pass --decimal . or --decimal ,"
            )
        self.notes.append(f"{cells[i]} in {name} is read as {numbers.parse(cells[i], mark):g}")
        return mark


def read_table(
    path: str | Path,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    order: str | None = None,
) -> Table:
    """Read a file. The keywords settle what the file itself leaves open."""
    notes: list[str] = []
    rows, delimiter = read_cells(Path(path), sheet, notes)
    names, rows = layout.split(rows, delimiter is None, notes)
    places = [row.number for row in rows]
    columns = [(name, [row.cells[j] for row in rows]) for j, name in enumerate(names)]
    table = Table(columns, pd.Series(places, places), notes, delimiter, decimal)

    index, used = _clock(table, order)
    unnamed = [
        j for j, (name, cells) in enumerate(columns) if not name and j not in used and any(cells)
    ]
    notes += [f"skipping column {j + 1}, which has no name" for j in unnamed]
    table.columns = [each for j, each in enumerate(columns) if each[0] and j not in used]
    if index is None:
        notes.append("there are no dates, so the first row is taken to be the oldest")
        return table
    table.rows = pd.Series(places, index)
    if _newest_first(table.rows):
        notes.append("the newest row comes first, so the order is reversed")
        table.rows, table.columns = (
            table.rows[::-1],
            [(k, cells[::-1]) for k, cells in table.columns],
        )
    return table


def _clock(table: Table, order: str | None) -> tuple[pd.Index | None, Sequence[int]]:
    """The rows' dates or times, and the columns that they came from."""
    keys, places = [fold(name) for name, _ in table.columns], table.rows.tolist()
    parts = [j for j, key in enumerate(keys) if key in ("year", "quarter", "month", "day")]

    def mostly_dates(cells: list[Cell], bare: bool) -> bool:
        return 2 * sum(dates.is_date(cell, bare) for cell in cells[:50]) > len(cells[:50])

    found = [j for j, (_, cells) in enumerate(table.columns) if mostly_dates(cells, bare=False)]
    columns = dict(enumerate(table.columns))
    for j, (name, cells) in enumerate(table.columns):
        if (
            not found
            and keys[j] in layout.DATE_NAMES - {"time"}
            and (j not in parts or len(parts) == 1)
        ):
            columns[j] = name, dates.from_decimal_years(name, cells, places)
            found += [j] * mostly_dates(columns[j][1], bare=True)
    if found:
        names = [columns[j][0] or "the date column" for j in found]
        first, *others = (
            dates.read_dates(n, columns[j][1], places, order)
            for n, j in zip(names, found, strict=True)
        )
        for name, other in zip(names[1:], others, strict=True):
            if not first.equals(other):
                raise ValueError(
                    f"{names[0]} and {name} hold different dates; keep one column of dates"
                )
        return first.rename(names[0]), [*found, *parts]
    text = {
        keys[j]: [str(c).removesuffix(".0").lstrip("qQ") for c in table.columns[j][1]]
        for j in parts
    }
    if "year" in text and len(text) > 1:
        chosen = ["year", "quarter"] if "month" not in text else ["year", "month", "day"]
        joint = "-" if "month" in text else "Q"
        joined = [
            joint.join(each) for each in zip(*(text[k] for k in chosen if k in text), strict=True)
        ]
        return dates.read_dates("the date", joined, places, order).rename("date"), parts
    for j, (name, _) in enumerate(table.columns):
        if keys[j] in _CLOCK_NAMES:
            if (times := table.series(name)).isna().any():
                raise ValueError(f"{name} has no value in row {times.isna().idxmax()}")
            return pd.Index(times.to_numpy(), name=name), [j]
    return None, []


def _newest_first(rows: pd.Series) -> bool:
    """Which way the dates run. They must all run that way, and none may repeat."""
    index, name = rows.index, rows.index.name
    if index.has_duplicates:
        label = index[index.duplicated()][0]
        raise ValueError(
            f"{name} has {show(label)} twice, "
            f"in rows {rows[label].iloc[0]} and {rows[label].iloc[1]}"
        )
    rising = np.array([a < b for a, b in itertools.pairwise(index)], dtype=bool)
    backward = 2 * rising.sum() < len(rising)
    if (odd := rising == backward).any():
        i = int(odd.argmax()) + 1
        raise ValueError(
            f"{name} has {show(index[i])} in row {rows.iloc[i]}, "
            f"after {show(index[i - 1])}; sort the rows"
        )
    return bool(backward)
