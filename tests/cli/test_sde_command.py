import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from shifted_seeds import unshifted

from botorch_boop.cli import main
from estimators import smc


@pytest.fixture
def boop(capsys):
    def run(*args):
        assert main(["sde", *map(str, args), "--json"]) == 0
        out, err = capsys.readouterr()
        return {**json.loads(out, parse_constant=pytest.fail), "notes": err}

    return run


@pytest.fixture
def file_of(tmp_path):
    def write(values):
        pd.DataFrame({"x": np.asarray(values)}).to_csv(tmp_path / "data.csv", index=False)
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize(
    ("stock", "maximum"), [("AAPL", -1762.64), ("HPQ", -2232.51), ("YHOO", -2118.46)]
)
@pytest.mark.slow
def test_cev_reaches_the_exact_maximum(boop, shared_data, stock, maximum):
    out = boop(shared_data(f"stocks/{stock}.csv"), "--model", "cev")
    assert out["value"] == pytest.approx(maximum, abs=0.1)


def test_gbm_has_its_closed_form(boop, file_of):
    returns = np.random.default_rng(0).normal(0.01, 0.05, 300)
    prices = 50 * np.exp(np.r_[0, returns.cumsum()])
    out = boop(file_of(prices), "--model", "gbm", "--dt", "1/12")
    gamma = returns.std() * 12**0.5
    top = (stats.norm.logpdf(returns, returns.mean(), returns.std()) - np.log(prices[1:])).sum()
    assert out["aic"] == pytest.approx(4 - 2 * top, abs=0.1)
    expected = {"theta0": gamma / 25**0.5, "gamma": gamma / 600**0.5}
    assert out["param_stderr"] == pytest.approx(expected, rel=0.05)


def test_built_in_prices_need_no_file(capsys):
    assert main(["sde", "--model", "cev"]) == 0
    out = capsys.readouterr().out
    for label in ("psi", "95% interval", "log likelihood", "AIC", "bias", "converged"):
        assert label in out


def exact_maximum(model, data, dt, start):
    likelihood = smc.DiffusionLikelihood(model, data, dt=dt, proposal="exact")
    found = optimize.minimize(lambda x: -likelihood.exact(x), start, method="Nelder-Mead")
    return -found.fun


@pytest.mark.slow
def test_cir_near_zero_gets_its_exact_fit(boop, file_of):
    with unshifted():  # Not every path comes so near.
        data = smc.cir.simulate((0.3, -1, 1), 1.0, steps=300, dt=0.1, seed=0, substeps=5)
    out = boop(file_of(data), "--model", "cir", "--dt", 0.1)
    assert out["value"] == pytest.approx(exact_maximum(smc.cir, data, 0.1, (0.3, -1, 1)), abs=0.1)
    assert "exact density" in out["notes"]


@pytest.mark.slow
def test_a_wild_outlier_gets_its_exact_fit(boop, file_of):
    returns = np.random.default_rng(0).normal(0, 0.02, 300)
    returns[100:102] += math.log(1000), -math.log(1000)
    prices = np.exp(np.r_[0, returns.cumsum()])
    out = boop(file_of(prices), "--model", "gbm")
    top = (stats.norm.logpdf(returns, returns.mean(), returns.std()) - np.log(prices[1:])).sum()
    assert out["value"] == pytest.approx(top, abs=0.1)


@pytest.mark.slow
def test_an_outlier_that_no_fit_suits_is_named(capsys, file_of):
    data = smc.cir.simulate((1, -1, 0.5), 1.0, steps=100, dt=0.1, seed=0, substeps=2)
    data[40] *= 1000
    assert main(["sde", str(file_of(data)), "--model", "ou", "--proposal", "exact"]) == 1
    assert "row 42" in capsys.readouterr().err


@pytest.mark.slow
def test_bounds_are_widened_when_the_rough_fit_is_poor(boop, file_of, tmp_path):
    with unshifted():  # Not every path has a poor rough fit.
        data = smc.cir.simulate((0.2, -1, 1), 1.0, steps=500, dt=0.1, seed=1)
    options = "--dt", 0.1, "--proposal", "exact", "--journal", tmp_path / "journal"
    out = boop(file_of(data), "--model", "cev", *options)
    lines = (tmp_path / "journal").read_text().splitlines()
    assert "box" in [json.loads(line).get("type") for line in lines]
    assert out["value"] == pytest.approx(exact_maximum(smc.cev, data, 0.1, (1, 1, 0.7)), abs=0.1)


@pytest.mark.parametrize(
    ("values", "args", "cause"),
    [
        ([1, 2, -3, 4, 5], [], "x is -3 at row 4, but cev is always positive"),
        ([1, 2, 3], ["--column", "y"], "no column y"),
    ],
)
def test_a_user_error_is_one_line(capsys, file_of, values, args, cause):
    assert main(["sde", str(file_of(values)), *args]) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]


def test_the_posterior_of_a_geometric_brownian_motion(boop, file_of):
    returns = 0.3 / 252**0.5 * np.random.default_rng(0).normal(size=300)
    found = boop(file_of(np.exp(np.r_[0, returns.cumsum()])), "--model", "gbm", "--posterior")
    # Under a prior that is flat in its log, a normal's variance is scaled inverse χ².
    ends = np.sqrt(252 * 300 * returns.var() / stats.chi2.ppf([0.975, 0.025], 299))
    gamma = found["posterior"]["params"]["gamma"]
    assert [gamma["low"], gamma["high"]] == pytest.approx(ends, rel=0.01)
