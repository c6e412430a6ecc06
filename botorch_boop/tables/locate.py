"""Finding the names and the data among titles, metadata, units and footnotes."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from botorch_boop.tables.clock import DATE_NAME
from botorch_boop.tables.dates import is_date, is_year
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import Cell, carried, is_missing, is_number

_NAMING = re.compile(r"|(series )?(title|name|id|code|key)|cdid|mnemonic|ticker|price|series", re.I)


def locate(
    grid: pd.DataFrame,
    delimiter: str,
    header_row: int | None,
    left_out: list[str],
    notes: list[str],
) -> pd.DataFrame:
    """The rows of data, under their columns' names.

    If there is a `header_row`, the grid starts with it. If that is 0, the grid has no header.
    """
    first, last, key = _extent(grid)
    if header_row == 0:  # Only rows of mere words are notes.
        has_data = grid.iloc[:first].map(_kind).isin(["date", "number"]).any(axis=1)
        first = int(np.append(has_data, True).argmax())
    elif header_row is not None:
        first = max(first, 1)
    above, body = grid.iloc[:first], grid.iloc[first : last + 1]
    names, header = [f"column {j + 1}" for j in range(body.iloc[0].count())], list[str]()
    if first and header_row != 0:
        names, header = _names(above[: 1 if header_row else None], body, key, delimiter)
    else:
        notes.append("there is no header, so the first row is data, and columns go by their place")
    left_out += [place for place in [*above.index, *grid.index[last + 1 :]] if place not in header]
    width = len(names)
    while names and not names[-1]:
        names.pop()
    for place, row in zip(body.index, body.to_numpy(), strict=True):
        count = sum(cell is not None for cell in row)
        beside = [cell for cell in row[len(names) : count] if cell != ""]
        if beside and (not delimiter or (count <= width and not any(map(is_number, beside)))):
            left_out.append(f"a remark in {place}")
        elif count < len(names) and not any(map(is_number, row[:count])):
            raise ValueError(
                f"{place} breaks the table off; choose one table with --header and --last-row"
            )
        elif beside or count < len(names):
            raise ValueError(
                f"{place} has {count} cells, but the header names {len(names)}; "
                "a number with a comma in it needs quotes, or else pass --header, --last-row or "
                "--delimiter"
            )
    return body.iloc[:, : len(names)].set_axis(pd.Index(names, dtype=object), axis=1)


def _kind(cell: Cell | None) -> str:
    if cell is None or is_missing(cell):
        return ""
    return "date" if is_date(cell) else "number" if is_number(cell) else "words"


def _extent(grid: pd.DataFrame) -> tuple[int, int, int]:
    """The first and last rows of data, and the column that leads them: the dates, if it can."""
    sample = grid.iloc[:: len(grid) // 300 + 1].map(_kind)
    sample = sample[(sample == "number").any(axis=1)]
    usual = sample.apply(lambda c: max(("date", "number", "words"), key=[*c, "words"].count))
    if sample.empty or not (usual == "number").any():
        raise ValueError("there is no column of numbers; pass --delimiter, --sheet or --header")
    typed, dated = usual.index[usual != "words"], usual.index[usual == "date"]
    key = grid[dated].nunique().idxmax() if len(dated) else typed[0]
    rows = grid.to_numpy()

    def fits(i: int, numbers: int = 0) -> bool:
        """Whether a row is one of data, with at least so many numbers."""
        lead, kinds = rows[i, key], [_kind(cell) for cell in rows[i, typed]]
        heading = i == 0 and (not lead or list(rows[0, :3]) == ["0", "1", "2"])
        heading = heading or _numbers_the_columns(rows[i : i + 2], key)
        units = not lead and len(dated) and 2 * i < len(rows)
        labelled = _kind(lead) == "words" and not re.search(r"\d", lead)
        if heading or units or labelled or kinds.count("number") < numbers:
            return False
        if len(dated) and _kind(lead) == "date":
            return True
        alone = sum(cell not in ("", None) for cell in rows[i]) == 1 < len(typed)  # As a year is.
        slips = kinds.count("number") if i else 0  # The first row is likelier to be a header.
        return "number" in kinds and kinds.count("words") <= slips and not alone

    first = next((i for i in range(len(rows)) if fits(i, 1)), 0)
    last = next((i for i in reversed(range(len(rows))) if fits(i, 1)), len(rows) - 1)
    while first and fits(first - 1):
        first -= 1
    while last + 1 < len(rows) and fits(last + 1):
        last += 1
    return first, last, key


def _numbers_the_columns(rows: np.ndarray, key: int) -> bool:
    """Printed tables have a row of 1, 2, 3 and so on between their names and their first date."""
    if len(rows) < 2 or not (is_date(rows[1, key] or "") or is_year(rows[1, key] or "")):
        return False
    cells = [show(cell).strip("()") for cell in rows[0] if cell not in ("", None)]
    return len(cells) > 2 and cells == [str(j + 1) for j in range(len(cells))]


def _names(
    above: pd.DataFrame, body: pd.DataFrame, key: int, delimiter: str
) -> tuple[list[str], list[str]]:
    """The columns' names, and the rows that gave them."""
    text = above.map(
        lambda cell: "" if cell is None else re.sub(r"\.0$|^Unnamed: \d+$", "", str(cell))
    )
    filled = [
        j for j in body.columns.drop(key) if any(c not in ("", None) for c in body[j].iloc[-50:])
    ]

    def merit(i: int) -> tuple[int, ...]:
        given = [cell for cell in text.iloc[i][filled] if _kind(cell) in ("words", "number")]
        lead = text.iat[i, key]
        # Names start with a letter more often than units and weights do.
        lettered = sum(cell[0].isalpha() for cell in given)
        # Units stand below the names, with nothing over the dates.
        units = not lead and i > 0 and all(text.iloc[i - 1][[key, *filled]])
        naming = bool(_NAMING.fullmatch(lead)) and not units
        signs = bool(DATE_NAME.search(lead)), naming and bool(lead), lettered, naming
        return len(given), len(set(given)), *signs, -i if naming or units else i

    best, *others = sorted(range(len(text)), key=merit, reverse=True)
    names, places = text.iloc[best].copy(), [text.index[best]]
    for i in others[:2]:  # Names may repeat across two rows, as with several tickers.
        upper, lower = text.iloc[min(i, best)], text.iloc[max(i, best)]
        both = (carried(upper) + " " + lower).str.strip()
        if i < best + 2 and names[filled].duplicated().any() and both[filled].is_unique:
            names[filled], places = both[filled], [*places, text.index[i]]
    names[key] = next(filter(DATE_NAME.fullmatch, [names[key], text.iat[-1, key]]), names[key])
    listed = names.iloc[: above.iloc[best].count()].tolist()
    # R gives its row names no heading. But so a decimal comma would look, were there no points.
    sure = delimiter != "," or any("." in str(cell) for cell in body.iloc[:50, 1:].to_numpy().flat)
    if sure and len(listed) + 1 == body.shape[1] and all(body.iloc[:, -1]) and body[0].is_unique:
        listed = ["", *above.iloc[best].dropna()]
    return listed, places
