"""Dates as they are typed, and the regular periods that they stand for."""

from __future__ import annotations

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from botorch_boop.tables.numbers import Cell

_MONTHS = re.compile(
    "(jan|ene|gen)|(f[eé][bv])|(m[aä]r|mrt|mrz|maa)|(a[pbv]r)|(ma[yijg]|mei)|(jui?n|giu)|(jui?l|lug)"
    "|(aug|ago|ao[uû])|(se[pt])|(o[cktu]t)|(nov)|(d[eéi][czs])"
)
ROMAN = ["i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii"]
YEAR = re.compile(r"(?<!\d)(?:1[6-9]|2[01])\d\d(?!\d)")
_YEAR, _ANY_YEAR, _NAME = r"(?P<y>[12]\d{3})", r"(?P<y>\d{4}|\d\d)", r"(?P<name>[^\W\d_]{3,10})\.?"
_GAP, _Q, _NTH = "[-/:._' ]?", r"(?:[qkt]|kv|qtr|quart\w+|kvartal)\.? ?", r"0?(?P<q>[1-4])"
_TIME = (
    r"(?:[t ,]+(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d)(?P<f>\.\d+)?)?"
    r" ?(?P<half>[ap]m)?(?:(?P<utc>z| utc|\+00:?00)|[+-]\d\d:?\d\d)?)?"
)
_FORMS = [
    rf"{_ANY_YEAR}{_GAP}{_Q}{_NTH}",
    rf"{_Q}{_NTH}{_GAP}{_ANY_YEAR}",
    rf"{_NTH}(?:\.|st|nd|rd|th)? ?{_Q}{_GAP}{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}(?P<roman>i{{1,3}}|iv)",
    rf"{_YEAR}(?:[-/:]|{_GAP}m)(?P<m>\d\d?)(?:d(?P<d>\d\d))?",
    rf"(?P<m>\d\d?)[-/]{_YEAR}",
    rf"{_YEAR}{_GAP}w(?P<week>\d\d?)",
    rf"{_YEAR}(?P<gap>[-/.])(?P<m>\d\d?)(?P=gap)(?P<d>\d\d?){_TIME}",
    rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_ANY_YEAR}{_TIME}",
    rf"(?:(?P<d>\d\d?)\.?[- ]?)?{_NAME}{_GAP}{_ANY_YEAR}{_TIME}",
    rf"{_NAME} (?P<d>\d\d?),? {_YEAR}{_TIME}",
    rf"{_YEAR}{_GAP}{_NAME}(?:[- ](?P<d>\d\d?))?",
    rf"{_YEAR} \[yr\d+\]",
]
# These are numbers, unless their column is known to hold dates.
_BARE = [_YEAR, rf"{_YEAR}(?P<q>[1-4])", rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)?"]
_PATTERNS = [re.compile(form) for form in _FORMS + _BARE]
# What may follow a date: stars, a footnote's mark, or a word or letter such as "provisional" or p.
_FLAG = re.compile(
    r" ?(\*+|[⁰¹²³⁴⁵⁶⁷⁸⁹⁾]+|[(\[][\w .]+[)\]])$| \d\)$|(?<=\d)( [^\W\d]+\.?|[efpr])$"
)
FREQUENCIES = {"monthly": "M", "quarterly": "Q", "yearly": "Y"}
MONTHS = {"M": 1, "Q": 3, "Y": 12}
# The day that each program counts as 0, by the words for it.
_ORIGINS = {
    "Excel's counts of days, from 1900": datetime(1899, 12, 30),
    "counts of days from 1960, as in Stata and SAS": datetime(1960, 1, 1),
    "counts of days from 1970, as in R": datetime(1970, 1, 1),
}


def is_date(cell: Cell) -> bool:
    return _fields(cell, bare=False) is not None


