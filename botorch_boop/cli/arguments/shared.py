"""Options that several commands take."""

from __future__ import annotations

import argparse

from botorch_boop.cli.arguments import values


def add_file_options(command: argparse.ArgumentParser, default: str) -> None:
    command.add_argument("file", nargs="?", help=f"a CSV, TSV or xlsx file (default: {default})")
    group = command.add_argument_group("reading the file")
    group.add_argument("--start", metavar="1990Q1", help="the sample's first date")
    group.add_argument("--end", metavar="2017Q2", help="the sample's last date")
    group.add_argument(
        "--sheet", metavar="NAME", help="the sheet (default: the first that holds a table)"
    )
    add = group.add_argument
    add(
        "--delimiter",
        type=values.delimiter,
        metavar="MARK",
        help="the mark between cells, or the word tab",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, if 1,234 is ambiguous",
    )
    add("--missing", action="append", default=[], metavar="TEXT", help="a cell that means no value")
    add("--header", type=values.row, metavar="ROW", help="the row of the names, or 0 for none")
    add("--last-row", type=values.count, metavar="ROW", help="the last row of data")
    add(
        "--orientation",
        choices=["down", "across", "long", "calendar"],
        help="the dates run down, or across; or a row for each series and date; or years down and "
        "their months or quarters across",
    )
    add(
        "--date-columns",
        type=values.names,
        default=[],
        metavar="A,B",
        help="the date's column, or those of its year, quarter or month, and day",
    )
    add(
        "--date-format",
        metavar="FORMAT",
        help="as for strptime, with %%q for a quarter and %%s for Unix time; a space joins columns",
    )
    add(
        "--months",
        type=values.names,
        default=[],
        metavar="A,B",
        help="the file's words for the 12 months, 4 quarters or 2 half-years, in the year's order",
    )
    add(
        "--dates",
        dest="order",
        choices=["dmy", "mdy", "none"],
        help="whether the day or the month comes first, or that there are no dates",
    )
    group.add_argument(
        "--frequency", choices=["monthly", "quarterly", "yearly"], help="average the series to this"
    )


def add_search_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)"
    )
    command.add_argument("--max-evaluations", type=int, metavar="N", help="end the search after N")
    command.add_argument("--journal", metavar="PATH", help="keep each evaluation here, and resume")
    command.add_argument(
        "--workers", type=values.limited("workers"), metavar="N", help="evaluate N points at once"
    )
    command.add_argument("--scheduler", metavar="ADDRESS", help="evaluate on this Dask cluster")
    command.add_argument("--out", metavar="DIR", help="write tables, figures and the summary here")
    command.add_argument("--json", action="store_true", help="print one JSON object")


def add_inference_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--posterior", action="store_true", help="also draw from the posterior, under a flat prior")
    add(
        "--level",
        type=values.level,
        default=0.95,
        help="the intervals' probability (default: 0.95)",
    )
