"""From a table's ragged columns to one unbroken sample."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from botorch_boop.cli.names import show
from botorch_boop.cli.tables.dates import span
from botorch_boop.cli.tables.table import Table


def every_period(series: pd.Series) -> pd.Series:
    """With NaN for a period that has no row, so that a difference does not jump over it."""
    if not isinstance(index := series.index, pd.PeriodIndex):
        return series
    return series.reindex(pd.period_range(index[0], index[-1], name=index.name))


def between(index: pd.Index, start: str | None, end: str | None) -> np.ndarray:
    """Which dates lie from `start` to `end`, both included. Without dates, these are numbers."""
    keep = np.ones(len(index), dtype=bool)
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        try:
            return (index >= float(start or "-inf")) & (index <= float(end or "inf"))
        except ValueError:
            raise ValueError(
                f"the data have no dates, so {start or end} cannot be placed"
            ) from None
    moments = index.start_time if isinstance(index, pd.PeriodIndex) else index
    if start is not None:
        keep &= (index.end_time if isinstance(index, pd.PeriodIndex) else index) >= span(
            start
        ).start_time
    if end is not None:
        keep &= moments <= span(end).end_time
    return keep


def complete_sample(
    table: Table,
    series: Mapping[str, pd.Series],
    start: str | None,
    end: str | None,
    differenced: bool = False,
    gaps: bool = False,
) -> pd.DataFrame:
    """The rows from the first to the last that every series has. A gap between is an error.

    If `gaps` are allowed they stay, and so does a ragged edge of up to a year or four rows.
    """
    frame = pd.DataFrame(series)
    frame = frame[between(frame.index, start, end)]
    for name in frame.columns[frame.isna().all()]:
        raise ValueError(f"{name} has no value in the sample")
    starts, ends = frame.apply(pd.Series.first_valid_index), frame.apply(pd.Series.last_valid_index)
    if starts.max() > ends.min():
        raise ValueError(f"{ends.idxmin()} ends before {starts.idxmax()} starts")
    edge = len(frame.loc[ends.min() : ends.max()]) - 1
    last = ends.max() if gaps and edge <= max(4, periods_a_year(frame.index) or 0) else ends.min()
    sample = frame.loc[starts.max() : last]
    for gap in [] if gaps else sample.index[sample.isna().any(axis=1)]:
        advice = "or leave it out with --start or --end"
        if gap not in table.rows.index:
            raise ValueError(
                f"{table.rows.index.name} has no row for {show(gap)}; add it, {advice}"
            )
        name = sample.loc[gap].isna().idxmax()
        raise ValueError(f"{name} has no value for {table.where(gap)}; fill it in, {advice}")
    if isinstance(sample.index, pd.DatetimeIndex) and len(sample) > 2:
        steps = sample.index[1:] - sample.index[:-1]
        if steps.median() > pd.Timedelta(days=5) and steps.max() > 1.7 * steps.median():
            place = table.where(sample.index[steps.argmax() + 1])
            raise ValueError(f"{sample.index.name} has a gap before {place}; add the missing rows")
    # A difference always costs the first row, which is no news.
    if starts.max() > frame.index[min(int(differenced), len(frame) - 1)]:
        table.notes.append(
            f"the sample starts at {table.where(starts.max())}, where {starts.idxmax()} does"
        )
    if last != frame.index[-1]:
        table.notes.append(
            f"the sample ends at {table.where(last)}, where {(ends == last).idxmax()} does"
        )
    return sample


def periods_a_year(index: pd.Index) -> int | None:
    return (
        {"M": 12, "Q": 4, "Y": 1}[index.freqstr[0]] if isinstance(index, pd.PeriodIndex) else None
    )
