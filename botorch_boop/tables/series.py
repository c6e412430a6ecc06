"""From a table to one series, and the time between its observations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from botorch_boop.tables.dates import months_a_row
from botorch_boop.tables.sample import complete_sample, every_period, without_holidays
from botorch_boop.tables.table import Table

_TRADING_DAY = 1 / 252


def timed_series(
    table: Table,
    column: str | None = None,
    start: str | None = None,
    end: str | None = None,
    dt: float | None = None,
    positive: str | None = None,
) -> tuple[pd.Series, np.ndarray]:
    """The observations and their times. `positive` names a model that needs values above zero."""
    column = column or next(filter(table.has, ["Adj Close", "Close", "Close/Last"]), None)
    if column is None and len(table.numeric) != 1:
        raise ValueError(
            f"choose a series with --column: {', '.join(table.numeric) or 'none is numeric'}"
        )
    values = every_period(table.series(column or table.numeric[0]))
    traded = without_holidays(table, {str(values.name): values})
    series = complete_sample(table, traded, start, end).iloc[:, 0]
    for label, value in series[bool(positive) & (series <= 0)].items():
        raise ValueError(
            f"{series.name} is {value:g} at {table.where(label)}, but {positive} is always positive"
        )
    # Later messages name an observation by its label alone.
    places = pd.Index([table.where(label) for label in series.index], name="place")
    return series.set_axis(places), _times(series.index, dt, table)


def _times(index: pd.Index, dt: float | None, table: Table) -> np.ndarray:
    notes = table.notes
    if dt is None and table.times is not None:
        notes.append(f"the times are those of the column {index.name}")
        return table.times.loc[index].to_numpy()
    usual = months_a_row(index) / 12 or _TRADING_DAY
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        days = np.diff(index.to_numpy()) / np.timedelta64(1, "D")
        usual = np.median(days) / 365.25 if np.median(days) > 3 else _TRADING_DAY
        if dt is None and np.median(days) < 0.9:
            raise ValueError("the rows are less than a day apart; pass their spacing as --dt")
        if (
            dt is None
            and usual == _TRADING_DAY
            and (index.day_of_week.value_counts() > len(index) / 14).sum() == 7
        ):
            usual = 1 / 365
            notes.append("there are values on all seven days of the week, so a step is 1/365")
        if days.max() > max(10, 3 * np.median(days)):
            notes.append(
                f"boop: warning: {index[days.argmax() + 1]:%Y-%m-%d} comes {days.max():.0f} days "
                "after the row before, but counts as one step"
            )
    return (dt or usual) * np.arange(len(index))