def is_year(cell: Cell) -> bool:
    """Whether it is a year alone, or with a flag."""
    text = str(cell).removesuffix(".0")
    return bool(YEAR.match(text)) and set(_fields(text) or ()) == {"y"}


def span(text: str) -> pd.Period:
    """The year, quarter, month or day that a user names, as in `--end 2017Q2`."""
    typed = from_numbers(pd.Series([text]), named=True).iloc[0]
    if "a" in (fields := _fields(typed) or {}) or (day := _moment(fields, False)) is None:
        raise ValueError(f"{text!r} is not a date such as 2017Q2, 2017-06 or 2017-06-30")
    return pd.Period(day, _grain(fields))


def read_dates(cells: pd.Series, order: str | None) -> pd.DataFrame:
    """Each date's first `moment`, and its `grain`: D, M, Q or Y. The index names the cells' places.

    `order` is "dmy" or "mdy". Without it, 3/1/1990 is read in the one way that suits the column.
    """
    fields = _with_whole_years(cells, [_fields(cell) or {} for cell in cells])
    months = {f["m"].lstrip("0") if "m" in f and "d" not in f else None for f in fields}
    if months == set("1234") and len({each["y"] for each in fields}) > 1:  # As in 1990:4.
        fields = [{"y": each["y"], "q": each["m"]} for each in fields]
    elif (
        None not in months
        and len(months) > 2
        and all(int(f["m"]) == (int(f["y"]) + 1) % 100 for f in fields)
    ):
        fields = [{"y": each["y"]} for each in fields]  # As in 2010/11.
    firsts = [order == "dmy"] if order else [True, False]
    options = [pd.DatetimeIndex([_moment(each, first) for each in fields]) for first in firsts]
    if order is None and not any(map(_are_in_order, options)):
        options = _year_first(fields) or options
    if (unread := min(options, key=lambda dates: dates.isna().sum()).isna()).any():
        place, cell = next(cells[unread].items())
        raise ValueError(
            f"{cells.name} has {cell!r} in {place}, which is not a date like the others; correct "
            "it, or pass --date-format, --months, --header or --last-row"
        )
    options = [each for each in options if not each.hasnans]
    if (differ := options[0] != options[-1]).any():
        dotted = fields[differ.argmax()]["mark"] == "."  # Nobody puts the month first with points.
        if len(options := options[:1] if dotted else list(filter(_months_apart, options))) != 1:
            place, cell = next(cells[differ].items())
            raise ValueError(
                f"{cells.name} has {cell} in {place}, where the day or the month could come "
                "first; pass --dates dmy or --dates mdy"
            )
    moments, days = options[0], options[0].round("D")
    # A month that begins at midnight east of Greenwich does so on the evening before, in UTC.
    if all("utc" in each for each in fields) and days.is_month_start.all() and days.is_unique:
        moments = moments.where((moments.minute == 59) | (moments.hour < 13), days)
    return pd.DataFrame({"moment": moments, "grain": map(_grain, fields)}, cells.index)


