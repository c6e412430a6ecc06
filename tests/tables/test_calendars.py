"""Layouts whose dates are easily mistaken for data, or for other dates. The numbers are made up."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from botorch_boop.cli.arguments import parser
from botorch_boop.cli.reading import open_table
from botorch_boop.tables import read_table

CZECH = "leden únor březen duben květen červen červenec srpen září říjen listopad prosinec"
CZECH = CZECH.split()
CHINESE = ["一季度", "二季度", "三季度", "四季度"]


def made_up(index):
    rng = np.random.default_rng(1)
    levels = 100 + rng.normal(1, 0.5, len(index)).cumsum()
    return pd.DataFrame({"gdp": levels, "rate": rng.normal(1, 2, len(index))}, index).round(1)


Q = made_up(pd.period_range("2010Q1", periods=22, freq="Q"))
M = made_up(pd.period_range("2015-01", periods=29, freq="M"))
Y = made_up(pd.period_range("2001", periods=12, freq="Y"))
D = made_up(pd.bdate_range("2021-01-04", periods=30))


def down(frame, label=lambda p: [p], heads=("Tid",), step=1):
    return [[*heads, *frame], *([*label(p), *row] for p, row in frame[::step].iterrows())]


def across(*rows):
    return [list(each) for each in zip(*down(*rows), strict=True)]


def long(frame, label, heads):
    rows = [[*label(p), name, x] for name in frame for p, x in frame[name].items()]
    return [[*heads, "Serie", "Dato"], *rows]


def calendar(series, parts, label=lambda year: [year], first=0):
    """A row for each year, which starts `first` periods after the calendar's does."""
    starts = (pd.Period(str(year), series.index.freq) + first for year in range(2009, 2018))
    rows = [[*label(p.year), *(series.get(p + i, "") for i in range(len(parts)))] for p in starts]
    return [row for row in rows if any(row[-len(parts) :])]


def read(tmp_path, rows, **options):
    (path := tmp_path / "a").write_text(
        "".join(";".join(map(str, r)) + "\n" for r in rows), "utf-8"
    )
    return read_table(path, **options)


def assert_is(table, meant):
    found = [table.series(name).dropna() for name in table.numeric]
    assert [each.to_dict() for each in found] == [meant[name].to_dict() for name in meant]


