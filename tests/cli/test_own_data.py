import ast
import json
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_boop.cli import main
from botorch_boop.cli.advice import with_options
from botorch_boop.cli.bvar.model import build_model
from botorch_boop.cli.bvar.model_file import format_model, parse_model, preset_text
from botorch_boop.tables import Table
from estimators.advice import advise

pytestmark = pytest.mark.filterwarnings("ignore:the optimum lies on")


def panel(rows=100, series=2, root=0.6):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, series)) + rng.normal(size=(rows, 1))
    for t in range(1, rows):
        x[t] += root * x[t - 1] + 0.3 * (1 - root) * x[t - 1, ::-1]
    return pd.DataFrame(
        5 + x, pd.period_range("1980Q1", periods=rows, freq="Q", name="date")
    ).add_prefix("y")


@pytest.fixture
def boop(tmp_path, capsys):
    def run(frame, *args, model=None):
        frame.to_csv(tmp_path / "data.csv")
        if model is not None:
            (tmp_path / "model.toml").write_text(model)
            args += ("--model", tmp_path / "model.toml")
        status = main(["bvar", str(tmp_path / "data.csv"), "--json", *map(str, args)])
        out, err = capsys.readouterr()
        return (json.loads(out) if out.startswith("{") else out) if status == 0 else None, err

    return run


@pytest.mark.slow
def test_from_a_file_to_tables_and_figures_with_awkward_names(boop, tmp_path):
    frame = panel().set_axis(["=SUM(A1)", r"US$ \frac $x"], axis=1).assign(country="SE")
    out, notes = boop(
        frame, "--out", tmp_path / "out", "--lags", "auto", "--horizon", 4, "--draws", 200
    )
    assert "default prior for =SUM(A1): steady state" in notes
    assert "left out country (text" in notes
    assert notes.splitlines()[-1] == f"the fan chart is in {tmp_path / 'out' / 'forecast.png'}"
    assert json.loads((tmp_path / "out/summary.json").read_text()) == out
    forecast = pd.read_csv(tmp_path / "out/forecast.csv")
    assert list(forecast["series"].unique()) == ["'=SUM(A1)", r"US$ \frac $x"]
    assert list(forecast["date"][:4]) == ["2005Q1", "2005Q2", "2005Q3", "2005Q4"]
    assert len(list((tmp_path / "out").glob("*.png"))) == 8
    saved, _ = boop(frame, "--at", "1,1,1", model=(tmp_path / "out/model.toml").read_text())
    assert saved["value"] == boop(frame, "--at", "1,1,1", "--lags", "auto")[0]["value"]


@pytest.mark.slow
def test_rescaling_a_series_and_its_prior_shifts_the_value_and_nothing_else(boop):
    model = "[series.y0]\nsteady_state = [{}, {}]\n[series.y1]"
    plain, _ = boop(panel(), model=model.format(4, 6))
    scaled, _ = boop(panel() * [100, 1], model=model.format(400, 600))
    # Rounding can turn a search another way, so two agree only to within its tolerance.
    shift = -98 * math.log(100)
    error = math.hypot(plain["stderr"], scaled["stderr"])
    assert scaled["value"] - plain["value"] == pytest.approx(shift, abs=0.05 + 3 * error)
    at = "--at", ",".join(map(str, plain["params"].values()))
    plain, _ = boop(panel(), *at, model=model.format(4, 6))
    scaled, _ = boop(panel() * [100, 1], *at, model=model.format(400, 600))
    assert scaled["value"] - plain["value"] == pytest.approx(shift, abs=1e-3)


@pytest.mark.slow
def test_a_regime_shifts_the_steady_state_and_the_forecast(boop, tmp_path):
    frame = panel()
    frame.loc["1995Q1":, "y0"] += 20
    model = '[regimes.new]\nstart = "1995Q1"\n'
    model += "[series.y0]\nsteady_state = [0, 10]\nshifts = {new = [0, 30]}"
    boop(frame, "--at", "0.3,0.5,1", "--out", tmp_path / "out", "--horizon", 40, model=model)
    # The regimes' means have an sd of about 0.8, but the estimates are within 0.3 or so of those.
    old, new = frame["y0"][:60].mean(), frame["y0"][60:].mean()
    steady, forecast = (saved(tmp_path / "out", k)["median"] for k in ("steady_state", "forecast"))
    assert [*steady, forecast.iloc[-1]] == pytest.approx([old, new - old, new], abs=1.5)


@pytest.mark.parametrize(
    ("transform", "expected"), [("diff", np.diff), ("growth", lambda x: 400 * np.diff(np.log(x)))]
)
def test_transforms(transform, expected):
    frame, spec = (
        panel() + 20,
        parse_model(f'start = "1981Q1"\n[series.y0]\ntransform = "{transform}"'),
    )
    assert build_model(Table.of(frame), spec).data[:, 0].numpy() == pytest.approx(
        expected(frame["y0"])[3:]
    )


