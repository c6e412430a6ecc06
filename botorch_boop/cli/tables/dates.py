"""Dates as they are typed, and the regular periods that they stand for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from botorch_boop.cli.tables.cells import Cell

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR, _ANY_YEAR, _NAME = r"(?P<y>[12]\d{3})", r"(?P<y>\d{4}|\d\d)", r"(?P<name>[a-z]{3,9})\.?"
_TIME = (
    r"(?:[t ,]+(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d)(?P<f>\.\d+)?)?"
    r" ?(?P<half>[ap]m)?(?:z|[+-]\d\d:?\d\d)?)?"
)
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/: ]?[qk](?P<q>[1-4])",
        rf"[qk](?P<q>[1-4])[-/ ]?{_YEAR}",
        rf"{_YEAR}(?:[-/]|[- ]?m)(?P<m>\d\d?)",
        rf"(?P<m>\d\d?)/{_YEAR}",
        rf"{_YEAR}[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_TIME}",
        rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_ANY_YEAR}{_TIME}",
        rf"(?:(?P<d>\d\d?)\.?[- ])?{_NAME}[- ]{_ANY_YEAR}{_TIME}",
        rf"{_NAME} (?P<d>\d\d?),? {_YEAR}{_TIME}",
        rf"{_YEAR}[- ]{_NAME}",
    )
]
# These are dates only in a column that is named as one.
_BARE = [re.compile(_YEAR), re.compile(rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)?")]
_FREQUENCIES = {1: "M", 3: "Q", 12: "Y"}


def is_date(cell: Cell, bare: bool = False) -> bool:
    return _fields(cell, bare) is not None


def span(text: str) -> pd.Period:
    """The year, quarter, month or day that a user names, as in `--end 2017Q2`."""
    fields = _fields(text, bare=True)
    day = None if fields is None or "a" in fields else _moment(fields, day_first=False)
    if fields is None or day is None:
        raise ValueError(f"{text!r} is not a date such as 2017Q2, 2017-06 or 2017-06-30")
    monthly = "m" in fields or "name" in fields
    return pd.Period(
        day, "D" if "d" in fields else "Q" if "q" in fields else "M" if monthly else "Y"
    )


def read_dates(
    name: str, cells: Sequence[Cell], rows: Sequence[int], order: str | None
) -> pd.Index:
    """Months, quarters or years if the dates are so far apart, and otherwise timestamps.

    `order` is "dmy" or "mdy". Without it, 3/1/1990 is read in the one way that suits the column.
    """
    fields = [_fields(cell, bare=True) for cell in cells]
    readings = {
        first: [each and _moment(each, first) for each in fields]
        for first in ([True, False] if order is None else [order == "dmy"])
    }
    sound = {first: dates for first, dates in readings.items() if None not in dates}
    if not sound:
        i = min(readings.values(), key=lambda dates: dates.count(None)).index(None)
        raise ValueError(
            f"{name} has {cells[i]!r} in row {rows[i]}, which is not a date like the others"
        )
    options = [pd.DatetimeIndex(dates) for dates in sound.values()]
    if len(options) == 2 and not options[0].equals(options[1]):
        i = int((options[0] != options[1]).argmax())
        dotted = (fields[i] or {}).get("mark") == "."  # Nobody puts the month first with points.
        options = options[:1] if dotted else [each for each in options if _months_apart(each)]
        if len(options) != 1:
            raise ValueError(
                f"{name} has {cells[i]} in row {rows[i]}, where the day or the month could come "
                "first; pass --dates dmy or --dates mdy"
            )
    step = _months_apart(options[0])
    return options[0].to_period(_FREQUENCIES[step]) if step in _FREQUENCIES else options[0]


def from_decimal_years(name: str, cells: list[Cell], rows: Sequence[int]) -> list[Cell]:
    """Quarters for 1990.25 or 1990.2, and months for 1990.083. Any other column is left alone."""
    texts = [str(cell).replace(",", ".") for cell in cells]
    if not all(re.fullmatch(rf"{_YEAR}(\.\d+)?", text) for text in texts):
        return cells
    shares, years = np.modf(np.array(texts, dtype=float))
    if not shares.any():
        return cells
    for count, parts, letter in (
        (4, 4 * shares + 1, "Q"),
        (12, 12 * shares + 1, "M"),
        (4, 10 * shares, "Q"),
    ):
        if (abs(parts - parts.round()) < 0.05).all() and parts.max() < count + 0.5:
            return [
                f"{year:.0f}{letter}{part:.0f}" for year, part in zip(years, parts, strict=True)
            ]
    i = int((shares > 0).argmax())
    raise ValueError(f"{name} has {cells[i]} in row {rows[i]}; write dates as 1990Q1 or 1990-03")


def _months_apart(dates: pd.DatetimeIndex) -> int:
    """The usual number of months from one date to the next, or 0 if that is under one."""
    ordered = dates.unique().sort_values()
    if len(ordered) < 2 or (ordered[1:] - ordered[:-1]).median() < pd.Timedelta(days=27):
        return 0
    # Two dates in one month are a slip in monthly data. If there are many, it is not monthly.
    steps = np.diff(12 * ordered.year + ordered.month)
    return int(np.bincount(steps).argmax()) if (steps == 0).mean() < 0.2 else 0


def _fields(cell: Cell, bare: bool) -> dict[str, str] | None:
    text = str(cell).lower().removesuffix(".0")
    if bare and re.fullmatch(r"[1-6]\d{4}", text):  # A spreadsheet's count of days.
        text = f"{datetime(1899, 12, 30) + timedelta(int(text)):%Y-%m-%d}"
    for form in _FORMS + _BARE * bare:
        if found := form.fullmatch(text):
            fields = {key: value for key, value in found.groupdict().items() if value}
            return fields if fields.get("name", "jan")[:3] in _MONTHS else None
    return None


def _moment(fields: dict[str, str], day_first: bool) -> datetime | None:
    year, day = int(fields["y"]), int(fields.get("d", 1))
    month = 3 * int(fields["q"]) - 2 if "q" in fields else int(fields.get("m", 1))
    if "name" in fields:
        month = _MONTHS.index(fields["name"][:3]) + 1
    if "a" in fields:
        day, month = (int(fields[key]) for key in ("ab" if day_first else "ba"))
    if year < 100:  # Data are about the past.
        year += 2000 if 2000 + year <= datetime.now().year + 1 else 1900
    hour, minute, second = (int(fields.get(key, 0)) for key in ("h", "min", "s"))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"] == "pm")
    try:
        return datetime(
            year, month, day, hour, minute, second, int(1e6 * float(fields.get("f", 0)))
        )
    except ValueError:
        return None
