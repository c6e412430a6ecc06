import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from estimators.estimate import log_mean, long_run_variance


@pytest.mark.parametrize("chains", [1, 8])
@pytest.mark.parametrize("coefficients", [[0.0], [0.8], [-0.5], [0.5, 0.3]])
def test_long_run_variance_of_an_autoregression(coefficients, chains):
    noise = np.random.default_rng(0).standard_normal((30, 8000 // chains + 100, chains))
    paths = lfilter([1], np.r_[1, -np.array(coefficients)], noise, axis=1)[:, 100:]
    estimates = np.array([long_run_variance(torch.tensor(path)) for path in paths])
    exact = 1 / (1 - sum(coefficients)) ** 2
    assert estimates.mean() == pytest.approx(exact, abs=4 * estimates.std() / math.sqrt(30))


def test_chains_that_disagree_raise_the_long_run_variance():
    noise = torch.tensor(np.random.default_rng(0).standard_normal((400, 2)))
    assert long_run_variance(noise + torch.tensor([-1, 1])) > 10 * long_run_variance(noise)


def test_equal_terms_have_no_error():
    assert log_mean(torch.zeros(50, dtype=torch.float64)) == pytest.approx((0, 0, 50))


@pytest.mark.parametrize("independent", [True, False])
@pytest.mark.parametrize("level", [-5000, 5000])
def test_log_mean_of_lognormal_terms_far_outside_the_range_of_exp(level, independent):
    count, sd = 20_000, 0.5
    terms = torch.tensor(np.random.default_rng(0).normal(level, sd, count))
    mean = log_mean(terms, independent=independent)
    assert mean.value == pytest.approx(level + sd**2 / 2, abs=4 * mean.stderr)
    assert mean.stderr == pytest.approx(math.sqrt(math.expm1(sd**2) / count), rel=0.1)
    assert mean.effective_terms == pytest.approx(count * math.exp(-(sd**2)), rel=0.02)
