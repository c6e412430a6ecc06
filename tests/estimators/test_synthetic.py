import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from stand_in import pretended_gpu
from synthetic import BOUNDS, BOX, held, normal_order_statistics, octiles

from botorch_boop import confidence_region, maximize, sample_posterior
from estimators import DoubtfulEstimateWarning, SyntheticLikelihood

MIXING = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -1.0], [0.0, 0.0, 0.3]])
OBSERVED, AT = np.array([1.5, -0.5, 1.2]), np.array([0.5, 1.2])


def normal(x, n, generator):
    """Statistics that are exactly normal, with x[0] for their mean and x[1] for their scale."""
    z = torch.randn(n, 3, generator=generator, dtype=torch.float64, device=x.device)
    return x[0] + x[1] * z @ z.new_tensor(MIXING)


def exact(x, covariance=None):
    covariance = x[1] ** 2 * MIXING.T @ MIXING if covariance is None else covariance
    return stats.multivariate_normal.logpdf(OBSERVED, [x[0]] * 3, covariance)


def test_it_is_the_normal_density_and_its_gradient():
    stream = SyntheticLikelihood(normal, OBSERVED)(AT, 0).with_gradients()
    value, stderr, _, gradient, covariance = next(e for e in stream if e.stderr < 0.03)
    assert value == pytest.approx(exact(AT), abs=4 * stderr)
    miss = gradient.numpy() - optimize.approx_fprime(AT, exact, 1e-7)
    assert (abs(miss) < 4 * covariance.diagonal().sqrt().numpy()).all()


@pytest.mark.filterwarnings("ignore::estimators.DoubtfulEstimateWarning")
def test_few_data_sets_give_no_bias_and_an_honest_error():
    """Without the jackknife these values are 0.4 too low, which is eight standard errors."""
    objective = SyntheticLikelihood(normal, OBSERVED, first_draws=32)
    values, stderrs, _ = np.array([next(objective(AT, seed)) for seed in range(500)]).T
    assert abs(values.mean() - exact(AT)) < 4 * values.std() / 500**0.5
    assert 0.7 < np.sqrt(np.mean(stderrs**2)) / values.std() < 1.4


def test_a_given_covariance_is_the_method_of_moments():
    efficient = AT[1] ** 2 * MIXING.T @ MIXING
    stream = SyntheticLikelihood(normal, OBSERVED, covariance=efficient)(AT, 0)
    value, stderr, _ = next(e for e in stream if e.stderr < 0.03)
    assert value == pytest.approx(exact(AT, efficient), abs=4 * stderr)
    with pytest.warns(DoubtfulEstimateWarning, match="intervals and posterior do not hold"):
        value, stderr, _ = next(SyntheticLikelihood(normal, OBSERVED, covariance=[1] * 3)(AT, 0))
    assert value == pytest.approx(exact(AT, np.eye(3)), abs=4 * stderr)


@pytest.mark.parametrize(
    ("statistics", "observed", "doubt"),
    [
        (lambda z: np.c_[z, z.sum(1)], [0, 0, 0], "statistic 2 is collinear"),
        (lambda z: np.c_[z[:, 0], np.exp(2 * z[:, 1])], [0, 1], "statistic 1 is far from normal"),
        (lambda z: z, [0, 9], "no parameters so far match .* statistic 1 is the furthest"),
    ],
)
def test_doubts(statistics, observed, doubt):
    objective = SyntheticLikelihood(lambda x, n, g: statistics(g.normal(size=(n, 2))), observed)
    with pytest.warns(DoubtfulEstimateWarning, match=doubt):
        next(objective([0.0], 0))


@pytest.mark.parametrize(
    ("simulate", "options", "cause"),
    [
        (lambda x, n, g: g.normal(size=(n, 2)), {}, "3 statistics are observed, but 2"),
        (lambda x, n, g: g.normal(size=(n, 3)) * [1, 0, 1], {}, "statistic 1 is the same"),
        (normal, {"covariance": np.ones((3, 3))}, "positive definite"),
        (normal, {"covariance": [1, 1]}, "3 x 3"),
    ],
)
def test_a_mistake_is_named(simulate, options, cause):
    with pytest.raises(ValueError, match=cause):
        next(SyntheticLikelihood(simulate, OBSERVED, **options)(AT, 0))


def test_labels_are_matched_by_name():
    def table(x, n, generator):
        return pd.DataFrame(generator.normal([0, 5], [1, 2], (n, 2)), columns=["a", "b"])

    variances = pd.DataFrame(np.diag([1.0, 4.0]), ["a", "b"], ["a", "b"])
    objective = SyntheticLikelihood(table, pd.Series({"b": 5, "a": 0}), covariance=variances)
    assert next(objective([0.0], 0)).value == pytest.approx(-np.log(4 * np.pi), abs=0.2)


@pytest.mark.filterwarnings("ignore::estimators.DoubtfulEstimateWarning")
def test_a_statistic_that_has_varied_once_waits_for_more():
    def rare(x, n, generator):
        return np.c_[generator.normal(size=n), np.arange(n) == 5]

    assert next(SyntheticLikelihood(rare, [0, 1])([0.0], 0)).value < 5


def test_it_stays_on_the_points_device():
    here = next(SyntheticLikelihood(normal, OBSERVED)(AT, 0).with_gradients())
    with pretended_gpu() as gpu:
        stream = SyntheticLikelihood(normal, OBSERVED)(torch.tensor(AT, device=gpu), 0)
        assert next(stream.with_gradients()).value == pytest.approx(here.value)


@pytest.mark.slow
@pytest.mark.rate(0.9)
def test_the_search_fits_a_law_that_has_no_density():
    rng = np.random.default_rng(0)
    observed, z = octiles([0, 0.6, 0, 0.3], 1, rng)[0], normal_order_statistics(200_000, rng)
    fit = maximize(SyntheticLikelihood(octiles, observed), BOUNDS, seed=0)
    top = -optimize.minimize(lambda x: -held(observed, z, x), fit.x.numpy(), bounds=BOX).fun
    assert held(observed, z, fit.x.numpy()) > top - 0.05
    assert fit.effort < 100_000


@pytest.mark.slow
@pytest.mark.rate(0.9)
def test_intervals_and_the_posterior_are_those_of_a_normal_mean():
    objective = SyntheticLikelihood(lambda x, n, g: x[0] + g.normal(0, [1, 2], (n, 2)), [0, 1])
    law, bounds = stats.norm(0.2, 0.8**0.5), {"mean": (-10, 10)}
    region = confidence_region(maximize(objective, bounds, seed=0), objective)
    assert region.intervals()["mean"] == pytest.approx(law.interval(0.95), abs=0.1)
    draws = sample_posterior(objective, bounds, seed=0).draws[:, 0].numpy()
    assert stats.kstest(draws, law.cdf).statistic < 0.06
