"""What the user can say about a file, when the file itself leaves it open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """Each is the command line's option of that name, but `order`, which is `--dates`.

    Attributes:
        header, last_row: Row numbers in the file, from 1. A header of 0 means that there is none.
    """

    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing: Sequence[str] = ()
    header: int | None = None
    last_row: int | None = None
    orientation: str | None = None
    order: str | None = None
    date_columns: Sequence[str] = ()
    date_format: str | None = None
    months: Sequence[str] = ()
