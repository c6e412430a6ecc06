"""Dates in words that we do not know, read by how their numbers count.

In "2010 1e kwartaal" and "Faste priser 2010K1" the words that every cell has say nothing. What is
left is a year, and a number that runs from 1 to 4.
"""

from __future__ import annotations

import re
from collections import Counter
from datetime import UTC, datetime

import pandas as pd

from botorch_boop.tables.dates import ROMAN, YEAR, is_date, month_named
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import Cell, is_number

# The ending of 1er or 2e, which differs from one number to the next.
_ORDINAL = re.compile(r"(?<=\b[1-4])[^\W\d_]{1,3}(?= [^\W\d_])")
# Dates are looked for in so many of the first rows and columns.
LEADING = 30
# Fewer cells than this show no pattern.
_FEWEST = 4


def in_known_forms(grid: pd.DataFrame) -> pd.DataFrame:
    """The grid, with such dates rewritten in one column or row, unless it has other dates."""
    columns = [grid.iloc[:, j] for j in range(min(LEADING, grid.shape[1]))]
    rows = [grid.iloc[i] for i in range(min(LEADING, len(grid)))]
    for place, line in enumerate(columns):
        if (dates := _with_years_carried(line)) is not None:
            grid = grid.copy()
            grid.iloc[:, place] = dates
            return grid
    if any(len(set(filter(is_date, set(line.iloc[:300])))) >= _FEWEST for line in columns + rows):
        return grid
    for place, line in enumerate(columns + rows):
        if (dates := rewritten(line)) is not None:
            grid = grid.copy()
            grid.iloc[(slice(None), place) if place < len(columns) else place - len(columns)] = (
                dates
            )
            break
    return grid


def rewritten(line: pd.Series) -> list[Cell] | None:
    """The cells with their dates in a known form, or None if they do not count as dates do."""
    texts = {cell for cell in line if isinstance(cell, str) and YEAR.search(cell)}
    texts = {text for text in texts if is_date(text) or not is_number(text)}
    tokens = {text: re.findall(r"\d+|[^\W\d_]+", _ORDINAL.sub("", text.lower())) for text in texts}
    counts = Counter(word for each in tokens.values() for word in set(each) if not word.isdigit())
    shared = {word for word, count in counts.items() if count > 0.6 * len(tokens)}
    found = {text: _numbers(each, shared) for text, each in tokens.items() if shared <= set(each)}
    usual = Counter(len(each) for each in found.values() if each).most_common(1)
    found = {text: each for text, each in found.items() if usual and len(each) == usual[0][0]}
    if len(set(found.values())) < _FEWEST:
        return None
    if (form := _form(list(found.values()))) is None:
        return None
    return [form.format(*found[cell]) if cell in found else cell for cell in line]


def reworded(cells: pd.Series) -> pd.Series:
    """The same for a column that may be in a known form already."""
    if cells.map(is_date).mean() > 0.7:
        return cells
    return (
        cells
        if (dates := rewritten(cells)) is None
        else pd.Series(dates, cells.index, name=cells.name)
    )


def _with_years_carried(line: pd.Series) -> list[Cell] | None:
    """Months or quarters that stand below their year, in the same column."""
    bare = {c for c in set(line) if isinstance(c, str) and c[:1].isalpha() and is_date(f"2000 {c}")}
    years = [re.match(rf"({YEAR.pattern})( |$)", show(cell)) for cell in line]
    if len(bare) < 3 or line.isin(bare).mean() < 0.5 or sum(map(bool, years)) < 2:
        return None
    dates, year = [], ""
    for cell, found in zip(line, years, strict=True):
        year = found[1] if found else year
        dates.append(f"{year} {cell}" if cell in bare and year else cell)
    return dates


def by_format(cell: Cell, pattern: str) -> str | None:
    """A cell that follows `--date-format`, in a known form. `%q` is a quarter, `%s` Unix time."""
    text = _with_its_zeros(cell, pattern)
    if re.search("%[UVW]", pattern) and not re.search("%[aAuw]", pattern):  # A week's Monday.
        text, pattern = f"{text} 1", f"{pattern} %u"
    try:
        if pattern == "%s":
            return f"{datetime.fromtimestamp(float(cell), UTC):%F %T}"
        moment = datetime.strptime(text, pattern.replace("%q", "%m"))
    except (ValueError, OverflowError, OSError, re.error):
        return None
    if "%y" in pattern and moment.year > datetime.now().year + 1:  # Data are about the past.
        moment = moment.replace(year=moment.year - 100)
    if "%q" in pattern:
        return f"{moment.year}Q{moment.month}" if moment.month <= 4 else None
    if re.search("%[djuwxc]", pattern):
        return moment.isoformat(" ")
    return f"{moment:%Y-%m}" if re.search("%[mbB]", pattern) else f"{moment:%Y}"


def _with_its_zeros(cell: Cell, pattern: str) -> str:
    """As numbers, 010221 and 2015.10 have lost one."""
    if isinstance(cell, float) and (found := re.fullmatch(r"%[mYy]\.%([mYy])", pattern)):
        return f"{cell:.{4 if found[1] == 'Y' else 2}f}"
    if show(cell).isdecimal() and re.fullmatch(r"%[dmy](%[dmYy])*", pattern):
        return show(cell).zfill(len(pattern) + 2 * pattern.count("Y"))
    return show(cell)


def _numbers(tokens: list[str], shared: set[str]) -> tuple[int, ...]:
    """The numbers in their order, or none if a word is not understood."""
    numbers, named = [], None
    for word in (word for word in tokens if word not in shared):
        if word.isdecimal():
            numbers.append(int(word))
        elif word in ROMAN:
            numbers.append(ROMAN.index(word) + 1)
        elif month := month_named(word):
            named = month
        elif len(word) > 3:  # Shorter ones are flags, and the endings of 1st or 2ème.
            return ()
    if named is None:
        return tuple(numbers)
    years, days = ([n for n in numbers if (n > 31) == large] for large in (True, False))
    return (*years, named, *(days or [1]))


def _form(dates: list[tuple[int, ...]]) -> str | None:
    """The template of a known form for these tuples of numbers."""
    parts = [set(each) for each in zip(*dates, strict=True)]
    years = [i for i, part in enumerate(parts) if min(part) > 1600 and max(part) < 2200]
    if len(years) != 1 or len(parts) > 3:
        return None
    if len(parts) == 1:
        return "{0}"
    if len(parts) == 3 and parts[2] == {4} == {max(parts[1])}:  # As in 2010 1/4.
        return "{0}Q{1}"
    if len(parts) == 3:
        return {0: "{0}-{1}-{2}", 2: "{0}/{1}/{2}"}.get(years[0])
    year, other = years[0], 1 - years[0]
    letter = {4: "Q", 12: "M", 52: "W", 53: "W"}.get(max(parts[other]))
    return f"{{{year}}}{letter}{{{other}}}" if letter and min(parts[other]) > 0 else None
