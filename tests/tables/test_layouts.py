"""A table is read as it was meant, or refused with a way on. It is never misread."""

import io
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_boop.tables import read_table

FILES = Path(__file__).parent / "files"
CASES = "dash_for_minus dates_within_headings dutch_quarters flagged_date flagged_headings"
CASES += " long_little_overlap long_no_overlap magnitude_column month_dot_year spaced_signs"
CASES += " total_row unix_times year_and_quarter"


def whole(table):
    return pd.concat([table.series(name) for name in table.numeric], axis=1)


@pytest.mark.parametrize("name", CASES.split())
def test_a_hard_file_is_read_as_its_plain_twin(name):
    found, twin = whole(read_table(FILES / f"{name}.csv")), pd.read_csv(FILES / f"{name}.clean.csv")
    if "date" in twin:
        assert [str(date)[:10] for date in found.index] == twin.pop("date").tolist()
    np.testing.assert_array_equal(found, twin)


FINNISH = ["tammi", "helmi", "maalis", "huhti", "touko", "kesä", "heinä", "elo", "syys", "loka"]
FINNISH += ["marras", "joulu"]
ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]


def part(period):
    return period.quarter if period.freqstr[0] == "Q" else period.month


def seconds(period):
    return int(period.start_time.timestamp())


# How a date is written, in one cell or two, and the `--date-format` that would settle it.
STYLES = {
    "Q": [
        (lambda p: [p.strftime("%YQ%q")], "%YQ%q"),
        (lambda p: [p.strftime("%q. neljännes %Y")], "%q. neljännes %Y"),
        (lambda p: [p.strftime("Ceny stałe %Y kw.%q")], "Ceny stałe %Y kw.%q"),
        (lambda p: [p.strftime("FY%y-%q")], "FY%y-%q"),
        (lambda p: [p.strftime("%q.%Y")], "%q.%Y"),
        (lambda p: [f"{p.year}. {ROMAN[p.quarter - 1]}. negyedév"], None),
    ],
    "M": [
        (lambda p: [p.strftime("%m.%Y")], "%m.%Y"),
        (lambda p: [f"{p.year}年{p.month}月"], "%Y年%m月"),
        (lambda p: [p.strftime("%m%Y")], "%m%Y"),
        (lambda p: [p.strftime("%y%m")], "%y%m"),
        (lambda p: [f"{FINNISH[p.month - 1]} {p.year}"], None),
        (lambda p: [p.year, FINNISH[p.month - 1]], None),
        (lambda p: [p.strftime("Index %b %Y")], "Index %b %Y"),
    ],
}
for styles in STYLES.values():
    styles += [
        (lambda p: [p.year, part(p)], None),
        (lambda p: [part(p), p.year], None),
        (lambda p: [p.year % 100, part(p)], None),
        (lambda p: [p.start_time.strftime("%d.%m.%Y")], "%d.%m.%Y"),
        (lambda p: [seconds(p)], "%s"),
        (lambda p: [1000 * (seconds(p) - 3600)], None),
        (lambda p: [(p.start_time - pd.Timestamp("1899-12-30")).days], None),
    ]


