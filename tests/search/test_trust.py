"""Over many searches: is "converged" true, and are the hard cases solved?"""

import itertools
import math
import warnings
from functools import partial

import numpy as np
import pytest
from race.hills import HILLS, narrow_hills, skewed_stream, stream
from race.nist_problems import regression
from race.sloped import sloped
from scipy.stats import binom

from botorch_boop import SearchWarning, maximize


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["values", "gradients"])
def test_converged_is_true_and_the_expected_regret_is_right(kind):
    def objectives(name):
        if kind == "gradients":
            return [partial(sloped, name, sd, 3 * sd) for sd in (0.3, 1)]
        return [partial(each, HILLS[name][0], 0.3) for each in (stream, skewed_stream)]

    names = ["ridge", "logit3", "weibull", "rare_event" if kind == "values" else "logit15"]
    runs = []
    for name, seed in itertools.product(names, range(10)):
        for objective in objectives(name):
            with warnings.catch_warnings(action="ignore"):
                result = maximize(objective, HILLS[name][1], seed=seed)
            assert result.reason == "converged"
            runs.append((-HILLS[name][0](result.x.numpy()), result.expected_regret))
    regret, expected = np.array(runs).T
    # Of 80 runs, more than 8 miss with a chance of 0.06% if 3% do, and of 86% if 15% do.
    assert (regret > 0.05).sum() <= 8
    assert 0.6 < expected.mean() / regret.mean() < 1.7


def three_hills(seed):
    """Their tops are 0, −2 and −4, on a floor that tells nothing."""
    rng = np.random.default_rng(seed)
    tops = rng.permuted(np.tile([[0.2], [0.5], [0.8]], 3), axis=0) + rng.uniform(
        -0.08, 0.08, (3, 3)
    )

    def height(x):
        return np.logaddexp.reduce([-60, *([0, -2, -4] - ((x - tops) ** 2).sum(1) / (2 * 0.08**2))])

    return height, [[0] * 3, [1] * 3]


@pytest.mark.slow
@pytest.mark.parametrize(("hills", "rate"), [(three_hills, 0.95), (narrow_hills, 0.8)])
def test_the_highest_of_three_hills_is_found(hills, rate):
    """Without the survey, it is found in about a third of the runs."""
    found = 0
    for seed in range(20):
        height, bounds = hills(seed)
        found += height(maximize(partial(stream, height, 0.3), bounds, seed=seed).x.numpy()) > -0.2
    assert found >= binom.ppf(0.001, 20, rate)


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("name", ["Misra1b", "DanWood", "Kirby2"])
@pytest.mark.rate(0.95)
def test_nists_curved_ridges_are_followed_cheaply(shared_data, name, gradients):
    fit = regression(shared_data("nist").parent, name)
    result = maximize(fit.objective(gradients), fit.bounds, x0=fit.start, seed=0)
    assert (result.reason, fit(result.x.numpy()) > -0.1) == ("converged", True)
    assert result.effort < 200 * (150 if gradients else 300)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_a_start_on_a_shelf_does_not_end_there(gradients):
    height, bounds = HILLS["plateau"]
    objective = partial(sloped, "plateau", 0.1, 0.5) if gradients else partial(stream, height, 0.1)
    assert height(maximize(objective, bounds, x0=[0, 0.4, 0.6], seed=0).x.numpy()) > -0.1


def late_values(x, seed):
    """Gradients at once, and no value before an effort of 20,000."""
    rng, offset = np.random.default_rng(seed), x.numpy() - 0.4
    for n in itertools.count(100, 100):
        value = (-60 * offset @ offset + 0.05 * rng.normal(), 0.05)
        slope = -120 * offset + rng.normal(size=2) * 10 / n**0.5
        yield *((math.nan, math.inf) if n < 20_000 else value), n, slope, [10 / n**0.5] * 2


@pytest.mark.parametrize("limits", [{"budget": 10_000, "max_effort": 500}, {"budget": 10_000}])
def test_limits_hold_while_a_value_is_awaited(limits):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = maximize(late_values, [[0, 0], [1, 1]], seed=0, **limits)
    assert result.effort <= 10_000
    assert max(e.effort for e in result.history) <= limits.get("max_effort", 1000)
    assert result.x.tolist() == pytest.approx([0.4, 0.4], abs=0.03)
    assert any("never a value" in str(w.message) for w in caught if w.category is SearchWarning)


def test_without_limits_a_late_value_is_waited_for():
    result = maximize(late_values, [[0, 0], [1, 1]], seed=0)
    assert (result.reason, result.value) == ("converged", pytest.approx(0, abs=0.2))
