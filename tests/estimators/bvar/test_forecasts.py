"""Conditional forecasts, ragged edges, volatility, and the warnings about a sample."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from estimators import DoubtfulEstimateWarning
from estimators.bvar import PosteriorDraws, SteadyStateBVAR
from estimators.bvar.errors import Errors
from estimators.bvar.parameters import Latent

PRIORS = {"lags": 2, "steady_state_mean": 0.0, "steady_state_sd": 1.0}
LAMBDAS, COUNT = (0.3, 0.5, 1.0), 20_000


@pytest.fixture
def table(simulate):
    quarters = pd.period_range("2000Q1", periods=96, freq="Q")
    return pd.DataFrame(simulate(96, 3), quarters, ["gdp", "prices", "rate"])


def one_draw_many_times(model, latent=None):
    draws = model.sample((2, 1, 0), 0, draws=1)
    fields = draws.coefficients, draws.covariance, draws.steady_state
    return PosteriorDraws(*(f.expand(COUNT, *f.shape[1:]) for f in fields), model, latent)


def test_a_conditional_forecast_is_the_kalman_smoothers(table):
    draws = one_draw_many_times(SteadyStateBVAR(table, **PRIORS))
    wanted = np.full((6, 3), np.nan)
    wanted[:4, 2], wanted[4, 0] = [2, 2.5, np.nan, 3], -1
    found = draws.forecast(6, conditions={"rate": wanted[:4, 2], "gdp": wanted[:5, 0]})

    psi, sigma = draws.steady_state[0, :, 0].numpy(), draws.covariance[0].numpy()
    move = np.vstack([np.hstack(draws.coefficients[0].numpy()), np.eye(3, 6)])
    system = {"design": np.eye(3, 6), "transition": move, "selection": np.eye(6, 3)}
    smoother = KalmanSmoother(3, 6, 3, state_cov=sigma, **system)
    smoother.bind(wanted - psi)
    start = move @ (table.to_numpy()[:-3:-1] - psi).ravel()
    smoother.initialize_known(start, np.pad(sigma, (0, 3)))
    result = smoother.smooth()
    mean = (result.smoothed_state[:3] + psi[:, None]).ravel()
    sd = np.sqrt(result.smoothed_state_cov.diagonal().T[:3].clip(0)).ravel()
    for column, share in (("5%", 0.05), ("median", 0.5), ("84%", 0.84)):
        z = stats.norm.ppf(share)
        error = sd * np.sqrt(share * (1 - share) / COUNT) / stats.norm.pdf(z)
        assert (abs(found[column] - mean - z * sd) < 4 * error + 1e-6).all()


def test_forecasts_simulate_the_volatility_forward(table):
    rng, h = np.random.default_rng(0), torch.full((COUNT, 1), 2.0, dtype=torch.float64)
    latent = Latent(Errors(5, 0.5, 0.6), h[:, :0], h, 0 * h)
    draws = one_draw_many_times(SteadyStateBVAR(table, **PRIORS), latent)
    found = draws.forecast(1).loc["gdp"].iloc[0]
    shocks = rng.standard_t(5, 10**6) * np.exp(rng.normal(1, 0.6, 10**6) / 2)
    width = 2 * np.quantile(shocks, 0.95) * draws.covariance[0, 0, 0].sqrt().item()
    assert found["95%"] - found["5%"] == pytest.approx(width, rel=0.04)


def test_a_ragged_edge_keeps_what_was_released_and_learns_from_it(table):
    table.iloc[-1] = [np.nan, 3.0, 3.5]
    forecast = SteadyStateBVAR(table, **PRIORS).sample(LAMBDAS, 0).forecast(2)
    assert list(map(str, forecast.loc["gdp"].index)) == ["2023Q4", "2024Q1", "2024Q2"]
    assert (forecast.loc["rate"].iloc[0] == 3.5).all()
    blind = SteadyStateBVAR(table[:-1], **PRIORS).sample(LAMBDAS, 0).forecast(1)
    assert forecast.loc["gdp"]["median"].iloc[0] > blind.loc["gdp"]["84%"].iloc[0]


@pytest.mark.slow
def test_far_rows_are_named_and_other_errors_keep_the_bands_narrow(table):
    def width(draws):
        return draws.forecast(1).eval("`95%` - `5%`").mean()

    assert len(SteadyStateBVAR(table, **PRIORS).outliers) == 0
    calm = width(SteadyStateBVAR(table, **PRIORS).sample(LAMBDAS, 0))
    table.loc["2020Q2"] -= [25, 5, 15]
    model = SteadyStateBVAR(table, **PRIORS)
    with pytest.warns(DoubtfulEstimateWarning, match='at 2020Q2.*errors="t-sv"'):
        assert width(model.sample(LAMBDAS, 0)) > 1.5 * calm
    draws = model.with_errors("t-sv").sample((*LAMBDAS, 5, 0.8, 0.2), 0)
    assert width(draws) < 1.25 * calm
    volatility = draws.volatility()
    assert str(volatility["size"].idxmax()) == "2020Q2"
    assert volatility["outlier"]["2020Q2"]
    assert volatility["outlier"].sum() <= 3
    usual, then = draws.impulse_responses(0), draws.impulse_responses(0, at="2020Q2")
    assert "average" in usual.attrs["volatility"]
    assert then["median"].iloc[0] > usual["median"].iloc[0]


@pytest.mark.parametrize(("rows", "n"), [(14, 2), (30, 6), (60, 3), (300, 20)])
def test_normal_data_have_no_outliers(rows, n):
    for seed in range(25):
        data = np.random.default_rng(seed).normal(size=(rows, n))
        assert len(SteadyStateBVAR(data, **PRIORS, sigma_prior="proper").outliers) == 0


def test_explosive_draws_are_warned_of_and_can_be_left_out(table):
    # The prior is so tight that it decides: whatever the data, 69% of gdp's roots are above 1.
    model = SteadyStateBVAR(table, **PRIORS | {"lags": 1}, own_lag_mean=[1 + 0.5e-4, 0, 0])
    draws = model.sample((1e-4, 0.5, 1.0), 0, draws=2000)
    assert draws.explosive_share == pytest.approx(stats.norm.cdf(0.5), abs=4 * (0.22 / 2000) ** 0.5)
    with pytest.warns(DoubtfulEstimateWarning, match=r"explosive.*stationary\(\)"):
        draws.forecast(4)
    stationary = draws.stationary()
    assert stationary.explosive_share == 0
    assert len(stationary.covariance) == round(2000 * (1 - draws.explosive_share))


@pytest.mark.parametrize(
    ("conditions", "message"), [({"oil": [1]}, "oil"), ({"gdp": [1, 2, 3]}, "horizon of 2")]
)
def test_bad_conditions_are_named(table, conditions, message):
    draws = SteadyStateBVAR(table, **PRIORS).sample(LAMBDAS, 0, draws=16)
    with pytest.raises(ValueError, match=message):
        draws.forecast(2, conditions=conditions)
