"""From a file's bytes to rows of cells."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

Cell = str | float
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class Row(NamedTuple):
    """A row's number, counted from 1 as an editor shows it, and its cells. Empty ones are ""."""

    number: int
    cells: list[Cell]


def read_cells(path: Path, sheet: str | None, notes: list[str]) -> tuple[list[Row], str | None]:
    """The rows that are not blank, and the delimiter. A workbook has none."""
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        rows, delimiter = _workbook_rows(raw, path, sheet, notes), None
    elif raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV")
    else:
        rows, delimiter = _text_rows(decode(raw, path, notes), path)
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    if not rows:
        raise ValueError(f"{path} is empty")
    return rows, delimiter


def decode(raw: bytes, path: Path, notes: list[str]) -> str:
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and raw[:400].count(0) > len(raw[:400]) / 3:
        encodings = ["utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding).rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            notes += [f"{path.name} is not UTF-8, so it is read as Windows-1252"] * (
                encoding == "cp1252"
            )
            return text
    raise ValueError(f"{path} is not text in a known encoding; save it as UTF-8")


def _text_rows(text: str, path: Path) -> tuple[list[Row], str]:
    def split(delimiter: str) -> list[Row]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            return [Row(reader.line_num, [_tidy(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"row {reader.line_num} of {path} cannot be read: {error}") from None

    if declared := re.match(r'"?sep=(.)"?\s', text):  # Excel's hint.
        return split(declared[1])[1:], declared[1]
    # Commas come last, since they also turn up inside numbers.
    for delimiter in (each for each in "\t;|," if each in text):
        rows = split(delimiter)
        widths = [len(r.cells) for r in rows if re.search(r"\d", "".join(map(str, r.cells)))]
        if 2 * sum(width > 1 for width in widths) > len(widths):
            top = [
                r.cells for r in rows[:20] if re.search(r"[^\W\deE]", "".join(map(str, r.cells)))
            ]
            if delimiter != "," or not top or any(len(cells) > 1 for cells in top):
                return rows, delimiter
    return split("\t"), "\t"  # One column, whose commas are part of its numbers.


def _workbook_rows(raw: bytes, path: Path, sheet: str | None, notes: list[str]) -> list[Row]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles.
            book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise ValueError(f"{path} is not a workbook that can be read ({error})") from None
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"{path} has no sheet {sheet}; it has {', '.join(book.sheetnames)}")

    def numbers(page: openpyxl.worksheet.worksheet.Worksheet) -> int:
        return sum(isinstance(value, int | float) for row in page.values for value in row)

    page = book[sheet] if sheet is not None else max(book.worksheets, key=numbers)
    if sheet is None and len(book.worksheets) > 1:
        notes.append(
            f"reading the sheet with the most numbers, {page.title}; --sheet picks another"
        )
    rows = list(page.iter_rows())
    if any(_is_percentage(cell) for row in rows for cell in row):
        notes.append("cells that show per cent are read as they show: 5% is 5")
    return [Row(i, list(map(_workbook_cell, row))) for i, row in enumerate(rows, start=1)]


def _is_percentage(cell: Any) -> bool:
    # A sign in quotes, or after a backslash, is only a label.
    return type(cell.value) in (int, float) and "%" in re.sub(r'".*?"|\\.', "", cell.number_format)


def _workbook_cell(cell: Any) -> Cell:
    if isinstance(value := cell.value, datetime.date):
        return value.isoformat()
    if type(value) in (int, float):
        return float(f"{100 * value:.15g}" if _is_percentage(cell) else value)
    return "" if value is None else _tidy(str(value))


def _tidy(text: str) -> str:
    return " ".join(re.sub("[\u200b\u200e\u200f\ufeff]", "", text).split())
