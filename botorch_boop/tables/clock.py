"""Finding the columns that say when each row is."""

from __future__ import annotations

import itertools
import re

import pandas as pd

from botorch_boop.tables import counting
from botorch_boop.tables.dates import is_date, periods, read_dates
from botorch_boop.tables.months import HALF_YEARS
from botorch_boop.tables.names import matching, nearest, show
from botorch_boop.tables.numbers import carried, is_missing, mostly_numbers, rough_values
from botorch_boop.tables.options import Options
from botorch_boop.tables.wording import by_format, reworded

_YEAR = re.compile(r"year|yr|yyyy|år|jahr|année|año", re.I)
_PART = re.compile(r"quarter|qtr|kvartal|month|månad|monat|period", re.I)
DATE_NAME = re.compile(
    rf"^(?:(?:sas|[qm]|\w+[_ ])?dates?|datum|fecha|day|(?:time[_ ])?period|time|{_YEAR.pattern}"
    rf"|{_PART.pattern})$",
    re.I,
)
_COUNTER = re.compile(rf"{DATE_NAME.pattern}|t|obs|index", re.I)
_HALVES = ({"1", "2"}, {"I", "II"})
_NAME_THEM = (
    "pass --date-columns and --date-format, or --months, or --dates none if the oldest row is first"
)

Found = tuple[pd.DataFrame | None, list[int]]
"""The rows' dates as `read_dates` gives them, and the columns used up, the dates' own first."""


def find_dates(body: pd.DataFrame, options: Options) -> Found:
    """Those that the user names; or else written dates, their parts, or numbers that are dates."""
    columns = [cells.rename(name or "the date column") for name, cells in body.items()]
    columns = [_carried(cells, columns) for cells in columns]
    if options.date_columns or options.date_format:
        return _as_told(columns, list(body), options)
    named = [j for j, name in enumerate(body) if DATE_NAME.search(name)]
    found = [j for j, c in enumerate(columns) if 2 * sum(map(is_date, _some(c))) > len(_some(c))]
    if not all(counting.is_constant(columns[j]) for j in found):  # As the day of a download is.
        when, used = _written(columns, found, options.order)
        return when, used + found + [k for k in named if not mostly_numbers(columns[k])]
    if (parted := _named_parts(columns, named) or _counting_parts(columns)) is not None:
        return read_dates(parted[0], options.order), parted[1]
    for j in sorted(range(len(columns)), key=lambda j: j not in named):
        if (numbered := counting.as_dates(columns[j], named=j in named)) is not None:
            return numbered, [j]
    for cells in filter(_may_be_dates, columns):
        raise ValueError(
            f"{cells.name} may hold dates, but {show(cells.iloc[-1])!r} is in no form known here; "
            f"{_NAME_THEM}"
        )
    return None, []


def repeating(body: pd.DataFrame, when: pd.DataFrame) -> list[int]:
    """The columns of numbers that only say the dates again, or a part of them."""
    moments, found = pd.DatetimeIndex(when["moment"]), []
    parts = [moments.year, moments.quarter, moments.month, moments.day, moments.day_of_year]
    if len(moments) >= counting.FEWEST:
        weekday = moments.day_of_week  # Its counts start from 0 or 1, on Monday or Sunday.
        parts += [pd.Index(moments.isocalendar()["week"], dtype=int)]
        parts += [(weekday + late) % 7 + first for late in (0, 1) for first in (0, 1)]
    for j, (_, cells) in enumerate(body.items()):
        if not mostly_numbers(cells) or (values := rough_values(cells)).hasnans:
            continue
        leading = values.map("{:f}".format).str[:4].to_numpy() == moments.year.astype(str)
        is_part = any((values.to_numpy() == part).all() for part in parts)
        if values.nunique() > 1 and (is_part or (leading.all() and moments.year.nunique() > 2)):
            found.append(j)
    return found


