from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.tsa.ar_model import AutoReg

from estimators.bvar import SteadyStateBVAR, evaluate, scores

PRIORS = {"lags": 1, "steady_state_mean": 0.0, "steady_state_sd": 1.0}
SETTINGS = {"origins": 4, "horizon": 2, "retune": 2, "fixed": [(0.1, 0.5, 1)], "draws": 64}


@pytest.fixture
def table(simulate):
    return pd.DataFrame(
        simulate(60, 2), pd.period_range("2000Q1", periods=60, freq="Q"), ["a", "b"]
    )


def by_spread(past):
    return float(past.data.std()) / 4, 0.5, 1


def test_a_mixtures_scores_are_their_integrals():
    mean, sd = np.random.default_rng(0).normal([0, 2], [1, 0.3], (4000, 2)).T
    laws = stats.norm(mean, sd)
    parts = (lambda x: laws.cdf(x).mean() ** 2, -20, 1), (lambda x: laws.sf(x).mean() ** 2, 1, 20)
    expected = (
        np.log(laws.pdf(1).mean()),
        sum(integrate.quad(*p)[0] for p in parts),
        laws.cdf(1).mean(),
    )
    assert scores.score(mean, sd, 1.0)[1:] == pytest.approx(expected, abs=0.01)


def test_the_autoregression_is_statsmodels(table):
    mean, sd = scores.autoregression(table["a"].to_numpy(), 3, 5)
    exact = AutoReg(table["a"].to_numpy(), 3).fit().get_prediction(60, 64)
    assert mean == pytest.approx(exact.predicted_mean)
    assert sd == pytest.approx(exact.se_mean * (57 / 53) ** 0.5)


def test_diebold_and_marianos_test_has_its_size():
    noise = np.random.default_rng(0).normal(size=(2000, 82))
    overlapping = noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2]
    assert 0.03 < np.mean([scores.diebold_mariano(each, 3) < 0.05 for each in overlapping]) < 0.085
    assert scores.diebold_mariano(noise[0], 1) == pytest.approx(
        stats.ttest_1samp(noise[0], 0).pvalue
    )


@pytest.mark.parametrize(
    ("errors", "at"), [("normal", (0.3, 0.5, 1)), ("t-sv", (0.3, 0.5, 1, 5, 0.8, 0.3))]
)
@pytest.mark.slow
def test_the_pits_are_those_of_a_forecast_made_then(table, errors, at):
    model = SteadyStateBVAR(table, **PRIORS, errors=errors)
    found = evaluate(model, lambda _: at, origins=3, horizon=3, fixed=[], draws=1500).forecasts
    paths = SteadyStateBVAR(table[:-3], **PRIORS, errors=errors).sample(at, 1, draws=3000).paths(3)
    pits = (paths["a"].unstack() < table["a"][-3:]).mean()
    assert found.xs(("tuned", "a", table.index[-4]), level=[0, 1, 3])[
        "pit"
    ].to_numpy() == pytest.approx(pits, abs=0.04)


def test_nothing_is_used_from_the_future(table):
    changed = table.copy()
    changed.iloc[-2:] += 5
    one, other = (
        evaluate(SteadyStateBVAR(each, **PRIORS), by_spread, **SETTINGS)
        for each in (table, changed)
    )
    same = (one.forecasts["forecast"] == other.forecasts["forecast"]).groupby("origin").all()
    assert same.tolist() == [True, True, True, False]
    errors = (table["a"].diff()[-4:] ** 2).mean() ** 0.5
    assert one.scores()["rmse"]["random walk", "a", 1] == pytest.approx(errors)


def test_it_resumes_and_runs_on_workers(table, tmp_path):
    model, path = SteadyStateBVAR(table, **PRIORS), tmp_path / "past.jsonl"
    whole = evaluate(model, by_spread, **SETTINGS, journal=path)
    path.write_bytes(path.read_bytes()[:-50])
    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="is torn"):
        resumed = evaluate(model, by_spread, **SETTINGS, journal=path, executor=pool)
    assert resumed.forecasts.equals(whole.forecasts)
    assert evaluate(model, pytest.fail, **SETTINGS, journal=path).forecasts.equals(whole.forecasts)
    with pytest.raises(ValueError, match="written for other data or settings"):
        evaluate(SteadyStateBVAR(table + 0.001, **PRIORS), by_spread, **SETTINGS, journal=path)
