import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter

from estimators.bridge import bridge


@pytest.mark.parametrize(("steps", "chains"), [(1600, 1), (100, 16)])
def test_value_and_standard_error_with_correlated_draws_and_unequal_counts(steps, chains):
    rng, root, repeats = np.random.default_rng(0), 0.8, 150

    def log_ratio(x):
        return torch.tensor(-7000 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 1.0, 1.3))

    def estimate():
        noise = rng.normal(0, math.sqrt(1 - root**2), (steps + 50, chains))
        target = lfilter([1], [1, -root], noise, axis=0)[50:]
        return bridge(log_ratio(target), log_ratio(rng.normal(1.0, 1.3, 4000)))

    values, stderrs, _ = np.array([estimate() for _ in range(repeats)]).T
    assert values.mean() == pytest.approx(-7000, abs=4 * values.std() / math.sqrt(repeats))
    reported = np.sqrt(np.mean(stderrs**2))
    assert values.std() / reported == pytest.approx(1, abs=4 / math.sqrt(2 * repeats))


def test_a_perfect_proposal_is_exact():
    ratios = torch.full((10, 2), 3.0, dtype=torch.float64)
    assert bridge(ratios, ratios) == pytest.approx((3, 0, 10), abs=1e-8)


def test_proposal_draws_may_fall_outside_the_support():
    at_target = torch.zeros(100, 1, dtype=torch.float64)
    at_proposal = torch.tensor([0, -math.inf, -math.inf, -math.inf], dtype=torch.float64).repeat(25)
    assert bridge(at_target, at_proposal).value == pytest.approx(math.log(1 / 4))


@pytest.mark.parametrize(("ratio", "message"), [(math.nan, "NaN"), (-math.inf, "support")])
def test_unusable_ratios_are_refused(ratio, message):
    with pytest.raises(ValueError, match=message):
        bridge(torch.zeros(5, 1), torch.full((5,), ratio))