def find_counter(body: pd.DataFrame, options: Options) -> int | None:
    """A column of plain numbers that is named as the rows' times, or that is evenly spaced."""
    if options.date_columns:
        return _place(options.date_columns[0], list(body))
    numeric = [(j, k, c) for j, (k, c) in enumerate(body.items()) if mostly_numbers(c)]
    found = [j for j, name, _ in numeric if _COUNTER.fullmatch(name)]
    if options.order != "none" and len(numeric) > 1:
        found += [
            j for j, name, c in numeric if name and counting.is_evenly_spaced(rough_values(c))
        ]
    return next(iter(found), None)


def under_years(years: pd.Series, parts: pd.Series) -> pd.Series:
    """Quarters or months with their years, which may be given once each. M13 is a whole year."""
    joined = carried(years).map(lambda year: show(year) or "?") + " " + parts.map(show)
    return joined.str.removesuffix(" M13").rename("the date")


def numbered_parts(parts: pd.Series) -> pd.Series:
    """Plain numbers as quarters, months or weeks, by how far they count."""
    values = rough_values(parts)
    # A fifth quarter, like a thirteenth month, is the whole year.
    quarters = values.max() <= 4 or (values.max() == 5 and values.diff().abs().eq(4).sum() > 1)
    letter = "Q" if quarters else "M" if values.max() <= 13 else "W"
    return parts.map(show).str.replace(r"^(\d+)\.?$", rf"{letter}\1", regex=True)


def _carried(cells: pd.Series, columns: list[pd.Series]) -> pd.Series:
    """A date may be given once for its rows, if another column names the same series under each."""
    starts = (cells != "").to_numpy().nonzero()[0]
    if len(starts) < 2 or (run := starts[1]) < 2 or not is_date(cells.iloc[0]):
        return cells
    regular = list(starts) == list(range(0, len(cells), run))
    if regular and any(each.nunique() == run and not mostly_numbers(each) for each in columns):
        return carried(cells)
    return cells


def _as_told(columns: list[pd.Series], names: list[str], options: Options) -> Found:
    used = [_place(name, names) for name in options.date_columns]
    if (pattern := options.date_format) is not None:
        fits = [_some(cells).map(lambda c: by_format(c, pattern)).count() for cells in columns]
        used = used or [fits.index(max(fits))]
        given = [carried(columns[j]).map(show) for j in used[:-1]]
        text = pd.concat([*given, columns[used[-1]].map(show)], axis=1).agg(" ".join, axis=1)
        dates = text.map(lambda cell: by_format(cell, pattern))
        for place, cell in text[dates.isna()].items():
            raise ValueError(
                f"{columns[used[0]].name} has {cell!r} in {place}, which does not follow "
                f"--date-format {pattern}; correct that, or pass --date-columns or --last-row"
            )
        return read_dates(dates, None), used
    first, *others = (columns[j] for j in used)
    if not others:
        if mostly_numbers(first):  # Unless they are dates, they are plain times.
            _refuse_code(first)
            return counting.as_dates(first, named=True), used
        return read_dates(first, options.order), used
    part = others[0]
    if len(others) == 1 and set(part.map(show)) in _HALVES and first.nunique() > 2:
        part = part.map(lambda cell: 1.0 if show(cell) in ("1", "I") else 7.0)
    elif not (mostly_numbers(part) or under_years(first, part).map(is_date).all()):
        part = _in_order_of_appearance(first, part)
    return read_dates(_joined(first, numbered_parts(part), *others[1:2]), options.order), used


