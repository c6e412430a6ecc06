"""Files in the layouts of statistical offices and other packages. Their numbers are made up."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_boop.cli import main
from botorch_boop.cli.arguments import parser
from botorch_boop.cli.bvar.command import _load
from botorch_boop.cli.reading import load_series

FILES = Path(__file__).parent / "files"


def arguments(command, name, *options) -> Namespace:
    return parser().parse_args([command, str(FILES / name), *options])


def clean(name):
    return pd.read_csv(FILES / f"{name}.clean.csv", index_col=0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("newest_first_unknown_dates.csv", []),
        ("yyyymm.csv", []),
        ("stata_int.csv", []),
        ("r_time.csv", []),
        ("r_write_table.txt", []),
        ("units_row.csv", []),
        ("eurostat_flags.csv", []),
        ("wide.csv", []),
        ("sdmx_long.csv", []),
        ("ecb_comma_names.csv", []),
        ("ecb_comma_names.csv", ["--columns", "Output, volume,prices,CCC.Q.U2.X"]),
        ("ecb_comma_names.csv", ["--columns", 'AAA.Q.U2.X,Prices (BBB.Q.U2.X),"Rate, 3 months"']),
        ("bear_sheets.xlsx", []),
        ("bear_factor.xlsx", []),
        ("fred_mixed.csv", ["--frequency", "quarterly"]),
        ("dummy.csv", []),
    ],
)
def test_a_panel_is_read_as_its_plain_twin(name, options):
    model = _load(arguments("bvar", name, *options))[2]
    twin = clean("monthly" if name == "yyyymm.csv" else "quarterly")
    np.testing.assert_allclose(model.data, twin, rtol=1e-14)
    if name != "r_write_table.txt":
        assert list(map(str, model.index)) == list(twin.index)
    if not name.startswith("ecb"):
        assert list(model.names) == list(twin)


@pytest.mark.parametrize(
    ("name", "twin", "label", "step"),
    [
        ("sdmx_one.csv", "ons", "OBS_VALUE", 1 / 12),
        ("bundesbank_m.csv", "ons", "BBX.M.A", 1 / 12),
        ("ons.csv", "ons", "Made-up rate", 1 / 12),
        ("fred_daily.csv", "fred_daily", "RATE10", 1 / 252),
        ("yfinance.csv", "yfinance", "Close", 1 / 252),
    ],
)
def test_one_series_is_read_as_its_plain_twin(name, twin, label, step):
    series, times, _ = load_series(arguments("sde", name), positive=True)
    assert (series.name, list(series)) == (label, list(clean(twin)["value"]))
    assert np.diff(times) == pytest.approx(step)


def test_prices_on_weekends_shorten_the_step():
    _, times, notes = load_series(arguments("sde", "seven_day.csv"), positive=True)
    assert np.diff(times) == pytest.approx(1 / 365)
    assert "1/365" in notes[-1]


@pytest.mark.parametrize("end", ["2015Q4", "2015.75"])
def test_decimal_years_are_dates_and_still_a_diffusions_times(end):
    assert str(_load(arguments("bvar", "r_time.csv", "--end", end))[2].index[-1]) == "2015Q4"
    _, times, _ = load_series(
        arguments("sde", "r_time.csv", "--column", "rate", "--end", end), True
    )
    assert list(times) == list(np.arange(2008, 2016, 0.25))


@pytest.mark.parametrize(("name", "twin"), [("ragged", "quarterly"), ("one_month_gap", "monthly")])
def test_a_missing_cell_is_the_only_unknown(name, twin):
    data = _load(arguments("bvar", f"{name}.csv"))[2].data.numpy()
    known = ~np.isnan(data)
    assert (~known).sum() == 1
    assert list(data[known]) == list(clean(twin).to_numpy()[known])


def test_mixed_frequencies_are_named_with_a_way_on(capsys):
    assert main(["bvar", str(FILES / "fred_mixed.csv")]) == 1
    assert "mixed frequencies: gdp" in (error := capsys.readouterr().err)
    assert "--frequency quarterly" in error


def test_a_quarter_with_a_month_missing_has_no_mean(tmp_path):
    frame = clean("monthly")
    frame.to_csv(tmp_path / "a.csv")
    model = _load(arguments("bvar", tmp_path / "a.csv", "--frequency", "quarterly"))[2]
    assert (str(model.index[0]), str(model.index[-1])) == ("2021Q2", "2025Q4")
    np.testing.assert_allclose(model.data[0], frame.iloc[1:4].mean())


def test_a_run_says_how_it_read_the_file(capsys):
    assert (
        main(
            [
                "sde",
                str(FILES / "bear_sheets.xlsx"),
                "--model",
                "ou",
                "--column",
                "rate",
                "--proposal",
                "exact",
                "--json",
            ]
        )
        == 0
    )
    out, notes = capsys.readouterr()
    assert json.loads(out)["reason"] == "converged"
    assert notes.splitlines()[0] == (
        "read bear_sheets.xlsx, sheet data (--sheet picks daily): a column for each series; "
        "by the date column, quarterly from 2008Q1 to 2019Q4"
    )
    notes = load_series(arguments("sde", "ons.csv"), positive=True)[2]
    assert notes[1].startswith("left out rows 2 to 8")
    assert notes[1].endswith("27 rows of longer periods")