QUARTERS, MONTHS = ["Q1", "Q2", "Q3", "Q4"], list(M.index[:12].strftime("%b"))
READ = {
    "quarters with a zero": (down(Q, lambda p: [f"{p.year}0{p.quarter}"]), Q),
    "French ordinals": (
        down(Q, lambda p: [f"{p.quarter}{'er' if p.quarter == 1 else 'e'} trimestre {p.year}"]),
        Q,
    ),
    "quarters by their last month": (down(Q, lambda p: [p.year, p.month], "ab"), Q),
    "months beside quarters": (down(M, lambda p: [p.year, p.quarter, p.month], "abc"), M),
    "unknown months": (down(M, lambda p: [f"{CZECH[p.month - 1]} {p.year}"], step=-1), M),
    "a short year first": (down(D, lambda p: [f"{p:%y.%m.%d}"], step=-1), D),
    "Stata's days": (down(D, lambda p: [(p - pd.Timestamp("1960")).days]), D),
    "mid-month": (down(M, lambda p: [f"{p.year + (p.month - 0.5) / 12:.3f}"]), M),
    "midnight in Paris": (
        down(M, lambda p: [f"{p.start_time - pd.Timedelta(hours=1):%FT%TZ}"]),
        M,
    ),
    "wide digits": (down(M, lambda p: [str(p).replace("2", "\uff12")]), M),
    "fiscal years": (long(M, lambda p: [(p - 3).year, p.strftime("%b")], "ab"), M),
    "a gap of one year": (down(gappy := M.iloc[[0, 1, 2, *range(15, 24)]]), gappy),
    "a fiscal calendar": (
        [["FY", *MONTHS[3:], *MONTHS[:3]], *calendar(M["gdp"], MONTHS, first=3)],
        M[["gdp"]],
    ),
    "a calendar for each series": (
        [
            ["Serie", "Year", *QUARTERS],
            *(row for k in Q for row in calendar(Q[k], QUARTERS, lambda y, k=k: [k, y])),
        ],
        Q,
    ),
    "a calendar with a flagged year": (
        [["Year", *QUARTERS], *calendar(Q["gdp"], QUARTERS, lambda y: [f"{y}{'*' * (y > 2014)}"])],
        Q[["gdp"]],
    ),
    "row numbers with gaps": (down(Q, lambda p: [p.ordinal + p.year - 2170, p], ["ID", "Tid"]), Q),
    "weekdays and weeks": (down(D, lambda p: [p.date(), p.day_of_week + 1, p.week], "abc"), D),
    "a base year": (down(Q, lambda p: [p, 2010 + 5 * (p.year > 2012)], "ab"), Q),
    "a rare flag": (down(Q, lambda p: [p, "1" * (p.year > 2014)], "ab"), Q),
    "the day of the download": (down(Y, lambda p: [p, "2024-01-15"], "ab"), Y),
    "numbered columns": ([down(Y)[0], [1, 2, 3], *down(Y)[1:]], Y),
    "measures in the headings": (
        [
            ["", *(f"{name} total {p}" for name in Q for p in Q.index)],
            ["Riket", *Q["gdp"], *Q["rate"]],
        ],
        Q,
    ),
    "measures under the years": (
        [
            ["", *(each for p in Y.index for each in (p, ""))],
            ["", *list(Y) * len(Y)],
            ["Riket", *Y.to_numpy().ravel()],
        ],
        Y,
    ),
    "flags beside dates across": (
        [
            ["TIME", *(each for p in Q.index for each in (p, ""))],
            ["GEO"],
            *([k, *(each for x in Q[k] for each in (x, "p"))] for k in Q),
        ],
        Q,
    ),
    "sections": (
        [across(Q)[0], ["Level"], ["all", *Q["gdp"]], ["Change"], ["all", *Q["rate"]]],
        Q,
    ),
    "a label given once": (
        [
            ["Serie", "Tid", "Dato"],
            *([k * (p == Q.index[0]), p, x] for k in Q for p, x in Q[k].items()),
        ],
        Q,
    ),
    "labels with no heading": ([["Tid", "", "Dato"], *long(Q, lambda p: [p], "a")[1:]], Q),
    "a date given once": (
        [
            ["Tid", "Serie", "Dato"],
            *([str(p) * (k == "gdp"), k, Q.loc[p, k]] for p in Q.index for k in Q),
        ],
        Q,
    ),
}


@pytest.mark.parametrize("name", READ)
def test_it_is_read_as_it_was_meant(tmp_path, name):
    rows, meant = READ[name]
    assert_is(read(tmp_path, rows), meant)


LATER = Q["rate"][:8].shift(20, freq="Q")
BESIDE = [
    [p, x, *([LATER.index[i], LATER.iloc[i]] if i < 8 else ["", ""])]
    for i, (p, x) in enumerate(Q["gdp"].items())
]
ASKED = {
    "months as numbers": (
        down(M, lambda p: [p.strftime("%m.%y")], step=-1),
        {"date_format": "%m.%y"},
        M,
    ),
    "days as numbers": (down(D, lambda p: [int(f"{p:%d%m%y}")]), {"date_format": "%d%m%y"}, D),
    "one year of days": (
        down(D, lambda p: [p.year, p.month, p.day], "abc", step=-1),
        {"date_columns": ["a", "b", "c"]},
        D,
    ),
    "the month first, with points": (
        down(M, lambda p: [p.strftime("%m.01.%Y")]),
        {"order": "mdy"},
        M,
    ),
    "quarters in words": (
        long(Q, lambda p: [p.year, CHINESE[p.quarter - 1]], "ab"),
        {"months": CHINESE},
        Q,
    ),
    "whole years of unknown months": (
        across(M[:24], lambda p: [f"{CZECH[p.month - 1]} {p.year}"]),
        {"months": CZECH},
        M[:24],
    ),
    "a calendar in words": (
        [["Rok", *CHINESE], *calendar(Q["gdp"], CHINESE)],
        {"orientation": "calendar"},
        Q[["gdp"]],
    ),
    "tables side by side": (
        [["Date", "gdp", "Date", "rate"], *BESIDE],
        {"date_columns": ["1"]},
        Q[["gdp"]],
    ),
    "a table below another": (
        [*across(Y), *across(Y.add_prefix("x").shift(12, freq="Y"))],
        {"last_row": 3},
        Y,
    ),
    "days of release": (
        down(Y, lambda p: [p, f"{p.year + 1}-03-15"], "ab"),
        {"date_columns": ["a"]},
        Y,
    ),
    "years, and the last quarters": (
        down(Y) + down(Q[8:12])[1:],
        {"last_row": 13},
        Y,
    ),
}


