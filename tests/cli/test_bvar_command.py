import json
import math
import shutil
import statistics
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from botorch_boop import load_result
from botorch_boop.cli import main

# Independent NumPy results on FRED-QD through 2017Q2, and their own standard errors.
REFERENCE = [
    ("medium", "0.1,0.5,1", -3093.71),
    ("medium", "0.27,0.43,0.76", -3064.88),
    ("medium", "0.3,0.38,0.69", -3064.98),
    ("medium", "0.3,0.4,0.9", -3065.06),
    ("medium", "3,0.9,0.2", -3288.22),
    ("medium", "0.02,0.05,4", -3275.99),
    ("medium", "0.267,0.4,0.667", -3064.78),
    *(
        pytest.param("large", at, value, marks=pytest.mark.slow)
        for at, value in [
            ("0.1,0.5,1", -7734.67),
            ("0.3,0.4,0.9", -7690.87),
            ("0.52,0.11,1.79", -7574.89),
            ("0.51,0.094,1.48", -7571.50),
        ]
    ),
]
REFERENCE_STDERR = {"medium": 0.01, "large": 0.05}
# A normal error is beyond 3 standard errors once in 370 runs, and beyond 4 once in 16,000.
SIGMAS = 4


@pytest.fixture
def boop(capsys):
    def run(*args):
        assert main(["bvar", *map(str, args), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize(("preset", "at", "expected"), REFERENCE)
@pytest.mark.slow
def test_at_reproduces_the_reference(boop, shared_data, preset, at, expected):
    out = boop(shared_data("fred_qd.csv"), "--preset", preset, "--end", "2017Q2", "--at", at)
    assert out["stderr"] <= {"medium": 0.03, "large": 0.1}[preset]
    assert abs(out["value"] - expected) < SIGMAS * math.hypot(
        out["stderr"], REFERENCE_STDERR[preset]
    )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--end 2020Q3", -3479.52),
        ("--end 2020Q3 --errors t --fix nu=5", -3161.68),
        ("--end 2020Q3 --errors sv --fix rho=0.9,sigma=0.3", -3138.10),
        ("--end 2020Q3 --errors t-sv --fix nu=8,rho=0.9,sigma=0.3", -3119.35),
        ("--end 2019Q4", -3183.60),
        ("--end 2019Q4 --errors t-sv --fix nu=8,rho=0.9,sigma=0.3", -3005.24),
        ("--end 2019Q4 --sigma-prior proper", -3218.70),
        ("--end 1973Q4 --lags 4", -571.28),
    ],
)
@pytest.mark.slow
def test_richer_models_reproduce_the_reference(boop, shared_data, options, expected):
    out = boop(
        shared_data("fred_qd.csv"), "--preset", "medium", "--at", "0.2,0.5,1", *options.split()
    )
    assert out["stderr"] < 0.026
    assert abs(out["value"] - expected) < SIGMAS * math.hypot(out["stderr"], 0.02)


@pytest.mark.slow
def test_the_search_finds_the_medium_optimum(boop, shared_data):
    model = (shared_data("fred_qd.csv"), "--preset", "medium", "--end", "2017Q2")
    found = boop(*model)
    check = boop(*model, "--at", ",".join(map(str, found["params"].values())))
    assert check["value"] > -3064.78 - 0.1 - SIGMAS * check["stderr"]
    assert found["gain"] == pytest.approx(
        3093.71 - 3064.78, abs=0.1 + SIGMAS * found["gain_stderr"]
    )


@pytest.mark.slow
def test_built_in_data_needs_no_file_and_raises_no_doubt(capsys):
    assert main(["bvar", "--json"]) == 0
    printed, notes = capsys.readouterr()
    out = json.loads(printed)
    assert "warning" not in notes
    assert set(out) >= {"params", "value", "stderr", "effort", "evaluations", "seconds", "reason"}
    assert out["reason"] == "converged"
    assert out["gain"] > 3 * out["gain_stderr"]


