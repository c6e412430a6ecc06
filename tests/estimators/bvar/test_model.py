import numpy as np
import pandas as pd
import pytest
import torch

from estimators.bvar import SteadyStateBVAR

PRIORS = {"lags": 2, "steady_state_mean": 0.0, "steady_state_sd": 1.0}


@pytest.fixture
def table(simulate):
    quarters = pd.period_range("1990Q1", periods=60, freq="Q")
    return pd.DataFrame(simulate(60, 3), index=quarters, columns=["gdp", "prices", "rate"])


def test_tables_arrays_and_tensors_are_the_same_model(table):
    forms = [table, table.astype("Float64"), table.to_numpy(), torch.tensor(table.to_numpy())]
    models = [SteadyStateBVAR(data, **PRIORS) for data in forms]
    assert len({next(model.log_evidence((0.2, 0.5, 1), 0)) for model in models}) == 1
    assert (models[0].names, models[0].observations) == (("gdp", "prices", "rate"), 58)


def test_draws_recover_the_parameters_in_the_datas_units():
    rng, rows, units = np.random.default_rng(0), 4000, np.array([1.0, 50.0])
    pi = np.array([[[0.5, 0.3], [-0.1, 0.2]], [[0.0, -0.2], [0.25, 0.1]]]) * units[:, None] / units
    sigma = np.array([[1.0, 0.6], [0.6, 2.0]]) * np.outer(units, units)
    psi = np.array([[3.0, -1.0], [10.0, 2.0]]) * units[:, None]
    x = np.column_stack([np.ones(rows), np.arange(rows) > 2500])
    z = rng.multivariate_normal([0, 0], sigma, rows)
    for t in range(2, rows):
        z[t] += pi[0] @ z[t - 1] + pi[1] @ z[t - 2]

    model = SteadyStateBVAR(
        z + x @ psi.T, lags=2, steady_state_mean=0, steady_state_sd=1000, deterministic=x
    )
    draws = model.sample((1, 0.5, 1), 0, draws=601)
    found = draws.coefficients, draws.covariance, draws.steady_state
    for drawn, truth in zip(found, (pi, sigma, psi), strict=True):
        assert drawn.shape == (601, *truth.shape)
        error = drawn.mean(0).numpy() - truth
        assert (np.abs(error) < 4 * drawn.std(0).numpy()).all()
        assert drawn.std(0).max() < 0.1 * np.abs(truth).max()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.assign(rate=t.rate.drop(t.index[1])), r"rate is NaN in row 1 \(1990Q2\)"),
        (lambda t: t.assign(prices=np.inf), "prices is infinite in row 0"),
        (lambda t: t.assign(date=t.index.to_timestamp()), "date is not numeric"),
        (lambda t: t[:13], "too few rows.* at least 14, but the data has 13"),
        (lambda t: t[:0], "too few rows"),
        (lambda t: t.assign(rate=0.1), "rate is constant"),
        (lambda t: t.assign(rate=np.arange(60)), "rate is an exact function of its own lags"),
        (lambda t: t.assign(real=1e6 * (t.rate - t.prices)), "^prices, rate, real are collinear"),
        (lambda t: t.assign(old=t.gdp.shift())[1:], "^old is collinear with the lagged series"),
        (lambda t: np.zeros((60, 2, 2)), "rows x columns"),
    ],
)
def test_bad_data_is_named(table, spoil, message):
    with pytest.raises(ValueError, match=message):
        SteadyStateBVAR(spoil(table), **PRIORS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lags": 0}, "lags must be a whole number"),
        ({"steady_state_sd": [1, 0, 1]}, "steady_state_sd of prices must be positive"),
        ({"steady_state_mean": [0, 0, np.nan]}, "steady_state_mean of rate must be finite"),
        ({"own_lag_mean": [0, 0]}, r"own_lag_mean needs one number per series \(3\)"),
        ({"own_lag_mean": "high"}, "own_lag_mean must hold only numbers"),
        ({"errors": "garch"}, "errors must be one of normal, t, sv, t-sv"),
        ({"sigma_prior": "flat"}, "sigma_prior must be one of"),
        ({"foreign": ["oil"]}, "oil is not among"),
        ({"foreign": ["gdp", "prices", "rate"]}, "every series is foreign"),
        ({"names": ["a"]}, "3 columns, but there are 1 names"),
        ({"deterministic": np.ones(59)}, "deterministic has 59 rows"),
        ({"deterministic": np.ones((60, 2)), "steady_state_sd": [1, 1, 1]}, r"\(3 x 2\)"),
    ],
)
def test_bad_settings_are_named(table, change, message):
    with pytest.raises(ValueError, match=message):
        SteadyStateBVAR(table, **PRIORS | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lambdas": (0, 0.5, 1)}, "lambda1 must be positive"),
        ({"lambdas": (0.1, np.nan, 1)}, "lambda2 must be positive"),
        ({"lambdas": (0.1, 0.5, -1)}, "lambda3 must be from 0"),
        ({"lambdas": (0.1, 0.5)}, "three numbers"),
        ({"method": "harmonic"}, "method must be"),
        ({"chains": 1}, "chains must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"seed": -1}, "seed must be"),
        ({"seed": None, "method": "chib"}, "seed must be"),
    ],
)
def test_bad_arguments_fail_at_the_call(table, change, message):
    model = SteadyStateBVAR(table, **PRIORS)
    with pytest.raises(ValueError, match=message):
        model.log_evidence(**{"lambdas": (0.1, 0.5, 1), "seed": 0} | change)
