"""From a table's ragged columns to one unbroken sample."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from botorch_boop.tables.dates import FREQUENCIES, MONTHS, days_apart, months_a_row, span
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import is_missing
from botorch_boop.tables.table import Table


def averaged(table: Table, frequency: str) -> Table:
    """Each series' mean over each period that it covers, and a dummy's maximum."""
    index, code = table.cells.index, FREQUENCIES[frequency]
    own = months_a_row(index)
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) or own > MONTHS[code]:
        raise ValueError(f"--frequency {frequency} needs dates that are at least {frequency}")
    periods, means, partial = index.asfreq(code) if own else index.to_period(code), {}, {}
    for name in table.numeric:
        groups = (values := table.series(name)).groupby(periods)
        counts = groups.count()
        usual = counts[counts > 0].median()  # Holidays and weeks make the count of days vary.
        whole = groups.mean().where(counts >= (usual if own else 0.8 * usual))
        means[name] = groups.max() if is_dummy(values) else whole
        is_lost = values.notna().to_numpy() & means[name].isna()[periods].to_numpy()
        partial[name] = pd.Series(index[is_lost], periods[is_lost])
    frame = pd.DataFrame(means)
    table.notes.append(f"the series are {frequency} means; a period with values missing has none")
    cells = frame.astype(object).where(frame.notna(), "")
    return Table(cells, pd.Series("", frame.index), table.notes, partial=partial)


def warn_of_partial(table: Table, names: Iterable[str], start: object, end: str | None) -> None:
    """Name the cells, from the period `start` on, that `averaged` could not use."""
    lost = {name: table.partial[name] for name in names if name in table.partial}
    lost = {k: v[(v.index >= start) & between(v.index, None, end)] for k, v in lost.items()}
    if cells := _cells({name: pd.Index(dates) for name, dates in lost.items()}):
        table.notes.append(
            f"boop: warning: {cells} are not used, since their periods are not whole; to use what "
            "they tell you of a period, give it as a --condition"
        )


def _cells(dates: Mapping[str, pd.Index]) -> str:
    def listed(labels: pd.Index) -> str:
        if len(labels) <= 4:
            return ", ".join(map(show, labels))
        return f"{len(labels)} rows from {show(labels[0])} to {show(labels[-1])}"

    parts = [f"{name} in {listed(labels)}" for name, labels in dates.items() if len(labels)]
    return f"the values of {'; '.join(parts)}" if parts else ""


def is_dummy(values: pd.Series) -> bool:
    return bool(values.dropna().isin([0, 1]).all())


def every_period(series: pd.Series) -> pd.Series:
    """With NaN for a period that has no row, so that a difference does not jump over it."""
    index, given = series.index, series.dropna().index
    dated = isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) and len(given) > 2
    if dated and (days := days_apart(given)) > max(5, 2.5 * days_apart(index)):
        frequency = "monthly" if days < 45 else "quarterly" if days < 135 else "yearly"
        raise ValueError(
            f"the file has mixed frequencies: {series.name} has a value every {days:.0f} days, "
            f"and the rows are closer; pass --frequency {frequency} to average the others"
        )
    if not isinstance(index, pd.PeriodIndex):
        return series
    return series.reindex(pd.period_range(index[0], index[-1], name=index.name))


def without_holidays(table: Table, series: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """Daily series, less the days on which all are blank. Any other blank stays as a gap."""
    frame = pd.DataFrame(series)
    index, given = frame.index, frame.dropna(how="all").index
    if not isinstance(index, pd.DatetimeIndex) or len(given) < 3 or days_apart(given) != 1:
        return dict(series)
    closed = index[(index > given[0]) & (index < given[-1])].difference(given)
    if len(closed):
        days = show(closed[0]) if len(closed) == 1 else f"{len(closed)} days"
        blank = f"{next(iter(series))} is" if len(series) == 1 else "every series in the model is"
        table.notes.append(
            f"{blank} blank on {days}; such a day is taken as a holiday, and the change across it "
            "as one step"
        )
        _warn_of_trade(table, closed)
    return {name: values.drop(closed) for name, values in series.items()}


def _warn_of_trade(table: Table, holidays: pd.Index) -> None:
    """The file's other series may show that a day was no holiday, or not in every market."""
    for name, cells in table.cells.items():
        traded = holidays[~cells.loc[holidays].map(is_missing).to_numpy(bool)]
        if len(traded) and name in table.numeric and cells.nunique() > 2:  # Not a dummy.
            table.notes.append(
                f"boop: warning: {name} has a value on {show(traded[0])}, which is taken as a "
                "holiday; if it was none, fill in the blank, or two days' change counts as one's"
            )
            return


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
    edge, monthly = len(frame.loc[ends.min() : ends.max()]) - 1, months_a_row(frame.index) == 1
    last = ends.max() if gaps and edge <= (12 if monthly else 4) else ends.min()
    sample = frame.loc[starts.max() : last]
    for gap in [] if gaps else sample.index[sample.isna().any(axis=1)]:
        advice = "or leave it out with --start or --end"
        if gap not in table.places.index:
            raise ValueError(
                f"{table.places.index.name} has no row for {show(gap)}; add it, {advice}"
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
    later = frame[frame.index > last]
    if gaps and (cells := _cells({name: each.dropna().index for name, each in later.items()})):
        table.notes.append(
            f"boop: warning: {cells} are not used, since {ends.idxmin()} ends too long before. If "
            "they are a path, give it as a --condition; if not, drop that series, or pass --end"
        )
    return sample


def from_complete_rows(data: pd.DataFrame, lags: int, table: Table) -> pd.DataFrame:
    """The likelihood conditions on the first rows, so those can have no gap."""
    starts = data.notna().all(axis=1).rolling(lags).min().to_numpy() == 1
    if starts.any() and (first := int(starts.argmax()) - lags + 1):
        data = data.iloc[first:]
        table.notes.append(f"the sample starts at {table.where(data.index[0])}, after a gap")
    for name in data.columns[data.isna().any()]:
        dates = [show(label) for label in data.index[data[name].isna()]]
        listed = ", ".join(dates) if len(dates) <= 4 else f"{len(dates)} periods from {dates[0]} on"
        table.notes.append(f"{name} is missing, and so is an unknown, in {listed}")
    return data
