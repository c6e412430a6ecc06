"""Signs that few draws can meet, and how far a scenario is believed."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats

from estimators.bvar import SteadyStateBVAR


@pytest.fixture(scope="module")
def draws():
    """The foreign shock moves `home` by two standard errors, so 1 draw in 40 has it move down."""
    shocks = np.random.default_rng(0).normal(size=(120, 2))
    shocks[:, 1] += (0.18 - np.polyfit(*shocks.T, 1)[0]) * shocks[:, 0]
    data = pd.DataFrame(signal.lfilter([1], [1, -0.5], shocks, axis=0), columns=["world", "home"])
    priors = {"steady_state_mean": 0, "steady_state_sd": 1, "own_lag_mean": 0.5}
    return SteadyStateBVAR(data, lags=1, foreign=["world"], **priors).sample(
        (0.2, 0.5, 1), 0, draws=400
    )


def test_more_draws_are_made_when_few_can_meet_the_signs(draws):
    signs = {"boom": {"world": "+", "home": "-"}}
    assert (draws.impact[:, 1, 0] < 0).sum() < 30
    signed = draws.stationary().with_signs(signs)
    distinct = len(signed.covariance.unique(dim=0))
    assert distinct >= signed.identification.distinct >= 99
    assert (signed.impact[:, 1, 0] < 0).all()
    with pytest.raises(ValueError, match=r"only \d+ distinct draws"):
        draws.take(torch.arange(399)).with_signs(signs)


def test_a_scenarios_size_and_probability_agree(draws):
    found = draws.plausibility(2, conditions={"home": [1.0, 2.0]}, shocks=["world"])
    assert found["probability"] == pytest.approx(stats.chi2.sf(found["size"] ** 2, 2))


def test_the_difference_is_that_of_the_paths(draws):
    path = {"world": [1.0, 2.0]}
    gaps = (draws.paths(3, conditions=path) - draws.paths(3))["home"].groupby("date")
    found = draws.difference(3, conditions=path).loc["home"]
    assert found["16%"].tolist() == pytest.approx(gaps.quantile(0.16).tolist())
