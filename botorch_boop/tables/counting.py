"""Columns of numbers that are no data: they count as a calendar does, or never change."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from botorch_boop.tables.dates import from_numbers, is_year, read_dates
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import is_missing, mostly_numbers, rough_values

# Fewer rows than this show no pattern.
FEWEST = 5
COUNTER = "a counter"
QUARTERLY_MONTHS = [set(range(first, 13, 3)) for first in (1, 2, 3)]
# Stata counts periods from 1960.
_STATA = {"Q": ("qdate", "yq", "tq", "dateq"), "M": ("mdate", "ym", "tm", "datem")}
# The days from one date to the next in monthly, quarterly and yearly data, give or take a weekend.
_LONG_STEPS = ((26, 34), (87, 95), (362, 369))


class Steps(NamedTuple):
    """The usual steps in a table with a row for each year.

    They go `along` a row, `down` a column, and `onward` from a row's end to the next year's start.
    """

    along: float
    down: float
    onward: float

    @classmethod
    def of(cls, values: np.ndarray) -> Steps:
        def usual(steps: np.ndarray) -> float:
            return float(pd.Series(abs(steps).ravel()).dropna().median())

        ends = values[1:, 0] - values[:-1, -1], values[:-1, 0] - values[1:, -1]  # In either order.
        return cls(usual(np.diff(values)), usual(np.diff(values, axis=0)), min(map(usual, ends)))

    @property
    def run_on(self) -> bool:
        """As one series does, which moves less in a part of a year than in the whole."""
        return max(self.along, self.onward) < 0.75 * self.down

    @property
    def stand_apart(self) -> bool:
        """As series do that each have a level of their own."""
        return self.along > 3 * self.down


def as_dates(cells: pd.Series, named: bool = False) -> pd.DataFrame | None:
    """Numbers such as 202103 are dates if they are `named` so, or if they run as dates do."""
    name, typed = str(cells.name).lower(), cells.map(show)
    for code in (code for code in _STATA if name in _STATA[code]):
        if typed.str.fullmatch(r"-?\d{1,3}").all():
            typed = typed.map(lambda count, code=code: str(pd.Period("1960", code) + int(count)))
            return read_dates(typed, None)
    named = named and name != "time"  # That may be a diffusion's own clock.
    refusal = None
    if 2 * typed.str.match(r"[1-7]\d{3}").sum() > len(typed):
        try:
            when = read_dates(from_numbers(typed, named).rename(cells.name), None)
            if named or _runs(when):
                return when
        except ValueError as error:
            years = rough_values(cells[cells.map(is_year).to_numpy(bool)])
            refusal = error if named or is_evenly_spaced(years) else None
    for text in _other_readings(rough_values(cells)):
        try:
            when = read_dates(text.rename(cells.name), None)
        except ValueError:
            continue
        if _runs(when) and (named or name == "timestamp" or _is_regular(when)):
            return when
    if refusal:
        raise refusal
    return None


def is_constant(cells: pd.Series) -> bool:
    given = cells[~cells.map(is_missing).to_numpy(bool)]
    return len(cells) >= FEWEST and given.nunique() == 1


def is_evenly_spaced(values: pd.Series) -> bool:
    steps = np.diff(values.to_numpy())
    if len(values) < FEWEST or not (usual := np.median(steps)):
        return False
    # A step such as 1 / 252 is rounded, and so differs a little from row to row.
    line = values.iloc[0] + np.arange(len(values)) * steps.mean()
    return bool((abs(values - line) < 0.02 * abs(usual)).all())


def keeps_a_pace(values: pd.Series) -> bool:
    """Whether most steps are the same, as in any code for dates, such as 15.01 or 300121."""
    steps = np.diff(values.to_numpy())
    if len(steps) < FEWEST or values.hasnans or not (usual := np.median(steps)):
        return False
    return bool(np.isclose(steps, usual, rtol=0.04, atol=0).mean() > 0.6)


def cycle(values: pd.Series) -> int | None:
    """4 or 12, if the numbers run through that many over and over, upwards or downwards."""
    if set(values) in QUARTERLY_MONTHS:
        values = (values + 2) // 3
    steps = np.diff(values.to_numpy())
    steps = steps[steps != 0]
    for n in (4, 12):
        complete = len(steps) >= n and set(values) == set(range(1, n + 1))
        if complete and max((steps % n == 1).mean(), (steps % n == n - 1).mean()) > 0.8:
            return n
    return None


def counts_with_gaps(values: pd.Series) -> bool:
    """Whether whole numbers all run one way, mostly by one step, as years or codes of dates do."""
    steps = np.diff(values.to_numpy())
    if len(values) < 2 * FEWEST or (values % 1 != 0).any() or set(values) == {0, 1}:
        return False
    one_way = (steps >= 0).all() or (steps <= 0).all()
    sizes, counts = np.unique(steps[steps != 0], return_counts=True)
    if not one_way or counts.sum() < 2:
        return False
    if (steps == 0).any():  # Years repeat for each of their parts, and all equally often.
        repeats = values.value_counts()
        return len(sizes) == 1 and (repeats == repeats.max()).sum() >= len(repeats) - 2
    return bool(counts.max() > 0.7 * len(steps))


def may_be_ids(values: pd.Series) -> bool:
    """Whether whole numbers never repeat, fill their range evenly, and owe nothing to the last."""
    values = values.dropna()
    if len(values) < 4 * FEWEST or not values.is_unique or ((values % 1 != 0) | (values < 0)).any():
        return False
    # Each bound is one that numbers drawn at random seldom pass.
    chance, shares = len(values) ** -0.5, (values - values.min()) / (values.max() - values.min())
    even = (shares - values.rank(pct=True)).abs().max() < 2 * chance
    return bool(even and abs(values.rank().autocorr()) < min(3.5 * chance, 0.5))


def what_it_counts(cells: pd.Series) -> str | None:
    """Why a column of numbers is no series, if there is a reason."""
    if not mostly_numbers(cells):
        return None
    if is_constant(cells):
        return "constant"
    if (values := rough_values(cells)).hasnans:
        return None
    years = all(map(is_year, cells))
    # Rows keep their numbers when others are left out, so these rise by one, but for some gaps.
    numbers = values.is_unique and values.diff().dropna().abs().median() == 1
    if (
        is_evenly_spaced(values)
        or cycle(values)
        or ((years or numbers) and counts_with_gaps(values))
    ):
        return COUNTER
    rebased = years and values.min() > 1900 and values.diff().ne(0).sum() <= len(values) / FEWEST
    return "years" if rebased else None


def _other_readings(values: pd.Series) -> Iterator[pd.Series]:
    """The numbers as dates, in each further way that their size allows."""
    if values.hasnans or values.empty:
        return
    if values.between(1.16, 12.22).all() and values.floordiv(1).nunique() >= 4:
        yield values.map("{:.4f}".format).str.replace(".", "/")  # 12.2013
    if (values % 1 == 0).all() and (values % 10_000).between(1600, 2200).all():
        for size, form in ((6, r"\1/\3"), (8, r"\1.\2.\3"), (8, r"\2.\1.\3")):  # 122013, 31122013
            text = values.map(f"{{:0{size}.0f}}".format)
            yield text.str.replace(rf"^(\d\d)(\d{{{size - 6}}})(\d{{4}})$", form, regex=True)
    if values.between(1e4, 7e4).all() and (values % 1 == 0).all() and not _is_row_number(values):
        yield from_numbers(values, named=True).astype(str)
    for unit in (1, 1e3, 1e6, 1e9):  # Seconds since 1970, and their thousandths.
        if (seconds := values / unit).abs().max() < 5e9 and seconds.max() > 1e8:
            moments = pd.to_datetime(seconds, unit="s")
            # Midnight east of Greenwich is the evening before.
            if (moments.dt.round("D").dt.day == 1).all():
                moments = moments.dt.round("D")
            yield moments.dt.strftime("%Y-%m-%d %H:%M:%S.%f")


def _is_row_number(values: pd.Series) -> bool:
    """Excel's days show a calendar by their weeks or months. Steps of one need not be days."""
    steps = set(values.diff().dropna().abs())
    return len(steps) == 1 and steps != {7}


def _runs(when: pd.DataFrame) -> bool:
    steps = when["moment"].drop_duplicates().diff().dropna().dt.total_seconds() / 86_400
    one_way = len(steps) > 2 and abs(steps.median()) <= 366 and (steps > 0).nunique() == 1
    return bool(one_way and when["moment"].dt.year.between(1600, 2200).all())


def _is_regular(when: pd.DataFrame) -> bool:
    """A population or a debt also only grows, but not by whole days or months."""
    moments = when["moment"].drop_duplicates()
    days = moments.diff().dropna().abs().dt.total_seconds() / 86_400
    even = days.value_counts().max() > len(days) / 2 and (moments.dt.second == 0).all()
    even = even and not (days.median() == 1 and days.max() > 14)  # No holiday is so long.
    return bool(even or any(days.between(*step).mean() > 0.9 for step in _LONG_STEPS))
