import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from shifted_seeds import unshifted

from botorch_boop import SearchWarning, confidence_region, likelihood_ratio_test, maximize

# Many of these searches are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge")

# A normal sample with unknown mean and sd, small enough for its likelihood to be skewed.
with unshifted():  # The boxes and the points below are placed for this sample.
    SAMPLE = np.random.default_rng(0).normal(1.0, 2.0, 15)
BOUNDS = {"mean": (-5.0, 7.0), "sd": (0.3, 12.0, "log")}
MLE = (SAMPLE.mean(), SAMPLE.std())


def exact(mean, sd):
    return stats.norm.logpdf(SAMPLE, mean, sd).sum()


def noisy(x, seed):
    return exact(*x.tolist()) + np.random.default_rng(seed).normal(0, 0.03), 0.03


@pytest.fixture(scope="module", params=range(2))
def result(request):
    return maximize(noisy, BOUNDS, seed=request.param)


@pytest.fixture(scope="module")
def region(result):
    return confidence_region(result, noisy)


def test_standard_errors_are_those_of_the_observed_information(region):
    expected = {"mean": MLE[1] / 15**0.5, "sd": MLE[1] / 30**0.5}
    assert region.stderr == pytest.approx(expected, rel=0.1)


@pytest.mark.rate(0.9)
def test_the_joint_region_is_the_likelihood_ratios():
    region = confidence_region(maximize(noisy, BOUNDS, seed=2), noisy)
    points = np.random.default_rng(1).uniform((-2, 0.8), (4, 4.5), (400, 2))
    drop = np.array([exact(*MLE) - exact(*x) for x in points]) - stats.chi2.ppf(0.95, 2) / 2
    clear = np.abs(drop) > 3 * region.edge_stderr
    assert [region.contains(x) for x in points[clear]] == list(drop[clear] < 0)
    assert not region.contains({"mean": 100.0, "sd": -1.0})


def test_profile_intervals_match_their_closed_forms(region):
    c = stats.chi2.ppf(0.95, 1)
    half = MLE[1] * math.sqrt(math.expm1(c / 15))
    ends = [
        optimize.brentq(lambda s: exact(*MLE) - exact(MLE[0], s) - c / 2, MLE[1], far)
        for far in (0.3, 12)
    ]
    intervals = region.intervals()
    assert intervals["mean"] == pytest.approx((MLE[0] - half, MLE[0] + half), abs=0.1 * half)
    assert intervals["sd"] == pytest.approx(ends, rel=0.04)


def test_a_region_prints_its_table(region):
    assert str(region) == f"95% profile likelihood intervals\n{region.to_frame()}"


def test_walds_region_is_an_ellipse_of_the_standard_errors(region):
    frame = region.to_frame("wald")
    mean, stderr, low, high = frame.loc["mean"]
    assert high - low == pytest.approx(2 * 1.96 * stderr, rel=1e-3)
    sd = frame.loc["sd", "estimate"]
    assert region.contains([mean + 2.2 * stderr, sd], "wald")
    assert not region.contains([mean + 2.7 * stderr, sd], "wald")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.rate(0.95)
def test_an_edge_that_nothing_has_probed_gets_a_warning(seed):
    result = maximize(noisy, BOUNDS, seed=seed, max_evaluations=7)
    with pytest.warns(SearchWarning) as caught:
        confidence_region(result)
    assert any("pass the objective" in str(w.message) for w in caught)


def test_an_interval_that_a_bound_cuts_gets_a_warning():
    result = maximize(noisy, {**BOUNDS, "mean": (-5.0, MLE[0] + 0.4)}, seed=0)
    with pytest.warns(SearchWarning, match="mean is cut short by the search's upper"):
        assert confidence_region(result, noisy).intervals()["mean"][1] == pytest.approx(
            MLE[0] + 0.4
        )


def test_aic_and_the_likelihood_ratio_test(result):
    def zero_mean(x, seed):
        return noisy(torch.cat([x.new_zeros(1), x]), seed)

    restricted = maximize(zero_mean, {"sd": BOUNDS["sd"]}, seed=0)
    test = likelihood_ratio_test(restricted, result)
    statistic = 15 * math.log((SAMPLE**2).mean() / SAMPLE.var())
    assert test.statistic == pytest.approx(statistic, abs=4 * test.stderr)
    assert test.p_value == pytest.approx(2 * stats.norm.sf(test.statistic**0.5))
    assert result.aic == pytest.approx(4 - 2 * exact(*MLE), abs=8 * result.stderr)
    with pytest.raises(ValueError, match="restricted fit comes first"):
        likelihood_ratio_test(result, restricted)
