"""The dates of a sample: which are absent, and which come next."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12}
# Days. No month is shorter, even from one of its working days to the next month's.
_SHORTEST_MONTH = 25
# Rows that are more than the first number of days apart are evenly spaced, and a step of the
# second number of times the usual one has left a row out. Closer rows may skip holidays.
_DAILY, _GAP = 5, 1.7
# Days. No market closes for longer.
_LONGEST_HOLIDAY = 14


def months_a_row(index: pd.Index) -> int | None:
    """1, 3 or 12 for monthly, quarterly or yearly dates, whatever their days of the month."""
    if isinstance(index, pd.PeriodIndex):
        return _MONTHS.get(index.freqstr[0])
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return None
    steps = np.diff(_month_numbers(index))
    if (index[1:] - index[:-1]).days.min() < _SHORTEST_MONTH or steps.min() < 1:
        return None
    step = int(np.gcd.reduce(steps))
    return step if step in (1, 3, 6, 12) else None


def periods_a_year(index: pd.Index) -> int | None:
    return None if (months := months_a_row(index)) is None else 12 // months


def every_period(index: pd.Index) -> pd.Index:
    """The same dates, with any absent months, quarters or years between them."""
    if index.empty or (months := months_a_row(index)) is None:
        _require_no_gap(index)
        return index
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[0], index[-1], name=index.name)
    have = _month_numbers(index)
    absent = np.setdiff1d(np.arange(have[0], have[-1], months), have)
    return index.union(_in_months(absent, index)).rename(index.name) if len(absent) else index


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """The labels that follow ``index``; or 1, 2, ... steps ahead, if it has no pattern."""
    steps = np.arange(1, horizon + 1)
    if isinstance(index, pd.PeriodIndex):
        if index.freqstr == "D":
            return future_index(index.to_timestamp(), horizon).to_period("D")
        return pd.period_range(index[-1] + 1, periods=horizon)
    if isinstance(index, pd.DatetimeIndex):
        if (months := months_a_row(index)) is not None:
            return _in_months(_month_numbers(index)[-1] + months * steps, index)
        step = (index[1:] - index[:-1]).median()
        if step.days == 1 and len(week := set(index.day_of_week)) < 7:
            # Not every working week is from Monday to Friday.
            week = set(range(5)) if max(week) < 5 else week
            mask = "".join(str(int(day in week)) for day in range(7))
            days = pd.offsets.CustomBusinessDay(weekmask=mask)
            return pd.DatetimeIndex([index[-1] + days * int(k) for k in steps])
        whole_days = step.days > 0 and (index == index.normalize()).all()
        step = pd.DateOffset(days=step.days) if whole_days else step
        return pd.DatetimeIndex([index[-1] + step * int(k) for k in steps])
    if pd.api.types.is_numeric_dtype(index):
        return pd.Index(index[-1] + steps * np.median(np.diff(index)).astype(index.dtype))
    return pd.Index(steps)


def place(label: object, index: pd.Index) -> int | None:
    """The row of ``index`` that a date falls in, whichever way the date is written."""
    # Its own labels come first, since a fiscal 2010Q1 is not the calendar's.
    if len(own := np.flatnonzero(index.map(str) == str(label))):
        return int(own[0])
    if not is_dated(index):
        return next((i for i, each in enumerate(index) if each == label), None)
    try:
        period = label if isinstance(label, pd.Period) else pd.Period(str(label))
    except ValueError:
        return None
    moments, spans = _moments(index), _spans(index, index)
    if months_a_row(index) is not None:
        hits = (spans.start_time <= period.start_time) & (period.end_time <= spans.end_time)
    else:
        hits = (moments >= period.start_time) & (moments <= period.end_time)
    return int(hits.argmax()) if hits.sum() == 1 else None


def rows_at(index: pd.Index, dates: pd.Index) -> np.ndarray:
    """The row of ``dates`` that falls in each period of ``index``; −1 where there is not one."""
    have, wanted = _spans(dates, index), _spans(index, index)
    return have.get_indexer(wanted) if have.is_unique else np.full(len(index), -1)


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)


def hidden_jump(index: pd.Index) -> str | None:
    """The first label that does not follow the one before, where no row can be put between.

    That is in daily data, and among dates that are written as text or as whole years.
    """
    if not is_dated(index):
        labels = [str(label) for label in index]
        pattern = r"(1[7-9]|2[01])\d\d(-?Q[1-4]|[-/]\d\d?([-/]\d\d?)?)?"
        if not all(re.fullmatch(pattern, label) for label in labels):
            return None
        try:
            moments = pd.DatetimeIndex([pd.Period(label).start_time for label in labels])
        except ValueError:
            return None
    else:
        moments = _moments(index)
    if len(index) < 3:
        return None
    steps = ((moments[1:] - moments[:-1]) / pd.Timedelta(days=1)).to_numpy()
    usual = np.median(steps)
    jumps = (steps <= 0) | (steps > (_GAP * usual if usual > _DAILY else _LONGEST_HOLIDAY))
    return str(index[jumps.argmax() + 1]).removesuffix(" 00:00:00") if jumps.any() else None


def _moments(index: pd.Index) -> pd.DatetimeIndex:
    return index.start_time if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)


def _spans(dates: pd.Index, like: pd.Index) -> pd.Index:
    """The dates as periods of the kind that the rows of ``like`` stand for, if they do."""
    if isinstance(like, pd.PeriodIndex):
        return _moments(dates).to_period(like.freq)
    if (months := months_a_row(like)) is None:
        return _moments(dates)
    return _moments(dates).to_period({3: "Q", 12: "Y"}.get(months, "M"))


def _month_numbers(index: pd.DatetimeIndex) -> np.ndarray:
    return (12 * index.year + index.month - 1).to_numpy()


def _in_months(months: np.ndarray, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Dates in these months, on the day that those of ``like`` have."""
    firsts = pd.DatetimeIndex([pd.Timestamp(m // 12, m % 12 + 1, 1) for m in months.tolist()])
    days = like.tz_localize(None).normalize()
    ends = pd.offsets.MonthEnd(0), pd.offsets.BMonthEnd(0), pd.offsets.BMonthBegin(0)
    if rule := next((each for each in ends if all(map(each.is_on_offset, days))), None):
        dates = firsts + rule
    else:
        day = np.minimum(np.bincount(like.day).argmax(), firsts.days_in_month)
        dates = firsts + pd.to_timedelta(day - 1, "D")
    return (dates + (like[-1].tz_localize(None) - days[-1])).tz_localize(like.tz)


def _require_no_gap(index: pd.Index) -> None:
    if is_dated(index) and len(index) > 2:
        moments = _moments(index)
        steps = (moments[1:] - moments[:-1]).days
        if np.median(steps) > _DAILY and steps.max() > _GAP * np.median(steps):
            after = str(index[steps.argmax() + 1]).removesuffix(" 00:00:00")
            raise ValueError(f"the dates have a gap before {after}; add the missing rows, as NaN")