def from_fiscal_years(when: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Months may follow one another while their year changes in April, say, and not in January."""
    moments = pd.DatetimeIndex(when["moment"])
    months = pd.unique((12 * moments.year + moments.month - 1).to_numpy())
    steps = np.diff(months)
    residues = set(steps % 12)
    if set(when["grain"]) != {"M"} or len(residues) != 1 or _are_in_order(moments):
        return when
    step = (residues.pop() + 6) % 12 - 6
    onward = steps == step + 12 * np.sign(step)
    firsts = set((months[1:] if step > 0 else months[:-1])[onward] % 12 + 1)
    if abs(step) not in (1, 3) or len(firsts) != 1 or (first := firsts.pop()) <= abs(step):
        return when
    shift = pd.DateOffset(years=1)
    mended = moments.where(moments.month >= first, moments + shift)
    # With the newest row first, a year that is given at each January looks the same.
    if not _are_in_order(mended) or (step < 0 and first <= 2 * abs(step)):
        return when
    notes.append(
        f"boop: warning: the file's years begin in month {first}, and are taken to be named for "
        "the calendar year in which they begin"
    )
    return when.assign(moment=mended)


def refuse_swapped(when: pd.DataFrame, name: str) -> None:
    """Months that were taken for days give a few days in each January, and nothing between."""
    moments = pd.DatetimeIndex(when["moment"].unique())
    years = moments.year.nunique()
    if 1 < years < len(moments) / 2 and (moments.month == 1).all() and (moments.day <= 12).all():
        raise ValueError(
            f"{name} has only the first days of each January, so the day and the month may have "
            "changed places; pass --dates mdy, --dates dmy or --date-format"
        )


def origin(days: pd.Series) -> str:
    """Excel's, unless only another puts all these days on months' ends or starts, or weekdays."""

    def fits(zero: datetime) -> bool:
        dates = pd.DatetimeIndex(zero + pd.to_timedelta(days.to_numpy(), "D"))
        if dates.max().year > datetime.now().year + 1 or dates.nunique() < 10:
            return False
        weekdays = (
            set(dates.day_of_week) == set(range(5)) and days_apart(dates.unique().sort_values()) < 2
        )
        return bool(weekdays or dates.is_month_start.all() or dates.is_month_end.all())

    return next((words for words, zero in _ORIGINS.items() if fits(zero)), next(iter(_ORIGINS)))


def periods(moments: pd.Index) -> pd.Index:
    """Months, quarters or years if the dates are so far apart, and otherwise the timestamps."""
    step = _months_apart(moments) if isinstance(moments, pd.DatetimeIndex) else 0
    return next((moments.to_period(code) for code in MONTHS if MONTHS[code] == step), moments)


def months_a_row(index: pd.Index) -> int:
    """1, 3 or 12 for months, quarters or years, and otherwise 0."""
    return MONTHS.get(index.freqstr[0], 0) if isinstance(index, pd.PeriodIndex) else 0


def days_apart(index: pd.Index) -> float:
    """The median step between dates that are in order."""
    moments = index.start_time if isinstance(index, pd.PeriodIndex) else index
    return (moments[1:] - moments[:-1]).median() / pd.Timedelta(days=1)


def from_numbers(cells: pd.Series, named: bool) -> pd.Series:
    """Quarters for 1990.25 or 1990.2, and months for 1990.083. Anything else is left alone.

    If the column is `named` as one of dates, Excel's or MATLAB's counts of days are read too.
    """
    values = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce").astype(float)
    shares, years = np.modf(values)
    values -= 693_960 * values.between(7.04e5, 7.6e5)  # MATLAB counts days from the year 0.
    if named and values.between(1e4, 7e4).all() and not (values % 10).between(1, 4).all():
        zero = _ORIGINS[origin(values)]
        return values.map(lambda days: f"{zero + timedelta(days):%F %T}")
    if years.between(1600, 2200).all() and shares.any():
        for n, parts in (
            (4, 4 * shares + 1),
            (12, 12 * shares + 1),
            (4, 10 * shares),
            (12, 100 * shares),
            (4, 4 * shares + 0.5),  # The periods' middles.
            (12, 12 * shares + 0.5),
        ):
            if ((parts - parts.round()).abs() < 0.05).all() and parts.between(0.5, n + 0.5).all():
                return years.map(f"{{:.0f}}{'QM'[n > 4]}".format) + parts.map("{:.0f}".format)
    return cells


def _are_in_order(dates: pd.DatetimeIndex) -> bool:
    once = dates.unique()
    return bool(once.is_monotonic_increasing or once.is_monotonic_decreasing)


def _year_first(fields: list[dict[str, str]]) -> list[pd.DatetimeIndex]:
    """Dates such as 21/03/31 with the year first, if that puts them in order."""
    if not all(len(each.get("y", "")) == 2 and {"a", "d"} & set(each) for each in fields):
        return []
    key = "a" if "a" in fields[0] else "d"
    turned = (each | {"y": each.get(key, "0"), key: each["y"]} for each in fields)
    dates = pd.DatetimeIndex([_moment(each, True) for each in turned])
    return [dates] if not dates.hasnans and _are_in_order(dates) else []


def _with_whole_years(cells: pd.Series, fields: list[dict[str, str]]) -> list[dict[str, str]]:
    """Beside all twelve months or all four quarters, a like label in each year is its total."""
    odd = {i: re.split(_YEAR, str(cells.iloc[i])) for i, each in enumerate(fields) if not each}
    complete = any(
        len({int(f[k]) for f in fields if k in f}) == n for k, n in (("m", 12), ("q", 4))
    )
    alike = len({tuple(parts[::2]) for parts in odd.values()}) == 1 < len(odd) < len(cells) / 4
    if not (complete and alike and all(len(parts) == 3 for parts in odd.values())):
        return fields
    if len({parts[1] for parts in odd.values()}) < 2:
        return fields
    return [each or {"y": odd[i][1]} for i, each in enumerate(fields)]


def _months_apart(dates: pd.DatetimeIndex) -> int:
    """The usual number of months from one date to the next, or 0 if that is under one."""
    ordered = dates.unique().sort_values()
    if len(ordered) < 2 or days_apart(ordered) < 27:
        return 0
    # Two dates in one month are a slip in monthly data. If there are many, it is not monthly.
    steps = np.diff(12 * ordered.year + ordered.month)
    return int(np.bincount(steps).argmax()) if (steps == 0).mean() < 0.2 else 0


def month_named(word: str) -> int | None:
    return month.lastindex if len(word) > 2 and (month := _MONTHS.match(word)) else None


def _fields(cell: Cell, bare: bool = True) -> dict[str, str] | None:
    text = re.sub(r"^x|\.0$", "", str(cell).lower())  # R adds the X.
    if (fields := _matched(text, _PATTERNS if bare else _PATTERNS[: len(_FORMS)])) is not None:
        return fields
    plain = _FLAG.sub("", text)
    # A year may have a flag, but a word after it may be a month that we do not know.
    bare = bare and not re.search(r" [^\W\d]{2,}\.?$", text)
    return None if plain == text else _matched(plain, _PATTERNS[: None if bare else len(_FORMS)])


def _matched(text: str, patterns: list[re.Pattern[str]]) -> dict[str, str] | None:
    for form in patterns:
        if found := form.fullmatch(text):
            fields = {key: value for key, value in found.groupdict().items() if value}
            if month := month_named(fields.get("name", "")):
                fields["m"] = str(month)
            if "roman" in fields:
                fields["q"] = str(ROMAN.index(fields["roman"]) + 1)
            return fields if month or "name" not in fields else None
    return None


def _grain(fields: dict[str, str]) -> str:
    return (
        "D"
        if {"d", "a", "week"} & set(fields)
        else "Q"
        if "q" in fields
        else "M"
        if "m" in fields
        else "Y"
    )


def _moment(fields: dict[str, str], day_first: bool) -> datetime | None:
    if not fields:
        return None
    year, day = int(fields["y"]), int(fields.get("d", 1))
    month = 3 * int(fields["q"]) - 2 if "q" in fields else int(fields.get("m", 1))
    if "a" in fields:
        day, month = (int(fields[key]) for key in ("ab" if day_first else "ba"))
    if year < 100:  # Data are about the past.
        year += 2000 if 2000 + year <= datetime.now().year + 1 else 1900
    hour, minute, second = (int(fields.get(key, 0)) for key in ("h", "min", "s"))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"] == "pm")
    try:
        if "week" in fields:
            return datetime.fromisocalendar(year, int(fields["week"]), 1)
        return datetime(
            year, month, day, hour, minute, second, int(1e6 * float(fields.get("f", 0)))
        )
    except ValueError:
        return None