@st.composite
def layouts(draw):
    """The table that is meant, the rows of a file, and the options that describe them."""
    pick, maybe = (lambda *each: draw(st.sampled_from(each))), lambda: draw(st.booleans())
    code, rng = pick("Q", "M"), np.random.default_rng(draw(st.integers(0, 99)))
    dates = pd.period_range(pick("1996-01", "2010-01", "2013-07"), periods=pick(26, 37), freq=code)
    levels = np.array([0, 100, 3000][: pick(1, 2, 3)])
    values = (levels + rng.normal(size=(len(dates), len(levels))).cumsum(0)).round(2)
    meant = pd.DataFrame(values, dates, ["BKT", "Hinnat", "Työ"][: len(levels)])
    (style, pattern), comma, minus = pick(*STYLES[code]), maybe(), pick("-", "–", "− ")

    def number(x):
        return f"{x:.2f}".replace(".", "," if comma else ".").replace("-", minus)

    rows = meant[:: pick(1, -1)]
    stamps = [list(map(str, style(date))) for date in rows.index]
    flagged = maybe() and not stamps[0][-1].replace(".", "").isdigit()
    stamps[list(rows.index).index(dates[-1])][-1] += pick(" p", "*", " (ennakko)", " 7") * flagged
    heads, extra = ["Aika", "Osa"][: len(stamps[0])], pick([], [["Kerroin", "6"]], [["Tila", "ok"]])
    orientation = pick("down", "across", "long")
    if orientation == "long":
        grid = [[*heads, "Sarja", "Luku", *(e[0] for e in extra)]]
        cells = [
            [*stamp, name, number(row[name]), *(e[1] for e in extra)]
            for stamp, (_, row) in zip(stamps, rows.iterrows(), strict=True)
            for name in meant
        ]
        grid += sorted(cells, key=lambda row: row[len(heads)]) if maybe() else cells
    else:
        grid = [[*heads, *meant, *(e[0] for e in extra)]]
        for stamp, row in zip(stamps, rows.to_numpy(), strict=True):
            grid.append([*stamp, *map(number, row), *(e[1] for e in extra)])
        if maybe():
            label = [pick("Yhteensä", ""), ""][: len(heads)]
            grid.append([*label, *map(number, values.sum(0)), *[""] * len(extra)])
    last = len(dates) * (len(levels) if orientation == "long" else 1) + 1
    if orientation == "across":
        grid, last = list(map(list, zip(*grid, strict=True))), len(grid[0])
    title = pick([], [["Taulukko 3, vuodet 2010"], []])
    told = {"orientation": orientation, "header": len(title) + 1, "last_row": len(title) + last}
    told |= {"date_format": pattern, "date_columns": [] if orientation == "across" else heads}
    sure = (
        pattern and not flagged and not (orientation == "across" and len(grid[0]) > len(dates) + 1)
    )
    return meant, title + grid + pick([], [["Lähde: tilastokeskus"]]), told if sure else None


def assert_is(table, meant):
    found = whole(table)
    assert list(found.index) == list(meant.index)
    np.testing.assert_array_equal(found[list(meant)] if meant.shape[1] > 1 else found, meant)
    assert found.shape == meant.shape


@pytest.mark.parametrize("examples", [40, pytest.param(200, marks=pytest.mark.slow)])
def test_any_layout_is_read_rightly_or_refused_and_options_settle_it(tmp_path, examples):
    @settings(derandomize=True, database=None, max_examples=examples, deadline=None)
    @given(layout=layouts(), delimiter=st.sampled_from(";\t"))
    def check(layout, delimiter):
        (meant, rows, told), path = layout, tmp_path / "a.csv"
        path.write_text("".join(f"{delimiter.join(row)}\n" for row in rows), "utf-8")
        try:
            assert_is(read_table(path), meant)
        except ValueError as refusal:
            assert " --" in str(refusal)  # noqa: PT017  A refusal is optional.
        if told:
            assert_is(read_table(path, **told), meant)

    check()


def read(tmp_path, content, **options):
    (path := tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **options)


