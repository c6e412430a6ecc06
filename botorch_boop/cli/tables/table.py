"""A table in time order, whose columns become numbers when they are asked for."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_boop.cli.names import matching, nearest, show
from botorch_boop.cli.tables import clock, numbers, shape
from botorch_boop.cli.tables.cells import read_cells
from botorch_boop.cli.tables.dates import FREQUENCIES, days_apart
from botorch_boop.cli.tables.locate import locate


@dataclass
class Table:
    """Columns of cells, oldest first.

    Attributes:
        cells: A column for each series. The index is periods, timestamps or the numbers of a column
            of times; with none of those, it is the row numbers, and has no name.
        places: Where each date stands in the file, as in "row 6", or "" if in many rows.
        notes: What was read, assumed or left out, for the user to see.
        times: The numbers of a column named t or time, even if they were read as dates.
    """

    cells: pd.DataFrame
    places: pd.Series
    notes: list[str] = field(default_factory=list)
    delimiter: str = ""
    decimal: str | None = None
    times: pd.Series | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Table:
        places = pd.Series([f"row {i + 2}" for i in range(len(frame))], frame.index)
        return cls(frame.astype(float), places)

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that hold mostly numbers. A slip in one is an error when it is read."""
        return [name for name, cells in self.cells.items() if numbers.mostly_numbers(cells)]

    def has(self, name: str) -> bool:
        return bool(matching(name, self.cells))

    def series(self, name: str) -> pd.Series:
        """A column's numbers, with NaN where they are missing."""
        if not (found := matching(name, self.cells)):
            raise ValueError(f"there is no column {name}{nearest(name, self.cells)}")
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name}; rename all but one")
        name, places = found[0], [place or show(label) for label, place in self.places.items()]
        cells, others = self.cells[name].set_axis(places), self.cells.iloc[-100:].to_numpy().flat
        mark = self.decimal or numbers.decimal_mark(cells, others, self.delimiter, self.notes)
        values = [math.nan if numbers.is_missing(c) else numbers.parse(c, mark) for c in cells]
        for place, cell in cells[[value is None for value in values]].items():
            raise ValueError(
                f"{name} has {cell!r} in {place}, which is not a number like the others"
            )
        if any("%" in str(cell) for cell in cells):
            self.notes.append(f"{name} is read in per cent: 5% is 5")
        for cell in [cell for cell in cells if numbers.FLAG.search(str(cell))][-1:]:
            self.notes.append(f"flags in {name}, as on {cell}, are ignored")
        for code in {-99.99, -999.0, -999.99, -9999.0} & set(values):
            self.notes.append(
                f"boop: warning: {name} has {code:g}; if that means missing, blank it"
            )
        return pd.Series(values, self.cells.index, dtype=float, name=name)

    def where(self, label: Any) -> str:
        """A date and its row, for a message."""
        place = self.places.get(label)
        return (
            place if self.places.index.name is None else show(label) + f" ({place})" * bool(place)
        )


def read_table(
    path: str | Path,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    order: str | None = None,
) -> Table:
    """Read a file. The keywords settle what the file itself leaves open."""
    notes: list[str] = []
    left_out: list[str] = []
    grid, delimiter, source = read_cells(Path(path), sheet, notes)
    across = shape.turned(grid, left_out)
    body = shape.unfolded(locate(grid if across is None else across, delimiter, left_out, notes))
    raw = Table(body, body.index.to_series(), notes, delimiter, decimal)
    when, used = (None, []) if order == "none" else clock.find_dates(body, order)
    if when is None and (counter := clock.find_counter(body)) is not None:
        if (times := raw.series(body.columns[counter])).hasnans:
            raise ValueError(f"{times.name} has no value in {times.isna().idxmax()}")
        when, used = pd.DataFrame({"moment": times, "grain": ""}), [counter]
    unnamed = [j for j, name in enumerate(body) if not name and j not in used]
    left_out += [f"column {j + 1} (no name)" for j in unnamed if any(body.iloc[:, j])]
    cells = body.iloc[:, [j for j in range(body.shape[1]) if j not in used + unnamed]]
    if when is None:
        rows = pd.Index([int(place.split()[1]) for place in body.index])
        table = Table(cells.set_axis(rows), raw.places.set_axis(rows), notes, delimiter, decimal)
        how = f"{len(rows)} rows with no dates, so the first is taken to be the oldest"
    else:
        name = body.columns[used[0]] or "the date column"
        cells, places, long = shape.arranged(cells, when, name, left_out, notes)
        table = Table(cells, places, notes, delimiter, decimal)
        if name.lower() in ("t", "time") and name in raw.numeric:
            table.times = raw.series(name).drop_duplicates().sort_values().set_axis(cells.index)
        form = "a row for each series and date" if long else "a column for each series"
        how = f"{form if across is None else 'dates across'}; by {name}, {_span(cells.index)}"
    listed = ", ".join(left_out[:12]) + f" and {len(left_out) - 12} more" * (len(left_out) > 12)
    notes[:0] = [f"read {Path(path).name}{source}: {how}", *[f"left out {listed}"] * bool(listed)]
    return table


def _span(index: pd.Index) -> str:
    pace = f"{len(index)} rows"
    if isinstance(index, pd.PeriodIndex):
        pace = next(word for word, code in FREQUENCIES.items() if code == index.freqstr[0])
    elif isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        days = days_apart(index)
        pace = {1.0: "daily", 7.0: "weekly"}.get(days, f"every {days:.3g} days")
    return f"{pace} from {show(index[0])} to {show(index[-1])}"
