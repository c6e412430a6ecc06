import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from statsmodels.tsa.api import VAR

from estimators.bvar import PosteriorDraws, SteadyStateBVAR, select_lags

DIFFUSE = (100.0, 1.0, 0.0)


def simulate(rng, rows, coefficients, covariance):
    z = rng.multivariate_normal(np.zeros(len(covariance)), covariance, rows + 20)
    for t in range(len(coefficients), len(z)):
        z[t] += sum(matrix @ z[t - lag] for lag, matrix in enumerate(coefficients, 1))
    return z[20:]


@pytest.fixture(scope="module")
def data():
    coefficients = np.array([[[0.5, 0.2], [-0.1, 0.3]], [[0.0, -0.3], [0.2, 0.2]]])
    z = simulate(np.random.default_rng(0), 1500, coefficients, [[1, 0.5], [0.5, 2]])
    return pd.DataFrame(
        z * [1, 10] + [3, -50], pd.period_range("1700Q1", periods=1500, freq="Q"), ["a", "b"]
    )


def test_a_diffuse_prior_gives_statsmodels_responses_and_forecasts(data):
    draws = SteadyStateBVAR(data, lags=2, steady_state_mean=0, steady_state_sd=1000).sample(
        DIFFUSE, 0, draws=4000
    )
    fit = VAR(data.to_numpy()).fit(2)
    responses = draws.impulse_responses(6)
    expected = fit.irf(6).orth_irfs.transpose(2, 1, 0).ravel()
    assert (
        abs(responses["median"] - expected) <= (responses["84%"] - responses["16%"]) / 10 + 1e-12
    ).all()
    forecast = draws.forecast(3)
    assert forecast.index[0] == ("a", data.index[-1] + 1)
    middle, low, high = (each.T.ravel() for each in fit.forecast_interval(data.to_numpy(), 3, 0.1))
    for column, ends in (("5%", low), ("median", middle), ("95%", high)):
        assert (abs(forecast[column] - ends) < 4 * 0.034 * (high - low) / 3.29).all()
    assert draws.to_frame()["lag2[a, b]"].mean() == pytest.approx(fit.coefs[1, 0, 1], abs=1e-3)


def test_explosive_draws_are_counted():
    lags = torch.tensor([[0.5, 0.4], [0.5, 0.6], [1.2, -0.5], [0.0, -1.1]]).double()
    assert PosteriorDraws(lags[..., None, None], None, None, None).explosive_share == 0.5


def test_hannan_and_quinn_agree_with_statsmodels(data):
    for rows in (60, 100, 1500):
        expected = VAR(data.to_numpy()[:rows]).select_order(6).hqic
        assert select_lags(data[:rows], most=6) == max(expected, 1)


def test_the_score_of_one_row_is_its_predictive_density(data):
    prior = {"lags": 1, "steady_state_mean": [3, -50], "steady_state_sd": [1, 5]}
    lambdas, y = (0.1, 0.5, 1.0), data.to_numpy()[:41]
    draws = SteadyStateBVAR(y[:-1], **prior).sample(lambdas, 0, draws=4000)
    psi = draws.steady_state[..., 0]
    mean = psi + (draws.coefficients[:, 0] @ (torch.tensor(y[-2]) - psi)[..., None])[..., 0]
    densities = (
        torch.distributions.MultivariateNormal(mean, draws.covariance)
        .log_prob(torch.tensor(y[-1]))
        .numpy()
    )
    error = np.exp(densities).std() / np.exp(densities).mean() / 2000**0.5
    stream = SteadyStateBVAR(y, **prior).log_score(lambdas, 0, holdout=1)
    value, stderr, _ = next(e for e in stream if e.stderr < 0.005)
    assert value == pytest.approx(
        special.logsumexp(densities) - math.log(4000), abs=4 * math.hypot(stderr, error)
    )


def test_dates_that_run_backward_are_refused(data):
    with pytest.raises(ValueError, match="dates must increase"):
        SteadyStateBVAR(data[::-1], lags=1, steady_state_mean=0, steady_state_sd=1)


def test_a_trend_needs_its_future_values(data):
    terms = np.column_stack([np.ones(100), np.arange(100)])
    model = SteadyStateBVAR(
        data[:100], lags=1, steady_state_mean=0, steady_state_sd=100, deterministic=terms
    )
    with pytest.raises(ValueError, match="future values"):
        model.sample((0.2, 0.5, 1), 0, draws=16).forecast(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*of the draws are explosive")  # So are some of the prior's.
def test_intervals_cover_on_data_from_the_prior():
    rng, forecasts, steady_states = np.random.default_rng(0), [], []
    terms = np.column_stack([np.ones(84), np.arange(84) >= 40])
    for seed in range(200):
        covariance = stats.invwishart.rvs(10, 6 * np.eye(3), random_state=rng)
        s = np.sqrt(covariance.diagonal())
        sd = 0.2 * np.where(np.eye(3), 1, 0.5 * s[:, None] / s) / np.array([1, 2])[:, None, None]
        coefficients = sd * rng.normal(size=sd.shape) + [0.4 * np.eye(3), np.zeros((3, 3))]
        psi = rng.normal(size=(3, 2))
        y = terms @ psi.T + simulate(rng, 84, coefficients, covariance)
        model = SteadyStateBVAR(
            y[:80],
            lags=2,
            steady_state_mean=0,
            steady_state_sd=1,
            own_lag_mean=0.4,
            deterministic=terms[:80],
        )
        draws = model.sample((0.2, 0.5, 1.0), seed, draws=480)
        for hits, table, truth in (
            (forecasts, draws.forecast(4, seed=seed), y[80:].T),
            (steady_states, draws.steady_state_summary(), psi),
        ):
            hits.extend((table["5%"] < truth.ravel()) & (truth.ravel() < table["95%"]))
    assert 0.85 < np.mean(forecasts) < 0.95
    assert 0.85 < np.mean(steady_states) < 0.95