def lines(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


X = np.random.default_rng(0).normal(5, 1, 48).round(2).tolist()
QUARTERS = pd.period_range("2010Q1", periods=48, freq="Q")


def test_counters_and_constants_are_no_series_unless_they_are_named(tmp_path):
    rows = [(q, i, q.quarter, 6, x) for i, (q, x) in enumerate(zip(QUARTERS, X, strict=True))]
    table = read(tmp_path, lines("when,trend,season,unit,x", rows))
    assert table.numeric == ["x"]
    assert "by when and season" in table.notes[0]
    assert table.notes[1] == "left out trend (a counter), unit (constant)"
    assert table.series("trend").tolist() == list(range(48))


def test_a_counter_orders_a_table_without_dates(tmp_path):
    table = read(tmp_path, lines("Zeit,x", [(i / 4, x) for i, x in enumerate(X)][::-1]))
    assert (whole(table)["x"].tolist(), table.times.iloc[-1]) == (X, 11.75)


@pytest.mark.parametrize("label", ["Summa", ""])
def test_a_total_is_left_out_unless_the_user_keeps_it(tmp_path, label):
    content = lines(
        "who,x", [*((f"{'abcdef'[i % 6] * (i + 1)}", x) for i, x in enumerate(X)), (label, sum(X))]
    )
    assert whole(table := read(tmp_path, content))["x"].tolist() == X
    assert "row 50 (a summary" in table.notes[1]
    assert len(read(tmp_path, content, last_row=50).cells) == 49


@pytest.mark.parametrize(
    ("header", "row", "cause", "options", "shape"),
    [
        (
            "y,half,x",
            lambda i: (2000 + i // 2, 1 + i % 2, X[i]),
            "counts as a calendar",
            {"orientation": "long"},
            (24, 2),
        ),
        (
            "y,kk,x",
            lambda i: (2000 + i // 12, FINNISH[i % 12], X[i]),
            "counts as a calendar",
            {"date_columns": ["y", "kk"]},
            (48, 1),
        ),
        ("q,x", lambda i: (1 + i % 4, X[i]), "q may hold dates", {"order": "none"}, (48, 1)),
        (
            "d,x,s",
            lambda i: (QUARTERS[i], X[i], "AB"[i > 20]),
            "different series",
            {"orientation": "long"},
            (48, 2),
        ),
        (
            "d,s,x,z",
            lambda i: (QUARTERS[i], "AB"[i > 20], X[i], X[-i] + 99 * (i > 20)),
            "different series",
            {"orientation": "down"},
            (48, 2),
        ),
        (
            "d,x",
            lambda i: (QUARTERS[i], "k.A." if i == 9 else X[i]),
            "--missing",
            {"missing": ["k.A."]},
            (48, 1),
        ),
        (
            "d,x",
            lambda i: (QUARTERS[i ^ 1], X[i]),
            "sorts the rows",
            {"date_columns": ["1"]},
            (48, 1),
        ),
    ],
)
def test_what_the_shape_leaves_open_is_asked(tmp_path, header, row, cause, options, shape):
    content = lines(header, map(row, range(48)))
    with pytest.raises(ValueError, match=cause):
        whole(read(tmp_path, content))
    assert whole(read(tmp_path, content, **options)).shape == shape


def test_a_remark_on_one_series_does_not_part_it(tmp_path):
    rows = [
        (q, x, "provisional" if q.year > 2020 else "final")
        for q, x in zip(QUARTERS, X, strict=True)
    ]
    assert whole(read(tmp_path, lines("d,x,kind", rows)))["x"].tolist() == X


def test_years_months_and_days_under_any_headings(tmp_path):
    days = pd.bdate_range("2020-01-01", periods=300)
    rows = [(d.day, d.month, d.year, X[i % 48]) for i, d in enumerate(days)]
    assert list(read(tmp_path, lines("pv,kk,v,x", rows)).cells.index) == list(days)


def test_numbered_quarters_across_with_their_mean(tmp_path):
    rows = [(2000 + i, *X[4 * i : 4 * i + 4], 5.5) for i in range(12)]
    table = read(tmp_path, lines("v,1,2,3,4,Mean", rows))
    assert (whole(table)["value"].tolist(), table.notes[1]) == (X, "left out Mean")


def test_data_under_an_unread_heading_are_not_dropped(tmp_path):
    content = lines(",".join(["", *map(str, QUARTERS[:47]), "{}"]), [("x", *X)])
    with pytest.raises(ValueError, match="column 49 holds numbers, but its heading '2O21Q4'"):
        read(tmp_path, content.format("2O21Q4"))
    assert read(tmp_path, content.format("Mean")).notes[1] == "left out column 49 (Mean)"


def workbook(last):
    book = openpyxl.Workbook()
    for row in [("date", "x", "z"), *((str(q), X[i], last(i)) for i, q in enumerate(QUARTERS))]:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_a_workbooks_truth_values_and_formulas(tmp_path):
    assert read(tmp_path, workbook(lambda i: i > 40)).series("z").tolist() == [0] * 41 + [1] * 7
    with pytest.raises(ValueError, match=r"C2 of sheet Sheet .* formula with no stored value"):
        read(tmp_path, workbook(lambda i: f"=B{i + 2}*2"))


def test_a_damaged_workbook_is_refused_or_still_right(tmp_path):
    raw, refused = workbook(lambda i: X[-i]), 0
    assert zipfile.is_zipfile(io.BytesIO(raw))
    for place in range(4, len(raw), 61):
        refused += 1
        with suppress(ValueError):
            assert (
                read(tmp_path, raw[:place] + b"\xff\x13" + raw[place + 2 :]).series("x").tolist()
                == X
            )
            refused -= 1
    assert refused > 10


def test_a_total_under_dates_across_is_no_series(tmp_path):
    rows = [("x", *X), ("z", *X[::-1]), ("Alle", *np.add(X, X[::-1]).round(2))]
    table = read(tmp_path, lines(",".join(["", *map(str, QUARTERS)]), rows))
    assert (table.numeric, table.notes[1]) == (["x", "z"], "left out Alle (the sum of the others)")


MONTHS = pd.period_range("2010-01", periods=48, freq="M")
YEARS = [(2010 + i, *X[12 * i : 12 * i + 12]) for i in range(4)]


def with_yearly_rows(label, yearly):
    rows = [
        [(*label(p), x)] + [(*yearly(p), 60.5)] * (p.month == 12)
        for p, x in zip(MONTHS, X, strict=True)
    ]
    return [row for each in rows for row in each]


def each(periods, label):
    return [(*label(p), x) for p, x in zip(periods, X, strict=True)]


@pytest.mark.parametrize(
    ("header", "rows", "dates"),
    [
        (",".join(["Rok", *ROMAN]), YEARS, MONTHS),
        (
            ",2010,2011,2012,2013,2014",
            [(p.strftime("%b"), *X[i::12], "") for i, p in enumerate(MONTHS[:12])],
            MONTHS,
        ),
        (
            ",x",
            each(MONTHS, lambda p: [p.strftime("%Y %b" if p.month == 12 else "%b")])[::-1],
            MONTHS,
        ),
        ("d,x", each(QUARTERS, lambda p: [f"{p.year}.{p.quarter}/4"]), QUARTERS),
        (
            "Év,N,x",
            each(
                QUARTERS,
                lambda p: [p.year if p.quarter == 1 else "", f"{ROMAN[p.quarter - 1]}. név"],
            ),
            QUARTERS,
        ),
        ("d,code,x", each(MONTHS, lambda p: [p, p.strftime("%Y00%m%m")]), MONTHS),
        (
            "v,kk,x",
            with_yearly_rows(lambda p: [p.year, p.strftime("%b")], lambda p: [p.year, "Annual"]),
            MONTHS,
        ),
        (
            "d,x",
            with_yearly_rows(lambda p: [p.strftime("%YMM%m")], lambda p: [f"{p.year}JJ00"]),
            MONTHS,
        ),
        (
            "d,t,x",
            each(
                hours := pd.date_range("2020", periods=48, freq="4h"),
                lambda p: [p.date(), f"{p:%H:%M}"],
            ),
            hours,
        ),
    ],
)
def test_calendars_of_statistical_offices(tmp_path, header, rows, dates):
    found = whole(read(tmp_path, lines(header, rows))).dropna()
    assert (list(found.index), found.shape[1], found.iloc[:, 0].tolist()) == (list(dates), 1, X)


def test_twelve_unknown_headings_may_be_months(tmp_path):
    content = lines(
        ",".join(["v", *FINNISH]),
        [(row[0], *np.add(row[1:], 9 * i)) for i, row in enumerate(YEARS)],
    )
    with pytest.raises(ValueError, match="--orientation calendar"):
        read(tmp_path, content)
    assert list(read(tmp_path, content, orientation="calendar").cells.index) == list(MONTHS)
