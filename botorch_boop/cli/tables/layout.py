"""Finding the header and the data among titles, units and footnotes."""

from __future__ import annotations

import itertools

from botorch_boop.cli.tables.cells import Row
from botorch_boop.cli.tables.dates import is_date
from botorch_boop.cli.tables.numbers import is_missing, is_number

DATE_NAMES = {
    "date",
    "dates",
    "sasdate",
    "observation_date",
    "datum",
    "period",
    "time",
    "time_period",
    "year",
    "quarter",
    "month",
    "day",
}
# FRED-QD and FRED-MD have these rows under the header.
_FRED_ROWS = {"factors", "transform"}


def split(rows: list[Row], ragged: bool, notes: list[str]) -> tuple[list[str], list[Row]]:
    """The columns' names, and rows of data that have one cell for each.

    Unless the rows may be `ragged`, as a workbook's are, a short one is an error.
    """
    rows = [row for row in rows if str(row.cells[0]).lower().rstrip(":") not in _FRED_ROWS]
    data = [i for i, row in enumerate(rows) if _is_data(row)]
    # A date alone, above any number, is a title.
    data = list(itertools.dropwhile(lambda i: _is_title(rows[i]), data))
    if not data:
        raise ValueError(
            "there is no row of numbers; columns must be parted by commas, semicolons or tabs"
        )
    above, body, below = rows[: data[0]], rows[data[0] : data[-1] + 1], rows[data[-1] + 1 :]
    header = None
    if above:
        header = max(
            above,
            key=lambda row: (_has_date_name(row) and _filled(row) > 1, _filled(row), row.number),
        )
        for upper in reversed(above[: above.index(header)]):
            # Under a header that leaves the dates unnamed, a row of units has the same shape.
            if _shape(upper) == _shape(header) and header.cells[0] == "" and _filled(upper) > 1:
                header = upper
        names = [str(cell).removesuffix(".0") for cell in header.cells]
    else:
        notes.append("there is no header, so the columns are named by their place")
        names = [f"column {i + 1}" for i in range(len(body[0].cells))]
    if skipped := [str(row.number) for row in above + below if row is not header]:
        notes.append(f"skipping text in row {', '.join(skipped)}")

    width = len(names)
    while not names[-1]:
        names.pop()
    for row in body:
        beside = [cell for cell in row.cells[len(names) :] if cell != ""]
        if beside and (ragged or (len(row.cells) <= width and not any(map(is_number, beside)))):
            notes.append(f"skipping what stands beside the table in row {row.number}")
        elif beside or (len(row.cells) < len(names) and not ragged):
            raise ValueError(
                f"row {row.number} has {len(row.cells)} cells, but the header names {len(names)}; "
                "a number with a comma in it needs quotes"
            )
    return names, [Row(row.number, row.cells[: len(names)]) for row in body]


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell != ""]
    values = sum(is_number(cell) or is_missing(cell) for cell in cells)
    if _has_date_name(row) or (
        len(cells) == 1 < len(row.cells) and not is_date(cells[0]) and cells[0] == row.cells[0]
    ):
        return False
    return (
        is_date(cells[0])
        or 2 * values > len(cells)
        or sum(map(is_number, cells)) > 1
        or (values > 0 and any(map(is_date, cells)))
    )


def _has_date_name(row: Row) -> bool:
    return any(str(cell).lower() in DATE_NAMES for cell in row.cells)


def _is_title(row: Row) -> bool:
    return _filled(row) == 1 and not any(map(is_number, row.cells))


def _shape(row: Row) -> list[bool]:
    return [cell != "" for cell in row.cells]


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)
