"""Intervals, posteriors and tests on shared seeds, against a quadratic's exact ones."""

import numpy as np
import pytest
from race.seeded import Noise, quadratic

from botorch_boop import confidence_region, likelihood_ratio_test, maximize, sample_posterior

PROBLEM = quadratic(2, Noise(offset=3, tilt=0.3, waves=0.1))
_, TOP, ROOT, _ = PROBLEM.objective.args
COVARIANCE = np.linalg.inv(ROOT @ ROOT.T)
SD = COVARIANCE.diagonal() ** 0.5


def fitted(bounds=PROBLEM.bounds):
    return maximize(PROBLEM.objective, bounds, seed=0, common_seeds=True)


@pytest.mark.slow
@pytest.mark.rate(0.85)
def test_intervals_are_those_of_the_true_objective():
    region = confidence_region(fitted(), PROBLEM.objective)
    ends = np.array(list(region.intervals().values()))
    assert ((ends - TOP[:, None]) / SD[:, None]) ** 2 / 2 == pytest.approx(1.92, abs=0.2)
    assert list(region.stderr.values()) == pytest.approx(SD, rel=0.08)
    assert len({e.seed for e in region.history}) < len(region.history) / 3
    top = region.profile("x0").sort_values("log_likelihood").iloc[-1]
    assert abs(top["log_likelihood"]) < 4 * top["stderr"]


@pytest.mark.slow
@pytest.mark.rate(0.85)
def test_a_posterior_shares_seeds_but_its_test_does_not():
    posterior = sample_posterior(PROBLEM.objective, PROBLEM.bounds, seed=0, common_seeds=True)
    draws, exact = (
        posterior.draws.numpy(),
        np.log(2 * np.pi * np.linalg.det(COVARIANCE) ** 0.5 / 36),
    )
    assert np.abs(draws.mean(0) - TOP) / SD == pytest.approx(0, abs=0.15)
    assert draws.std(0) == pytest.approx(SD, rel=0.1)
    assert abs(posterior.log_evidence - exact) < 3 * posterior.log_evidence_stderr < 0.6
    seeds = [e.seed for e in posterior.history]
    tests = [e.seed for e in posterior.history if e.reason.phase == "test"]
    assert len(set(seeds)) < len(seeds) - 20
    assert all(seeds.count(each) == 1 for each in tests)


@pytest.mark.slow
@pytest.mark.rate(0.9)
def test_a_ratio_test_lets_the_errors_cancel():
    held = TOP[0] + 3 * SD[0]
    restricted, full, spent = fitted(PROBLEM.bounds | {"x0": (held, held)}), fitted(), []

    def objective(x, seed):
        spent.append(0)
        for item in PROBLEM.objective(x, seed):
            spent[-1] = item[2]
            yield item

    test = likelihood_ratio_test(restricted, full, (objective, objective))
    assert test.stderr < 0.25
    assert abs(test.statistic - 9) < 3 * test.stderr + 0.2
    # On seeds of their own, two errors of 0.07 take this much.
    assert sum(spent) < 2 * 100 * (3 / 0.07) ** 2 / 4
