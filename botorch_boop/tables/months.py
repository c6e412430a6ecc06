"""Months and quarters in words that we do not know: as the user lists them, or as they recur."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from botorch_boop.tables.dates import YEAR, is_date, month_named
from botorch_boop.tables.numbers import Cell
from botorch_boop.tables.wording import LEADING

HALF_YEARS = ["Jan", "Jul"]
_KNOWN = {
    2: HALF_YEARS,
    4: ["Q1", "Q2", "Q3", "Q4"],
    12: ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"],
}
# So many names that we know show the order of the others.
_FAMILIAR = 3
_USAGE = (
    "--months takes 12 different months or 4 quarters, in the year's order; or 2 half-years, if "
    "they take turns down a column or along a row"
)


def as_listed(grid: pd.DataFrame, months: Sequence[str]) -> pd.DataFrame:
    """The grid, with known words in place of those that `--months` lists."""
    if len(months) not in _KNOWN or len({word.lower() for word in months}) < len(months):
        raise ValueError(_USAGE)
    words = dict(zip(months, _KNOWN[len(months)], strict=True))
    longest = sorted(words, key=len, reverse=True)
    # A word is whole if no letter of an alphabet touches it. Chinese has no spaces.
    letter = r"[^\W\d_\u2e80-\U0010ffff]"
    choices = "|".join(f"({re.escape(word)})" for word in longest)
    form = re.compile(rf"(?<!{letter})(?:{choices})(?!{letter})", re.I)

    def known(cell: Cell | None) -> Cell | None:
        if not isinstance(cell, str) or not (found := form.search(cell)):
            return cell
        word = words[longest[(found.lastindex or 1) - 1]]
        if year := YEAR.search(cell):
            return f"{word} {year[0]}"
        return " ".join(f"{cell[: found.start()]} {word} {cell[found.end() :]}".split())

    rows = [list(map(known, row)) for row in grid.to_numpy()]
    listed = pd.DataFrame(rows, grid.index, grid.columns, dtype=object)
    if len(months) == 2 and not _fill_a_line(listed):
        raise ValueError(_USAGE)
    return listed


def _fill_a_line(grid: pd.DataFrame) -> bool:
    """Half-years fill most of a row or column. Two of the months or quarters do not."""
    halves = grid.map(lambda cell: str(cell).startswith(tuple(HALF_YEARS))).to_numpy(bool)
    given = (grid.notna() & (grid != "")).to_numpy(bool)
    counts = ((halves.sum(axis), given.sum(axis)) for axis in (0, 1))
    return any(((found >= 4) & (found > 0.6 * cells)).any() for found, cells in counts)


def as_they_recur(grid: pd.DataFrame) -> pd.DataFrame:
    """The same, if the cells of a row or column each hold a year and one of twelve words."""
    columns = (grid.iloc[:300, j] for j in range(min(LEADING, grid.shape[1])))
    rows = (grid.iloc[i, :300] for i in range(min(LEADING, len(grid))))
    months = next(filter(None, map(_twelve_words, (*columns, *rows))), None)
    return as_listed(grid, months) if months else grid


def _twelve_words(line: pd.Series) -> list[str] | None:
    """Twelve regions recur too. Months show by an unfinished year, or by names that we know."""
    texts = [c for c in line.unique() if isinstance(c, str) and YEAR.search(c) and len(c) < 30]
    pairs = [(int(YEAR.findall(text)[0]), YEAR.sub("", text).strip(" -/.,")) for text in texts]
    labels = pd.Series([label for _, label in pairs], dtype=object)
    pairs = [pair for pair, again in zip(pairs, labels.duplicated(False), strict=True) if again]
    if len(pairs) < 24 or any(re.search(r"\d", label) for _, label in pairs):
        return None
    pairs = pairs if pairs[0][0] < pairs[-1][0] else pairs[::-1]
    months = [label for year, label in pairs if year == pairs[0][0] + 1]
    if len(set(months)) != 12 or not all(months) or {label for _, label in pairs} != set(months):
        return None
    counts = [12 * year + months.index(label) for year, label in pairs]
    if counts != list(range(counts[0], counts[-1] + 1)):
        return None
    if all(is_date(f"{word} 2000") for word in months):
        return None
    named = [month == i for i, w in enumerate(months, 1) if (month := month_named(w.lower()))]
    unfinished = len(counts) % 12 and named.count(False) < 2
    return months if unfinished or sum(named) >= _FAMILIAR else None
