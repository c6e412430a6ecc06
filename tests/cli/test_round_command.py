import json

import numpy as np
import pandas as pd
import pytest

from botorch_boop.cli import main
from botorch_boop.cli.arguments import parser
from botorch_boop.cli.bvar.command import _load
from botorch_boop.cli.bvar.model import build_model, builtin_table
from botorch_boop.cli.bvar.model_file import parse_model
from botorch_boop.cli.bvar.objective import Tuning
from botorch_boop.cli.bvar.report import _cell

SMALL = ["--columns", "realgdp,cpi,tbilrate", "--draws", "200"]


@pytest.fixture
def boop(capsys):
    def run(*args, status=0):
        assert main(["bvar", *map(str, args)]) == status
        return capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_round_is_written_out_and_its_record_repeats_it(boop, tmp_path):
    scenario = [
        "--condition",
        "tbilrate:level=0.5,1",
        "--shocks",
        "policy",
        "--event",
        "realgdp<0 for 2",
    ]
    signs = ["--sign", "policy=tbilrate+,cpi-", "--impact", "policy=0.25", "--cumulative"]
    out, err = boop(*SMALL, *scenario, *signs, "--horizon", 6, "--seed", 3, "--out", tmp_path)
    assert "the condition on tbilrate (level) is 0.5, 1 from 2009Q4" in err
    assert "realgdp<0 for 2 is about realgdp (per cent a year)" in err
    assert all(
        word in out for word in ("gain over (0.2, 0.5, 1)", "rotations accepted", "scenario takes")
    )
    levels = pd.read_csv(tmp_path / "forecast_level.csv", index_col=[0, 1])
    assert levels.loc["tbilrate"].iloc[:2].to_numpy() == pytest.approx(
        np.repeat([[0.5], [1]], 5, 1)
    )
    written = {path.stem for path in tmp_path.glob("*.csv")}
    assert written >= {
        "paths",
        "baseline",
        "forecast_annual",
        "events",
        "historical_decomposition",
        "shocks",
    }
    again = boop("--model", tmp_path / "model.toml").out
    assert again[again.index("explosive") :] == out[out.index("explosive") :]


@pytest.mark.slow
def test_the_record_keeps_every_option_that_shapes_the_round(boop, tmp_path):
    builtin_table().cells[["infl", "unemp"]].to_csv(path := tmp_path / "data.csv")
    (out := tmp_path / "out").mkdir()
    (out / "baseline.csv").touch()
    options = ["--frequency", "yearly", "--errors", "sv", "--responses-at", 1980, "--draws", 50]
    options += ["--shrinkage", "series", "--hyperprior", 0.5, "--at", "0.2,0.5,1,0.5,0.1"]
    first, err = boop(path, *options, "--integrate", "--out", out)
    assert "nothing to integrate over" in err
    assert f"baseline in {out} are from an earlier round" in err
    record = parse_model((out / "model.toml").read_text())
    assert (record.shrinkage, record.hyperprior, record.fix["rho"]) == ("series", 0.5, 0.5)
    again = boop(path, "--model", out / "model.toml").out
    assert again[again.index("explosive") :] == first[first.index("explosive") :]


@pytest.mark.parametrize(
    ("ends", "text"),
    [
        ((12890.2, 13012.4, 13140.1), "13012 (12890, 13140)"),
        ((9.5031, 9.5122, 9.5214), "9.512 (9.503, 9.521)"),
        ((6.930889, 6.930889, 6.930889 + 1e-14), "6.931 (6.93, 6.93)"),
        ((-1.9912, 3.2001, 8.3923), "3.2 (-1.99, 8.39)"),
    ],
)
def test_a_forecast_is_printed_with_the_digits_that_its_band_needs(ends, text):
    assert _cell(pd.Series(ends, ["5%", "median", "95%"])) == text


def test_held_values_print_a_forecast_and_a_conditions_units(boop):
    out, err = boop(*SMALL, "--at", "0.2,0.5,1", "--condition", "tbilrate=0.25")
    assert "on tbilrate (change) is 0.25 from 2009Q4; for levels, write tbilrate:level=" in err
    assert "0.25 (0.25, 0.25)" in out


def test_released_cells_are_not_printed_as_forecasts(boop, tmp_path):
    data = builtin_table().cells[["infl", "unemp"]].astype(float)
    data.iloc[-1, 0] = np.nan
    data.to_csv(tmp_path / "ragged.csv")
    out, err = boop(
        tmp_path / "ragged.csv", "--at", "0.2,0.5,1", "--draws", 100, "--errors", "normal"
    )
    assert "9.6 (9.6" not in out
    assert out.splitlines()[-1].startswith("infl")
    assert out.endswith("in 2009Q3\n")
    assert "non-stationary" not in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--condition", "cpi:levels=1"], "did you mean level?"),
        (["--condition", "cpi@2009Q1=1"], "known already"),
        (["--condition", "cpi=1", "--shocks", "oil"], "--shocks names oil"),
        (["--sign", "policy=tbilrate"], "not of the form"),
        (["--sign", "policy=cpi+", "--sign", "policy=cpi-"], "gives cpi both signs"),
        (["--event", "cpi"], "not of the form"),
        (["--evaluate", 199], "at the first origin"),
    ],
)
def test_a_slip_is_refused_before_the_search(boop, options, message):
    assert message in boop(*SMALL, *options, status=1).err