# A trend has no steady state, so the chains may rightly fail to agree on one.
@pytest.mark.filterwarnings("always::estimators.DoubtfulEstimateWarning")
def test_a_trending_series_gets_a_warning(boop):
    _, notes = boop(
        panel().assign(y1=lambda f: f["y1"].cumsum()), "--print-model", "--columns", "y0"
    )
    assert "non-stationary" not in notes
    _, notes = boop(panel().assign(y1=lambda f: f["y1"].cumsum()), "--at", "0.2,0.5,1")
    assert "warning: y1 may be non-stationary" in notes


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("lag = 2", "unknown key lag; did you mean lags?"),
        (
            "[series.y0]\nsteady = [1, 2]",
            "series.y0 has an unknown key steady; did you mean steady_state?",
        ),
        ('[series.y0]\ntransform = "grwth"', "did you mean growth?"),
        ("[series.y0]\nsteady_state = [2, 1]", "series.y0.steady_state must be [low, high]"),
        ('[series.y0]\ntransform = "log"', "which has no log"),
        ('[regimes.r]\nstart = "2050"', "regime r must cover some"),
        ("[bounds]\nlambda1 = [0, 1]", "lambda1 must be positive"),
        ('end = "soon"', "'soon' is not a date"),
        ("lags = ", "model.toml: Invalid value"),
    ],
)
def test_a_bad_model_file_is_one_line(boop, model, cause):
    out, err = boop(panel() - 5, model=model)
    assert (out, err.count("\n")) == (None, 1)
    assert cause in err


def test_too_many_series_are_refused_with_the_limit(boop):
    assert "15,000 coefficients" in boop(panel(series=100))[1]


def test_presets_and_the_manuals_example_are_model_files(capsys):
    page = (Path(__file__).parents[2] / "docs/reference/model-file.md").read_text("utf-8")
    assert main(["bvar", "--preset", "large", "--print-model"]) == 0
    for text in (
        capsys.readouterr().out,
        preset_text("medium"),
        re.search("```toml(.*?)```", page, re.S)[1],
    ):
        spec = parse_model(text)
        assert len(spec.series) > 1
        assert parse_model(format_model(spec)) == spec


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::estimators.DoubtfulEstimateWarning")
def test_twenty_one_persistent_series_with_four_lags(boop):
    out, _ = boop(panel(200, 21, root=0.99 - 0.3 * 0.01 / 0.7), "--lags", 4, "--draws", 200)
    assert out["reason"] == "converged"
    assert out["stderr"] < 0.1
    assert out["gain"] > 0


AT = ("--at", "0.3,0.5,1", "--draws", 400)


def saved(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=[0, 1])


@pytest.mark.slow
def test_far_rows_are_named_and_auto_chooses_other_errors(boop, tmp_path):
    frame = panel()
    frame.loc["2000Q2"] -= [30, 20]
    assert re.search("warning: .* at 2000Q2.*--errors", boop(frame, *AT)[1])
    out, notes = boop(
        frame, *AT, "--errors", "auto", "--fix", "rho=0.5,sigma=0.1", "--out", tmp_path
    )
    assert "far outside" not in notes
    assert list(out["comparison"]) == ["normal", "t", "sv", "t-sv"]
    assert out["errors"] in ("t", "t-sv")
    assert out["value"] > out["comparison"]["normal"]["value"] + 50
    assert out["params"]["nu"] < 8
    assert "average" in out["responses_at"]
    assert pd.read_csv(tmp_path / "volatility.csv", index_col=0)["outlier"]["2000Q2"]
    assert (tmp_path / "volatility.png").exists()


def test_gaps_and_a_ragged_edge_are_unknowns(boop, tmp_path):
    frame = panel().drop(pd.Period("1990Q1"))
    frame.iloc[[1, -1], 0] = np.nan
    _, notes = boop(frame, *AT, "--out", tmp_path, "--horizon", 2)
    assert "y0 is missing, and so is an unknown, in 1990Q1, 2004Q4" in notes
    assert "the sample starts at 1980Q3" in notes
    forecast = saved(tmp_path, "forecast")
    assert list(forecast.loc["y1"].index) == ["2004Q4", "2005Q1", "2005Q2"]
    assert list(forecast.loc["y1", "2004Q4"]) == pytest.approx([frame["y1"].iloc[-1]] * 5)
    assert forecast.loc["y0", "2004Q4"].is_unique