@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_the_text_report_has_every_figure(capsys):
    main(["bvar", "--max-evaluations", "7"])
    out = capsys.readouterr().out
    for label in ("lambda3", "log marginal likelihood", "±", "gain over (0.1, 0.5, 1)", "sweeps"):
        assert label in out


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["missing.csv"], "missing.csv"),
        (["--preset", "large"], "needs a FRED-QD file"),
        (["--at", "0,0.5,1"], "lambda1"),
        (["--end", "1960Q2"], "rows"),
        (["--lags", "90"], "too many for memory"),
        (["--columns", "realgpd"], "did you mean realgdp?"),
        (["--fix", "nu=5"], "normal errors have no nu"),
        (["--errors", "t", "--fix", "mu=5"], "--fix names mu"),
        (["--errors", "sv", "--fix", "rho=1"], "rho must be from 0 to 0.999"),
        (["--errors", "t", "--method", "paper"], "needs normal errors"),
        (["--condition", "rate=1"], "--condition names rate"),
        (["--condition", "cpi=1,2,3", "--horizon", "2"], "horizon of 2"),
        (["--foreign", "oil"], "foreign names oil"),
        (["--shift", "2050"], "must cover some of the sample"),
        (["--responses-at", "2008Q4"], "--errors sv"),
        (["--end", "1963Q4", "--sigma-prior", "improper"], "--sigma-prior proper"),
        (["--objective", "score", "--holdout", "190"], "without the last 190 rows"),
    ],
)
def test_a_user_error_is_one_line(capsys, args, cause):
    assert main(["bvar", *args]) == 1
    (last,) = capsys.readouterr().err.splitlines()
    assert last.startswith("boop: error: ")
    assert cause in last


@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
@pytest.mark.slow
def test_a_journal_resumes_on_workers_and_refuses_other_data(tmp_path, capsys):
    common = ["bvar", "--journal", str(tmp_path / "search.jsonl"), "--json"]
    assert main([*common, "--max-evaluations", "2"]) == 0
    assert main([*common, "--max-evaluations", "5", "--workers", "2"]) == 0
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["evaluations"] == 5
    assert main([*common, "--end", "2000Q1"]) == 1
    assert "other data" in capsys.readouterr().err


@pytest.mark.slow
def test_a_lambda2_for_each_series_reproduces_the_reference_and_then_beats_it(boop, shared_data):
    model = (shared_data("fred_qd.csv"), "--preset", "medium", "--end", "2019Q4", "--lags", 4)
    model += ("--shrinkage", "series")
    at = boop(*model, "--at", "0.286,0.42,0.08,0.22,0.73,0.24,0.57,0.09,0.82")
    assert at["value"] == pytest.approx(-3113.1, abs=0.05 + SIGMAS * at["stderr"])
    assert boop(*model, "--draws", 100)["value"] > at["value"]


@pytest.mark.filterwarnings("ignore:the optimum lies on")
@pytest.mark.slow
def test_a_hyperprior_pulls_the_series_together(boop, tmp_path):
    model = ("--shrinkage", "series", "--columns", "realgdp,cpi,tbilrate", "--draws", 100)
    free, pulled = boop(*model, "--out", tmp_path), boop(*model, "--hyperprior", 0.1)
    spreads = [
        statistics.stdev(math.log(v) for k, v in out["params"].items() if k.startswith("lambda2["))
        for out in (free, pulled)
    ]
    assert spreads[1] < spreads[0] / 3
    assert free["value"] > pulled["value"]
    assert (tmp_path / "shrinkage.csv").read_text().count("\n") == 4
    assert (tmp_path / "shrinkage.png").exists()


@pytest.mark.parametrize("name", ["v1_bvar.jsonl", "v2_bvar.jsonl"])
def test_journals_of_each_format_resume(boop, tmp_path, name):
    journal = shutil.copy(Path(__file__).parent / "journals" / name, tmp_path)
    with warnings.catch_warnings(action="ignore"):
        before = load_result(journal).history
    assert boop("--journal", journal, "--draws", 100)["reason"] == "converged"
    assert load_result(journal).history[: len(before)] == before


@pytest.mark.slow
def test_no_process_shows_the_deprecation_of_torchscript_but_our_warnings_are_shown():
    # Before torch 2.14 it is a DeprecationWarning, which Python hides unless it is asked.
    command = [sys.executable, "-W", "default", "-m", "botorch_boop.cli", "bvar", "--workers=2"]
    command += ["--max-evaluations=2", "--columns=realgdp,cpi", "--draws=20"]
    err = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "torch.jit" not in err
    assert "boop: warning: the search did not converge" in err
