"""Numbers as they are typed, with either decimal mark and any thousands separator."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

from botorch_boop.cli.tables.cells import Cell

_MISSING = {
    "",
    ".",
    "..",
    "...",
    ":",
    "-",
    "--",
    "–",
    "—",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
    "#n/a",
}


def _pattern(mark: str) -> re.Pattern[str]:
    group, mark = "[, '’]" if mark == "." else "[. '’]", re.escape(mark)
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def parse(cell: Cell, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number.

    A currency or per cent sign is dropped, and accountants' (1.5) and 1.5- are negative.
    """
    if isinstance(cell, float):
        return cell
    text = re.sub(r" ?[$€£¥%] ?", "", cell).replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if not _PATTERNS[mark].fullmatch(text):
        return None
    value = float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
    return value if math.isfinite(value) else None


def proven_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell needs in order to be a number."""
    proven = set()
    for cell in cells:
        dot, comma = (parse(cell, mark) is not None for mark in ".,")
        if dot != comma:
            proven.add("." if dot else ",")
    return proven


def first_ambiguous(cells: Sequence[Cell]) -> int | None:
    """Which cell is the first that reads in two ways, as 1,234 does."""
    readings = ((parse(cell, "."), parse(cell, ",")) for cell in cells)
    return next((i for i, (a, b) in enumerate(readings) if None not in (a, b) and a != b), None)


def customary_mark(cells: Sequence[Cell], ambiguous: str, delimiter: str | None) -> str | None:
    """The mark that goes with the delimiter, unless a column gives cause to doubt it."""
    mark = "," if delimiter == ";" else "."
    # Among 987 and 1.234, the point may well part the thousands.
    whole = any(re.fullmatch(r"-?\d{3}", str(cell)) for cell in cells)
    return mark if delimiter == "," or (mark in ambiguous and not whole) else None
