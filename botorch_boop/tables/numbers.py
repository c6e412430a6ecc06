"""Numbers as they are typed, with either decimal mark and any thousands separator."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

Cell = str | float
_MISSING = re.compile(r"|\.{1,3}|…|[-–—]+|:( \w+)?|na|n/a|n\.a\.|nan|null|none|nd|#n/a", re.I)
# Statistical offices flag a value as provisional, estimated, revised, a break and so on.
FLAG = re.compile(
    r"(?<=\d)(?: [bcdefiprsuz]{1,3}|[pr]| ?\*+| ?[(\[][a-z]{1,3}[)\]]| \d\)| ?[⁰¹²³⁴-⁹]+⁾?)$", re.I
)


def _pattern(mark: str) -> re.Pattern[str]:
    group, mark = "[, '’]" if mark == "." else "[. '’]", re.escape(mark)
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"  # India's.
    )
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def carried(cells: pd.Series) -> pd.Series:
    """With each blank filled from above. `ffill` would change the cells' type on pandas 2."""
    filled: list[Cell] = list(itertools.accumulate(cells, lambda a, b: a if b == "" else b))
    return pd.Series(filled, cells.index, cells.dtype, cells.name)


def is_number(cell: Cell) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def parse(cell: Cell, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number.

    Flags, currency and per cent signs are dropped, and accountants' (1.5) and 1.5- are negative.
    """
    if isinstance(cell, float):
        return cell
    text = re.sub(r" ?[$€£¥%] ?", "", FLAG.sub("", cell)).replace("\uff0e", ".")  # A wide point.
    text = re.sub(r"^([+-]) ", r"\1", re.sub("[‐‑‒–—−﹣－]", "-", text))
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if not _PATTERNS[mark].fullmatch(text):
        return None
    value = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
    return value if math.isfinite(value) else None


def mostly_numbers(cells: pd.Series, share: float = 0.5) -> bool:
    given = [cell for cell in cells.iloc[:: len(cells) // 200 + 1] if not is_missing(cell)]
    return sum(map(is_number, given)) > share * len(given)


def rough_values(cells: pd.Series) -> pd.Series:
    """The numbers by whichever decimal mark reads more of them, and NaN for other cells."""
    distinct = pd.unique(cells.to_numpy(object))
    by_point = {cell: parse(cell, ".") for cell in distinct}
    unread = [cell for cell, value in by_point.items() if value is None]
    if any(parse(cell, ",") is not None for cell in unread[:100]):
        by_comma = {cell: parse(cell, ",") for cell in distinct}
        by_point = max(by_point, by_comma, key=lambda each: -list(each.values()).count(None))
    return pd.Series([by_point[cell] for cell in cells], cells.index, dtype=float)


def decimal_mark(cells: pd.Series, others: Iterable[Cell], delimiter: str, notes: list[str]) -> str:
    """As a column proves it, or the `others` do, or by custom. The index holds the places."""
    if proven := _proven(cells):  # If both are, the odd ones out will be named.
        return max(".,", key=proven.count)
    doubtful = cells[[parse(cell, ".") != parse(cell, ",") for cell in cells]]
    if len(marks := set(_proven(others)) if len(doubtful) else {"."}) == 1:
        mark = marks.pop()
        if len(doubtful) and _parts_thousands(cells, mark):
            cell, other = doubtful.iloc[0], "," if mark == "." else "."
            notes.append(
                f"boop: warning: {cell} in {cells.name} is read as {parse(cell, other):g}, to suit "
                f"the whole numbers beside it; pass --decimal {mark} if it has decimals"
            )
            return other
        return mark
    cell, mark = doubtful.iloc[0], "," if delimiter == ";" else "."
    # Among 987 and 1.234, the point may well part the thousands.
    whole = any(re.fullmatch(r"-?\d{3}", str(each)) for each in cells)
    # So it may in a workbook's text, among true numbers.
    whole = whole or any(isinstance(each, float) for each in cells)
    if marks or (whole and mark in cell) or (delimiter != "," and (whole or mark not in cell)):
        raise ValueError(
            f"{cells.name} has {cell} in {doubtful.index[0]}, which could hold decimals or "
            "thousands; pass --decimal . or --decimal ,"
        )
    notes.append(f"{cell} in {cells.name} is read as {parse(cell, mark):g}")
    return mark


def _parts_thousands(cells: pd.Series, mark: str) -> bool:
    """Whether a column leaps, as from 987 to 1.003, unless its `mark` parts the thousands."""
    pairs = ((parse(cell, mark), parse(cell, "," if mark == "." else ".")) for cell in cells)
    sizes = np.abs([(small, large) for small, large in pairs if small and large]).reshape(-1, 2)
    plain = sizes[:, 0] == sizes[:, 1]
    if (sizes[plain] >= 1000).any():  # Those would have the mark too.
        return False
    steps = np.abs(np.diff(np.log(sizes), axis=0))[plain[1:] != plain[:-1]]
    as_decimals, as_thousands = steps.sum(axis=0)
    return bool(2 * as_thousands < as_decimals)


def _proven(cells: Iterable[Cell]) -> list[str]:
    """For each cell that is a number with one decimal mark only, that mark."""
    readings = ((parse(cell, ".") is None, parse(cell, ",") is None) for cell in cells)
    return ["," if no_point else "." for no_point, no_comma in readings if no_point != no_comma]