@pytest.mark.slow
def test_a_dummy_and_a_trend_move_the_steady_state_and_are_not_forecast(boop, tmp_path):
    frame = panel().assign(crisis=[0] * 40 + [1] * 20 + [0] * 40, trend=np.arange(100))
    frame["y0"] += 0.1 * frame["trend"] - 6 * frame["crisis"]
    assert "--deterministic" in boop(frame, *AT)[1]
    boop(frame, *AT, "--deterministic", "trend", "--out", tmp_path, "--horizon", 30)
    assert list(saved(tmp_path, "forecast").index.unique(0)) == ["y0", "y1"]
    effects = saved(tmp_path, "steady_state").loc["y0"]
    for term, truth in (("crisis", -6), ("trend", 0.1)):
        assert (
            abs(effects["median"][term] - truth) < effects.eval("`95%` - `5%`")[term] < abs(truth)
        )
    last = effects["median"]["constant"] + effects["median"]["trend"] * (129 - 49.5)
    assert saved(tmp_path, "forecast").loc["y0"]["median"].iloc[-1] == pytest.approx(last, abs=0.6)


def test_a_term_without_a_pattern_needs_its_future(boop):
    frame = panel().assign(oil=np.random.default_rng(1).normal(size=100))
    assert "need oil up to 2007Q4" in boop(frame, *AT, "--deterministic", "oil")[1]
    frame.iloc[-12:, :2] = np.nan
    assert boop(frame, *AT, "--deterministic", "oil")[0] is not None


@pytest.mark.slow
def test_the_options_are_saved_in_the_model_file(boop, tmp_path):
    options = "--errors t --fix nu=6 --foreign Y1 --shift 1995Q1 --condition y1=9,,9 --stationary"
    first, _ = boop(
        panel(), *AT, *options.split(), "--sigma-prior", "proper", "--out", tmp_path / "a"
    )
    again, _ = boop(
        panel(), *AT, "--out", tmp_path / "b", model=(tmp_path / "a/model.toml").read_text()
    )
    assert again["value"] == first["value"]
    assert (forecast := saved(tmp_path / "b", "forecast")).equals(saved(tmp_path / "a", "forecast"))
    assert list(forecast.loc["y1"]["5%"][:3] == 9) == [True, False, True]


@pytest.mark.filterwarnings("always:.* explosive")
def test_explosive_draws_get_advice_that_can_be_typed(boop, tmp_path):
    frame = panel(48)
    frame["y0"] += 1.09 ** np.arange(48)
    assert re.search("warning: .*explosive.*--stationary", boop(frame, *AT, "--out", tmp_path)[1])


@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_a_journal_from_complete_rows_resumes_on_a_ragged_file(boop, tmp_path):
    frame, model = panel(), "".join(f"[series.y{j}]\n" for j in range(2))
    journal = ("--journal", tmp_path / "a.jsonl", "--draws", 50, "--max-evaluations")
    boop(frame[:-1], *journal, 3, model=model)
    frame.iloc[-1, 0] = np.nan
    assert boop(frame, *journal, 5, model=model)[0]["evaluations"] == 5


def test_no_advice_names_a_keyword_of_python():
    root = Path(__file__).parents[2] / "estimators/bvar"
    calls = [n for p in root.rglob("*.py") for n in ast.walk(ast.parse(p.read_text("utf-8")))]
    advised = [n for n in calls if isinstance(n, ast.Call) and ast.unparse(n.func) == "advise"]
    assert len(advised) > 10
    remedies = {k.arg: ast.unparse(k.value) for n in advised for k in n.keywords if k.arg}
    shown = with_options(pickle.loads(pickle.dumps(ValueError(advise("it fails", **remedies)))))
    assert "--burn-in" in shown
    assert not re.search(r"burn_in|first_batch|_sd|stationary\(|errors=", shown)


def test_a_series_name_is_not_taken_for_advice():
    message = advise("burn_in is constant", drop="drop it")
    assert with_options(ValueError(message)) == "burn_in is constant; leave it out of --columns"


@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_default_priors_that_differ_in_their_rounding_resume_a_journal(boop, tmp_path):
    frame = panel() - panel().mean()  # So the prior means are nothing but rounding.
    journal = ("--journal", tmp_path / "a.jsonl", "--draws", 50, "--max-evaluations")
    boop(frame, *journal, 3)
    assert boop(frame * (1 + 1e-13) + 1e-14, *journal, 5)[0]["evaluations"] == 5


def test_sizes_that_are_too_large_together_are_refused_before_the_search(boop):
    error = boop(panel(), "--draws", 1_000_000, "--horizon", 1000)[1]
    assert "the limit is 200,000,000; lower --draws" in error
    assert "horizon is above the limit" in boop(panel(), model="horizon = 99999")[1]
