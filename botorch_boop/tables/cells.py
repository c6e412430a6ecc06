"""From a file's bytes to a grid of cells."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_boop.tables.dates import is_date
from botorch_boop.tables.numbers import Cell, is_number, parse
from botorch_boop.tables.options import Options

_MOST_BYTES, _MOST_CELLS = 50_000_000, 10_000_000
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
# What unpacking and parsing a damaged workbook may raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)
Rows = dict[int, list[Cell]]


def read_cells(path: Path, options: Options, notes: list[str]) -> tuple[pd.DataFrame, str, str]:
    """The rows that are not blank, by place; a text's delimiter; and words for a workbook's sheet.

    An empty cell is "", and one past the end of a text's row is None.
    """
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    _limit(path, size=len(raw))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        (rows, source), delimiter = _workbook(raw, path, options.sheet, notes), ""
    else:
        (rows, delimiter), source = _text(decode(raw, path, notes), path, options.delimiter), ""
    if not (rows := {i: cells for i, cells in rows.items() if any(cell != "" for cell in cells)}):
        raise ValueError(f"{path} is empty")
    _limit(path, cells=len(rows) * (width := max(map(len, rows.values()))))
    if missing := {*options.missing, *map(_as_number, options.missing)}:
        rows = {i: ["" if cell in missing else cell for cell in cells] for i, cells in rows.items()}
    padded = [
        [*cells, *[None if delimiter else ""] * (width - len(cells))] for cells in rows.values()
    ]
    return pd.DataFrame(padded, [f"row {i}" for i in rows], dtype=object), delimiter, source


def decode(raw: bytes, path: Path, notes: list[str]) -> str:
    encodings = [name for mark, name in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and raw[:400].count(0) > len(raw[:400]) / 3:
        encodings = ["utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding).rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                notes.append(f"{path.name} is not UTF-8, so it is read as Windows-1252")
            return text
    raise ValueError(f"{path} is not text in a known encoding; save it as UTF-8")


def _as_number(text: str) -> Cell:
    """A workbook holds a code such as −99 as a number."""
    return text if (value := parse(text, ".")) is None else value


def _limit(path: Path, size: int = 0, cells: int = 0) -> None:
    if size > _MOST_BYTES or cells > _MOST_CELLS:
        raise ValueError(f"{path} is over 50 MB unpacked, or 10 million cells; save a part of it")


def _text(text: str, path: Path, told: str | None) -> tuple[Rows, str]:
    def split(delimiter: str) -> Rows:
        lines = io.StringIO(text, newline=None)
        trimmed = (f"{line.strip()}\n" for line in lines) if delimiter == " " else lines
        reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
        try:
            return {reader.line_num: list(map(_tidy, cells)) for cells in reader}  # noqa: B035
        except csv.Error as error:
            raise ValueError(f"row {reader.line_num} of {path} cannot be read: {error}") from None

    if told is not None:
        return split(told), told
    if declared := re.match(r'"?sep=(.)"?\s', text):  # Excel's hint.
        return split(declared[1]) | {1: []}, declared[1]
    # Commas and spaces come last, since they also turn up inside numbers and names.
    for delimiter in (each for each in "\t;|, " if each in text):
        rows = split(delimiter)
        lines = [(delimiter.join(map(str, cells)), len(cells) > 1) for cells in rows.values()]
        data = [(line, parted) for line, parted in lines if re.search(r"\d", line)]
        top = [parted for line, parted in lines[:20] if re.search(r"[^\W\deE]", line)]
        inside = delimiter == "," and top and not any(top)
        inside = inside or (delimiter == " " and all(is_number(line) for line, _ in data[-20:]))
        if not inside and 2 * sum(parted for _, parted in data) > len(data):
            for cells in rows.values() if delimiter == " " else ():
                if is_date(first := " ".join(map(str, cells[:2]))):  # As in 2019 Q1, unquoted.
                    cells[:2] = [first]
            return rows, delimiter
    return split("\t"), "\t"


def _workbook(raw: bytes, path: Path, sheet: str | None, notes: list[str]) -> tuple[Rows, str]:
    """The sheet asked for, or else the first to hold a table. One named data comes first."""
    import openpyxl

    best: tuple[int, str, list[Any]] = (-1, "", [])
    size = 0
    with suppress(*_DAMAGE):
        size = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    _limit(path, size=size)
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = [page for page in book.worksheets if sheet in (None, page.title)]
            pages.sort(key=lambda p: (p.sheet_state != "visible", p.title.lower() != "data"))
            for page in (page for page in pages if best[0] < 30):
                page.reset_dimensions()  # Some programs state them wrongly.
                rows = list(page.iter_rows())
                count = sum(
                    bool(re.fullmatch(r"-?\d+[.,]\d+", str(_cell(c)))) for r in rows for c in r
                )
                best = max(best, (count, page.title, rows), key=lambda each: each[0])
            uncomputed = _uncomputed(raw, *best[1:]) if pages else []
    except _DAMAGE as error:
        raise ValueError(f"{path} is not a workbook that can be read ({error})") from None
    if not pages:
        raise ValueError(f"{path} has no sheet {sheet}; it has {', '.join(book.sheetnames)}")
    _, title, rows = best
    if uncomputed:
        raise ValueError(
            f"{uncomputed[0]} of sheet {title} in {path} is a formula with no stored value "
            f"({len(uncomputed)} in all); open the file in a spreadsheet and save it"
        )
    if any(_is_percentage(cell) for row in rows for cell in row):
        notes.append("cells that show per cent are read as they show: 5% is 5")
    others = ", ".join(name for name in book.sheetnames if name != title)
    source = f", sheet {title}" + f" (--sheet picks {others})" * bool(others)
    return {i: list(map(_cell, row)) for i, row in enumerate(rows, start=1)}, source


def _uncomputed(raw: bytes, title: str, rows: list[Any]) -> list[str]:
    """The cells whose formulas no spreadsheet has run, as in a file that a script wrote."""
    import openpyxl

    # A formula that gave an empty text has another type.
    blank = {
        cell.coordinate
        for row in rows
        for cell in row
        if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
    }
    if not blank:
        return []
    page = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[title]
    page.reset_dimensions()
    formulas = (cell for row in page.iter_rows() for cell in row if cell.data_type == "f")
    return [cell.coordinate for cell in formulas if cell.coordinate in blank]


def _is_percentage(cell: Any) -> bool:
    # A sign in quotes, or after a backslash, is only a label.
    return type(cell.value) in (int, float) and "%" in re.sub(r'".*?"|\\.', "", cell.number_format)


def _cell(cell: Any) -> Cell:
    if type(value := cell.value) in (int, float, bool):
        return float(f"{100 * value:.15g}" if _is_percentage(cell) else value)
    return value.isoformat() if isinstance(value, datetime.date) else _tidy(str(value or ""))


def _tidy(text: str) -> str:
    if not text.isascii():  # Other scripts have their own digits.
        text = re.sub(r"\d", lambda digit: str(int(digit[0])), text)
    return " ".join(re.sub("[\u200b\u200e\u200f\ufeff]", "", text).split())
