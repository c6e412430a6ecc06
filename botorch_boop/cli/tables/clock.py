"""Finding the column that says when each row is."""

from __future__ import annotations

import itertools
import re

import pandas as pd

from botorch_boop.cli.tables.dates import from_numbers, is_date, periods, read_dates
from botorch_boop.cli.tables.numbers import is_missing, mostly_numbers

_YEAR = re.compile(r"year|yr|yyyy|år|jahr|année|año", re.I)
_PART = re.compile(r"quarter|qtr|kvartal|month|månad|monat|period", re.I)
DATE_NAME = re.compile(
    rf"^(?:(?:sas|[qm]|\w+[_ ])?dates?|datum|fecha|day|(?:time[_ ])?period|time|{_YEAR.pattern}"
    rf"|{_PART.pattern})$",
    re.I,
)
_COUNTER = re.compile(rf"{DATE_NAME.pattern}|t|obs|index", re.I)
# Stata counts periods from 1960.
_STATA = {"Q": ("qdate", "yq", "tq", "dateq"), "M": ("mdate", "ym", "tm", "datem")}


def find_dates(body: pd.DataFrame, order: str | None) -> tuple[pd.DataFrame | None, list[int]]:
    """The rows' dates as `read_dates` gives them, and the columns used up, the dates' own first."""
    columns = [cells.rename(name or "the date column") for name, cells in body.items()]
    parts = [j for j, name in enumerate(body) if DATE_NAME.search(name)]
    found = [j for j, c in enumerate(columns) if 2 * sum(map(is_date, _some(c))) > len(_some(c))]
    if found:  # Times of release repeat. Any other dates must agree.
        most = max(columns[j].nunique() for j in found)
        j, *others = (j for j in found if 2 * columns[j].nunique() > most)
        when = read_dates(columns[j], order)
        for other in (columns[k] for k in others):
            if not _periods(when).equals(_periods(read_dates(other, order))):
                raise ValueError(
                    f"{columns[j].name} and {other.name} hold different dates; keep one"
                )
        return when, [j, *found, *(k for k in parts if columns[k].name.lower() != "time")]
    named = {str(columns[j].name).lower(): columns[j].map(_plain) for j in parts}
    year, part = (next(filter(each.fullmatch, named), "") for each in (_YEAR, _PART))
    if year and part:
        letter = "q" if part[0] in "qk" or set(named[part]) == set("1234") else "m"
        joined = under_years(named[year], named[part].str.replace(r"^(?=\d)", letter, regex=True))
        joined += "d" + named["day"].str.zfill(2) if "day" in named else ""
        return read_dates(joined, order), parts
    for j, (left, right) in enumerate(itertools.pairwise(columns)):
        if under_years(left.iloc[:9], right.iloc[:9]).map(is_date).all():
            return read_dates(under_years(left, right), order), [j, j + 1]
    for j in sorted(range(len(columns)), key=lambda j: j not in parts):
        if (numbered := as_dates(columns[j], named=j in parts)) is not None:
            return numbered, [j]
    for cells in filter(_may_be_dates, columns):
        raise ValueError(
            f"{cells.name} may hold dates, but {cells.iloc[-1]!r} is in no form known here; write "
            "them as 1990Q1 or 1990-03-31, or pass --dates none if the oldest row is first"
        )
    return None, []


def under_years(years: pd.Series, parts: pd.Series) -> pd.Series:
    """Quarters or months with their years, which may be given once each. M13 is a whole year."""
    joined = years.where(years != "").ffill().map(_plain) + " " + parts.map(_plain)
    return joined.str.removesuffix(" M13").rename("the date")


def find_counter(body: pd.DataFrame) -> int | None:
    """A column of plain numbers that is named as the rows' times."""
    names = enumerate(body.items())
    return next((j for j, (k, c) in names if _COUNTER.fullmatch(k) and mostly_numbers(c)), None)


def as_dates(cells: pd.Series, named: bool = False) -> pd.DataFrame | None:
    """Numbers such as 202103 are dates if they are `named` so, or if they run as dates do."""
    name, typed = str(cells.name).lower(), cells.map(_plain)
    for code in (code for code in _STATA if name in _STATA[code]):
        if typed.str.fullmatch(r"-?\d{1,3}").all():
            typed = typed.map(lambda count, code=code: str(pd.Period("1960", code) + int(count)))
            return read_dates(typed, None)
    if 2 * _some(typed).str.match(r"[1-7]\d{3}").sum() <= len(_some(typed)):
        return None
    named = named and name != "time"  # That may be a diffusion's own clock.
    try:
        when = read_dates(from_numbers(typed, named).rename(cells.name), None)
    except ValueError:
        if named:
            raise
        return None
    steps = when["moment"].drop_duplicates().diff().dropna().dt.days
    runs = len(steps) > 2 and abs(steps.median()) <= 366 and (steps > 0).nunique() == 1
    return when if named or (runs and when["moment"].dt.year.between(1600, 2200).all()) else None


def _may_be_dates(cells: pd.Series) -> bool:
    """Text that changes from row to row and has figures, other than labels such as obs12."""
    text = _some(cells[~cells.map(is_missing)].map(_plain))
    if text.nunique() < max(3, len(text) / 12) or mostly_numbers(cells):
        return False
    label = text.str.replace(r"(?<!\d)\d{1,3}$", "", regex=True).nunique() == 1
    return bool(
        DATE_NAME.search(str(cells.name)) or (not label and text.str.contains(r"\d\d").mean() > 0.8)
    )


def _periods(when: pd.DataFrame) -> pd.Index:
    return periods(pd.DatetimeIndex(when["moment"]))


def _some(cells: pd.Series) -> pd.Series:
    return cells.iloc[:: len(cells) // 100 + 1]


def _plain(cell: object) -> str:
    return str(cell).removesuffix(".0")