@pytest.mark.parametrize("name", ASKED)
def test_it_is_refused_with_the_option_that_settles_it(tmp_path, name):
    rows, options, meant = ASKED[name]
    option = next(iter(options)).replace("order", "dates").replace("_", "-")
    with pytest.raises(ValueError, match=f"--{option}"):
        read(tmp_path, rows)
    assert_is(read(tmp_path, rows, **options), meant)


def test_the_months_are_listed_on_the_command_line(tmp_path):
    read(tmp_path, down(M, lambda p: [p.year, CZECH[p.month - 1]], "ab", -1), months=CZECH)
    words = ["bvar", str(tmp_path / "a"), "--months"]
    assert_is(open_table(parser().parse_args([*words, ",".join(CZECH)])), M)
    with pytest.raises(ValueError, match="12 different months or 4 quarters"):
        open_table(parser().parse_args([*words, "leden,únor"]))


@pytest.mark.parametrize("form", ["%m.%y", "%y%m"])
def test_naming_a_column_does_not_make_times_of_a_code(tmp_path, form):
    with pytest.raises(ValueError, match="--date-format"):
        read(tmp_path, down(M, lambda p: [p.strftime(form)]), date_columns=["Tid"])


def test_a_name_spelt_another_way_is_the_same_series(tmp_path):
    rows = long(Q, lambda p: [p], "a")
    rows[1][1], rows[5][1], rows[9][1] = "GDP", "gdp.", "\uff47dp"
    assert_is(read(tmp_path, rows), Q)


def test_quintiles_are_no_quarters(tmp_path):
    rows = [[p, *(x + 9 * np.arange(5))] for p, x in Y["rate"].items()]
    assert read(tmp_path, [["Year", *QUARTERS, "Q5"], *rows]).numeric == [*QUARTERS, "Q5"]


@pytest.mark.parametrize(
    "row", [["Vikt", 1000, 250.5], ["", "Mrd", "Prozent"], ["Enhet", "kr", "%"]]
)
def test_weights_and_units_are_no_names(tmp_path, row):
    assert read(tmp_path, [down(Q)[0], row, *down(Q)[1:]]).numeric == list(Q)


def test_a_last_row_of_means_is_no_observation(tmp_path):
    rows = [list(M), *M.to_numpy(), M.sum().round(1), M.mean().round(3)]
    assert read(tmp_path, rows).series("rate").tolist() == M["rate"].tolist()


def test_brackets_are_not_a_minus_in_silence(tmp_path):
    table = read(tmp_path, [*down(Y), [2013, "(113.5)", 1]])
    assert table.series("gdp").iloc[-1] == -113.5
    assert "warning: gdp has (113.5) in row 14" in table.notes[-1]


def test_a_point_that_may_part_thousands_is_asked_about(tmp_path):
    (tmp_path / "a").write_text("year,x\n2001,987\n2002,1.003\n")
    book = openpyxl.Workbook()
    for row in (["year", "x"], [2001, 24900], [2002, "24.937"]):
        book.active.append(row)
    book.save(tmp_path / "b")
    for name in "ab":
        with pytest.raises(ValueError, match="--decimal"):
            read_table(tmp_path / name).series("x")
