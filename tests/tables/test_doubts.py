"""Tables that could be taken for others, and their ordinary likes. The numbers are made up."""

import numpy as np
import pandas as pd
import pytest

from botorch_boop.tables import read_table

QUARTERS = pd.period_range("2010Q1", periods=24, freq="Q")
HALVES = pd.date_range("2001", periods=30, freq="6MS")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def read(tmp_path):
    def written(rows, **options):
        (tmp_path / "a").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
        return read_table(tmp_path / "a", **options)

    return written


def warned(table):
    for name in table.numeric:
        table.series(name)
    return " ".join(note for note in table.notes if note.startswith("boop: warning"))


def long(rng, extra):
    pairs = [(date, name) for date in QUARTERS for name in ("gdp", "cpi")]
    rows = ([x, *pair, round(rng.normal(), 2)] for x, pair in zip(extra, pairs, strict=True))
    return [["nr", "date", "series", "amount"], *rows]


@pytest.mark.parametrize(("low", "size"), [(1, 48), (100_000, 900_000), (7_000_000, 9999)])
def test_random_ids_in_a_long_table_are_no_series_unless_named(read, rng, low, size):
    ids = low + rng.choice(size, 48, replace=False)
    table = read(long(rng, ids))
    assert table.numeric == ["gdp amount", "cpi amount"]
    assert "gdp nr (random IDs" in table.notes[1]
    assert list(table.series("gdp nr")) == list(ids[::2])


def test_whole_numbers_that_depend_on_the_series_or_the_date_stay(read, rng):
    noise = rng.normal(0, 20_000, 48)
    for counts in (
        np.tile([3e5, 9e5], 24) + noise,
        5e5 + noise[::2].cumsum().repeat(2) + noise / 9,
    ):
        assert len(read(long(rng, counts.astype(int))).numeric) == 4


def test_random_ids_in_a_wide_table_are_warned_of(read, rng):
    columns = QUARTERS, rng.choice(10**6, 24), (1e5 + rng.normal(900, 500, 24).cumsum()).round()
    warning = warned(read([["date", "nr", "jobs"], *zip(*columns, strict=True)]))
    assert "nr is read as a series" in warning
    assert "jobs" not in warning


def halves(values, labels=("vår", "höst")):
    rows = ([d.year, labels[d.month > 6], x] for d, x in zip(HALVES, values, strict=True))
    return [["år", "termin", "x"], *rows]


def test_half_years_in_words_are_refused_or_warned_of(read, rng):
    noise = rng.normal(2, 0.5, 30)
    with pytest.raises(ValueError, match="--date-columns"):
        read(halves(noise.cumsum().round(2)))
    assert "half-years, list them in order with --months" in warned(read(halves(noise.round(2))))
    assert not warned(read(halves(noise.round(2)), orientation="long"))


def test_two_yearly_series_far_apart_get_only_a_note(read, rng):
    table = read(halves((np.tile([10, 90], 15) + rng.normal(size=30)).round(2), ("men", "women")))
    assert table.numeric == ["men", "women"]
    assert not warned(table)
    assert "men and women in termin are read as different yearly series" in table.notes[-1]


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        *(
            (labels, {"date_columns": ["år", "termin"]})
            for labels in (("vår", "höst"), ("H1", "H2"), (1, 2), ("I", "II"))
        ),
        (("vår", "höst"), {"months": ["vår", "höst"]}),
    ],
)
def test_half_years_are_read_when_the_user_says_so(read, rng, labels, options):
    values = rng.normal(size=30).round(2)
    series = read(halves(values, labels), **options).series("x")
    assert series.to_dict() == dict(zip(HALVES, values, strict=True))


def test_half_years_in_a_doubtful_order_or_side_by_side_are_refused(read, rng):
    rows = halves(rng.normal(size=30).round(2), ("autumn", "spring"))
    with pytest.raises(ValueError, match="pass --months"):
        read(rows, date_columns=["år", "termin"])
    table = read(rows, date_columns=["år", "termin"], months=["spring", "autumn"])
    assert table.series("x").iloc[0] == rows[2][2]
    rows = [["år", "vår", "höst"], *([2001 + i, *rng.normal(size=2)] for i in range(9))]
    with pytest.raises(ValueError, match="take turns"):
        read(rows, months=["vår", "höst"])


def beside_decimals(cells, mark="."):
    rates = (each.replace(".", mark) for each in ("2.5", "2.75", "1.5", "3.1"))
    return [["date", "x", "rate"], *zip(QUARTERS, cells, rates, strict=False)]


@pytest.mark.parametrize("mark", ".,")
def test_thousands_show_beside_whole_numbers_whatever_other_columns_use(read, mark):
    rows = beside_decimals(["951", "987", f"1{mark}003", f"1{mark}020"], mark)
    table = read(rows)
    assert list(table.series("x")) == [951, 987, 1003, 1020]
    assert table.series("rate").iloc[0] == 2.5
    assert f"read as 1003, to suit the whole numbers beside it; pass --decimal {mark}" in warned(
        table
    )
    assert read(rows, decimal=mark).series("x").iloc[2] == 1.003


@pytest.mark.parametrize(
    "cells", ["1.003 1.021 1.118 1.204", "0 1 1.003 2.125", "101.125 102 103.375 104"]
)
def test_three_decimals_are_no_thousands(read, cells):
    table = read(beside_decimals(cells.split()))
    assert list(table.series("x")) == list(map(float, cells.split()))
    assert not warned(table)


@pytest.mark.parametrize("heading", [None, "V{}", "{}"])
def test_an_undated_table_that_runs_across_is_asked_about(read, rng, heading):
    meant = dict(
        zip(("gdp", "cpi", "rate"), rng.normal(size=(3, 30)).round(2).tolist(), strict=True)
    )
    rows = [["name", *(heading.format(i + 1) for i in range(30))]] if heading else []
    rows += [[name, *values] for name, values in meant.items()]
    with pytest.raises(ValueError, match=r"--orientation across.*--dates none"):
        read(rows)
    table = read(rows, orientation="across", order="none")
    assert {name: list(table.series(name)) for name in table.numeric} == meant
    assert "30 columns" in table.notes[0]
    assert len(read(rows, orientation="down").numeric) == 30


def test_without_row_labels_it_is_only_warned_of(read, rng):
    values = rng.normal(size=(3, 30)).round(2)
    assert "may run across" in warned(read(values))
    assert not warned(read(values.T))
    assert list(read(values, orientation="across", order="none").series("row 2")) == list(values[1])