def test_an_interval_may_state_its_coverage():
    text = "coverage = 0.95\n[series.infl]\nsteady_state = [1, 3]\n[series.unemp]\ncoverage = 0.5"
    model = build_model(builtin_table(), parse_model(text))
    assert model.steady_state_sd[:, 0].tolist() == pytest.approx(
        [1 / 1.96, model.data[:, 1].std().item()], rel=1e-4
    )


@pytest.mark.slow
def test_an_evaluation_takes_its_default_priors_from_the_past(boop, tmp_path):
    data, forecasts = builtin_table().cells[["infl", "unemp"]].astype(float), []
    for name in ("one", "other"):
        data.to_csv(tmp_path / "data.csv")
        options = ["--evaluate", 3, "--horizon", 2, "--draws", 50, "--at", "0.2,0.5,1", "--json"]
        scores = json.loads(boop(tmp_path / "data.csv", *options, "--out", tmp_path / name).out)[
            "scores"
        ]
        forecasts.append(pd.read_csv(tmp_path / name / "past_forecasts.csv")["forecast"])
        data.iloc[-1] += 3
    assert forecasts[0].equals(forecasts[1])
    assert len(scores) == 5 * 2 * 2


@pytest.mark.slow
def test_an_evaluation_on_workers_is_the_serial_one(boop):
    options = [*SMALL, "--evaluate", 4, "--retune", 2, "--horizon", 2]
    assert boop(*options, "--workers", 2).out == boop(*options).out


def test_a_repeated_fix_adds_up_and_an_evaluation_doubts_a_saved_one(boop, tmp_path):
    held = ["--fix", "lambda1=0.3", "--fix", "lambda2=0.4,lambda3=1"]
    (tmp_path / "model.toml").write_text(text := boop(*SMALL, *held, "--print-model").out)
    assert parse_model(text).fix == {"lambda1": 0.3, "lambda2": 0.4, "lambda3": 1}
    out, err = boop("--model", tmp_path / "model.toml", "--evaluate", 2, "--draws", 20)
    assert "these scores are too good" in err
    assert "retuned" not in out


def test_long_names_answer_to_their_parts_and_keep_the_table_aligned(boop, tmp_path):
    names = {"infl": "Prices (all)", "unemp": "Unemployment rate, whole country (%)"}
    data = builtin_table().cells[[*names, "tbilrate"]].rename(columns=names)
    data.rename(columns={"tbilrate": "Prices (money)"}).to_csv(path := tmp_path / "a.csv")
    held = [path, "--at", "0.2,0.5,1", "--draws", 100]
    out, _ = boop(*held, "--condition", "Unemployment rate, whole country=7", "--shocks", "all")
    *_, head, _, unemployment, _ = out.splitlines()
    assert unemployment.index("7 (7, 7)") == head.index("2009Q4")
    error = boop(*held, "--condition", "Prices=2", status=1).err
    assert "could be Prices (all) or Prices (money)" in error


@pytest.mark.filterwarnings("always")
def test_a_warning_is_printed_once(boop, tmp_path):
    builtin_table().cells[["cpi", "m1", "pop"]].to_csv(path := tmp_path / "levels.csv")
    _, err = boop(path, "--at", "0.2,0.5,1", "--draws", 100, "--condition", "cpi=220")
    assert err.count("of the draws are explosive, so") == 1


def test_common_shrinkage_overrides_a_model_file(tmp_path):
    (path := tmp_path / "model.toml").write_text(
        'shrinkage = "series"\nhyperprior = 0.5\n'
        'fix = { "lambda2[infl]" = 0.3, "lambda2[unemp]" = 0.4 }\n[series.infl]\n[series.unemp]\n'
    )
    (plain := tmp_path / "plain.toml").write_text("[series.infl]\n[series.unemp]\n")

    def tuning(*options):
        args = parser().parse_args(["bvar", "--model", *map(str, options)])
        first, (_, spec, model) = _load(args)[1], _load(args)  # As with a journal.
        assert spec == first
        return Tuning(model, spec, args)

    assert "lambda2[infl]" in tuning(path).bounds
    common = tuning(path, "--shrinkage", "common")
    assert list(common.free) == ["lambda1", "lambda2", "lambda3"]
    assert common.label == tuning(plain).label