def _refuse_code(cells: pd.Series) -> None:
    """Codes such as 1501 and 01.15 would pass for years or times, and be sorted as those."""
    values = rough_values(cells).drop_duplicates()
    year_first = values.between(100, 9999).all() and counting.cycle(values % 100)
    month_first = values.between(1, 13).all() and counting.cycle(values // 1)
    if year_first or (month_first and not values.sort_values().pipe(counting.is_evenly_spaced)):
        raise ValueError(f"{cells.name} seems to hold years and months; pass --date-format")


def _in_order_of_appearance(years: pd.Series, labels: pd.Series) -> pd.Series:
    """Parts of the year in words that we do not know, numbered as a whole year lists them.

    A half-year goes by its first month.
    """
    years = rough_values(years).ffill()
    whole = max((each for _, each in labels.groupby(years)), key=pd.Series.nunique).unique()
    alphabetical = list(whole) == sorted(whole) and len(whole) in (2, 12)
    if len(whole) == 2 and sorted(re.sub(r"\D", "", show(each)) for each in whole) == ["1", "2"]:
        return labels.map({each: 1.0 if "1" in show(each) else 7.0 for each in whole})
    if len(whole) not in (2, 4, 12) or alphabetical or not years.is_monotonic_increasing:
        raise ValueError(
            f"{labels.name} has neither numbers, nor 2, 4 or 12 labels a year in the order of "
            "time; pass --months or --date-format"
        )
    step = 6.0 if len(whole) == 2 else 1.0
    return labels.map({label: 1 + step * i for i, label in enumerate(whole)})


def _written(
    columns: list[pd.Series], found: list[int], order: str | None
) -> tuple[pd.DataFrame, list[int]]:
    """Times of release repeat, and do not count. Any other dates must agree."""
    most = max(columns[j].nunique() for j in found)
    j, *others = (j for j in found if 2 * columns[j].nunique() > most)
    when = read_dates(columns[j], order)
    for other in (columns[k] for k in others):
        if not _periods(when).equals(_periods(read_dates(other, order))):
            raise ValueError(
                f"{columns[j].name} and {other.name} hold different dates; choose one with "
                "--date-columns"
            )
    for k, cells in enumerate(columns if when.duplicated().any() else []):
        if _some(cells).map(show).str.fullmatch(r"\d\d?:\d\d(:\d\d)?").all():  # The time of day.
            stamps = when["moment"].dt.strftime("%F ") + cells.to_numpy(str)
            return read_dates(stamps.rename(columns[j].name), None), [j, k]
    return when, [j]


def _named_parts(columns: list[pd.Series], named: list[int]) -> tuple[pd.Series, list[int]] | None:
    """Headings settle what a few rows cannot show."""
    places = {str(columns[j].name).lower(): j for j in _finest_first(columns) if j in named}
    year, part = (next(filter(each.fullmatch, places), "") for each in (_YEAR, _PART))
    if not (year and part):
        return None
    parts = columns[places[part]].map(show)
    letter = "q" if part[0] in "qk" or set(parts) == set("1234") else "m"
    parts = parts.str.replace(r"^(?=\d+$)", letter, regex=True)
    if under_years(columns[places[year]], parts).map(is_date).mean() < 0.7:
        return None
    return _with_days(columns, places[year], places[part], parts, places.get("day"), named)


def _counting_parts(columns: list[pd.Series]) -> tuple[pd.Series, list[int]] | None:
    """A column of years, and one that counts quarters, months or weeks within them."""
    years = [j for j, c in enumerate(columns) if _is_year(c)]
    for j, k in itertools.product(years, _finest_first(columns)):
        values = rough_values(parts := columns[k])
        weeks = values.min() == 1 and values.max() in (52, 53) and (values % 1 == 0).all()
        if counting.cycle(values) or _fills_years(columns[j], values) or weeks:
            parts = numbered_parts(parts)
        elif (
            j == k
            or mostly_numbers(parts)
            or not (3 < parts.nunique() < 15 or set(parts) == set(HALF_YEARS))
        ):
            continue
        else:
            dates = reworded(under_years(columns[j], parts))
            if dates.map(is_date).mean() > 0.7:
                return dates, [j, k]
            continue
        return _with_days(columns, j, k, parts, None, [j, k])
    return None


def _finest_first(columns: list[pd.Series]) -> list[int]:
    """Months say more than the quarters beside them."""
    return sorted(range(len(columns)), key=lambda j: not 11 < columns[j].nunique() < 15)


def _with_days(
    columns: list[pd.Series],
    year: int,
    part: int,
    parts: pd.Series,
    day: int | None,
    used: list[int],
) -> tuple[pd.Series, list[int]]:
    """The dates, with any column that counts days within the months."""
    dates = _joined(columns[year], parts)
    if day is None and dates.duplicated().any() and parts.str.fullmatch(r"(?i)m\d+").all():
        others = (j for j in range(len(columns)) if j not in (year, part))
        day = next((j for j in others if _is_day(rough_values(columns[j]))), None)
    if day is None:
        return dates, used
    return _joined(columns[year], parts, columns[day]), [*used, day]


def _joined(years: pd.Series, parts: pd.Series, days: pd.Series | None = None) -> pd.Series:
    if days is None:
        return under_years(years, parts)
    marks = parts.str.contains(r"\d").map({True: "d", False: " "})
    return under_years(years, parts.str.replace("Q", "M")) + marks + days.map(show).str.zfill(2)


def _is_year(cells: pd.Series) -> bool:
    values = rough_values(given := cells[cells != ""])
    whole = len(given) > 0 and values.between(1600, 2200).all() and (values % 1 == 0).all()
    return bool(whole and values.nunique() < len(cells))


def _fills_years(years: pd.Series, values: pd.Series) -> bool:
    """Whether 1 to 4 or 1 to 12 occur equally often in most years, in whichever order."""
    if set(values) not in (set(range(1, 5)), set(range(1, 13))):
        return False
    counts = pd.crosstab(rough_values(years).ffill().to_numpy(), values.to_numpy())
    return bool((counts.nunique(axis=1) == 1).mean() >= 0.5)


def _is_day(values: pd.Series) -> bool:
    return bool(values.isin(range(1, 32)).all() and values.nunique() > 20)


def _may_be_dates(cells: pd.Series) -> bool:
    """Numbers that count with gaps or in cycles; or changing text with figures, but not obs12."""
    if mostly_numbers(cells):
        values = rough_values(cells)
        if values.isna().mean() > 0.5 and values.count() > 1 and _is_year(cells):
            return True
        if (
            values.hasnans
            or counting.is_evenly_spaced(values)
            or _COUNTER.fullmatch(str(cells.name))
        ):
            return False
        once = values.drop_duplicates() if values.duplicated().mean() > 0.4 else values
        return bool(counting.cycle(values)) or any(
            counting.counts_with_gaps(each) or counting.keeps_a_pace(each)
            for each in (values, once)
        )
    labels = cells.map(show).to_numpy()
    cycles = (n for n in (4, 5, 12, 13) if len(cells) > 2 * n and len(set(labels[:n])) == n)
    if any((labels[n:] == labels[:-n]).mean() > 0.7 for n in cycles):
        return True
    text = _some(cells[~cells.map(is_missing)].map(show))
    if text.nunique() < max(3, len(text) / 12):
        return False
    label = text.str.replace(r"(?<!\d)\d{1,3}$", "", regex=True).nunique() == 1
    return bool(
        DATE_NAME.search(str(cells.name)) or (not label and text.str.contains(r"\d\d").mean() > 0.8)
    )


def _place(name: str, names: list[str]) -> int:
    """A column goes by its heading, or else by its number."""
    if found := matching(name, names):
        return names.index(found[0])
    if name.isdecimal() and 1 <= int(name) <= len(names):
        return int(name) - 1
    raise ValueError(f"--date-columns names {name}, which is no column{nearest(name, names)}")


def _periods(when: pd.DataFrame) -> pd.Index:
    return periods(pd.DatetimeIndex(when["moment"]))


def _some(cells: pd.Series) -> pd.Series:
    """At most about a hundred cells, from the start, where a year that is given once stands."""
    return cells.iloc[:: len(cells) // 100 + 1] if (cells != "").all() else cells.iloc[:100]
