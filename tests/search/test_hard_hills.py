"""Hills and objectives on which a search could be wrong without saying so."""

import itertools
import math
import warnings
from functools import partial

import numpy as np
import pytest
from race.hills import HILLS, stream
from scipy.stats import binom

from botorch_boop import Optimizer, SearchWarning, maximize


def search(name, sd, seed, claimed=1.0, **settings):
    height, bounds = HILLS[name]
    result = maximize(partial(stream, height, sd, claimed=claimed), bounds, seed=seed, **settings)
    return result, -height(result.x.numpy())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_a_top_near_a_bound_is_found(seed):
    result, regret = search("rare_event", 0.3, seed)
    assert (result.reason, result.on_bounds) == ("converged", {})
    assert regret < 2 * result.tolerance


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_six_noisy_variance_components_converge():
    result, regret = search("components", 2.0, seed=0)
    assert result.reason == "converged"
    assert regret < 2 * result.tolerance


@pytest.mark.slow
def test_the_highest_of_five_hills_is_found():
    assert sum(search("multimodal", 0.3, seed)[1] < 0.1 for seed in range(10)) >= binom.ppf(
        0.001, 10, 0.95
    )


@pytest.mark.slow
def test_errors_understated_threefold_are_noticed_and_corrected():
    with warnings.catch_warnings(record=True, action="always") as caught:
        runs = [search("logit3", 0.5, seed, claimed=1 / 3) for seed in range(16)]
    noticed = sum("standard errors are about" in str(each.message) for each in caught)
    assert noticed >= binom.ppf(0.0005, 16, 0.92)
    z = [(result.value + regret) / result.stderr for result, regret in runs]
    # If they are honest, 18% lie beyond 1.35. Uncorrected, 65% would.
    assert (np.abs(z) > 1.35).sum() <= binom.isf(0.0005, 16, 0.18)


@pytest.mark.parametrize("claimed", [0.0, 1e-4, 0.1])
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_errors_that_are_far_too_small_are_not_passed_on(claimed):
    with pytest.warns(SearchWarning, match="standard errors are .* too small"):
        result, regret = search("logit3", 0.3, 0, claimed)
    assert regret < 0.1
    assert abs(result.value + regret) < 4 * result.stderr < 1


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_other_units_get_a_hint_before_the_effort_is_spent():
    height, bounds = HILLS["logit3"]
    objective = partial(stream, lambda x: 100 * height(x), 30.0)
    with warnings.catch_warnings(action="error"), pytest.raises(SearchWarning, match="tolerance"):
        maximize(objective, bounds, seed=0, max_evaluations=200, budget=10**5)
    assert 100 * height(maximize(objective, bounds, seed=0, tolerance=5).x.numpy()) > -10


def hill(x):
    return float(-60 * (x[0] - 0.45) ** 2 - 30 * (x[1] - 0.4) ** 2)


BOX = {"a": (0, 1), "b": (0, 1)}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("penalty", "noisy"), [(-1000, False), (-1000, True), (-1e10, False)])
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_plateau_of_penalties_is_a_failure(penalty, noisy, seed):
    def objective(x, seed):
        noise = np.random.default_rng(seed).normal(0, 0.1)
        return (hill(x) + noise, 0.1) if x[0] < 0.52 else (penalty + noisy * noise, noisy * 0.1)

    with pytest.warns(SearchWarning, match="were taken for penalties"):
        result = maximize(objective, BOX, seed=seed)
    assert result.reason == "converged"
    assert hill(result.x) > -0.1


@pytest.mark.filterwarnings("ignore:.* were taken for penalties")
@pytest.mark.rate(0.99)
def test_a_penalty_does_not_widen_the_tolerance():
    result = maximize(lambda x, s: (hill(x) / 1e4 if x[0] < 0.6 else -1e10, 0.0), BOX, seed=0)
    assert result.tolerance < 1e-4
    assert hill(result.x) / 1e4 > -2 * result.tolerance


@pytest.mark.parametrize("estimate", [(3.0, 0.0), (3.0, 0.1), 3.0, -1e300])
def test_one_value_everywhere_is_no_convergence(estimate):
    with pytest.warns(SearchWarning, match="nothing to climb"):
        result = maximize(lambda x, seed: estimate, BOX, seed=0)
    assert (result.reason, result.expected_regret) == ("flat", math.inf)


@pytest.mark.filterwarnings("ignore:.* were taken for penalties")
@pytest.mark.rate(0.99)
def test_a_start_on_a_plateau_looks_further():
    def objective(x, seed):
        return (-100 * (x[0] - 0.1) ** 2 if x[0] < 0.2 else -1000.0), 0.0

    assert maximize(objective, {"a": (0, 1)}, seed=0).value > -0.1


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.rate(0.95)
def test_an_error_of_nan_is_unknown(streamed):
    def objective(x, seed):
        value = hill(x) + np.random.default_rng(seed).normal(0, 0.1)
        return ((value, math.nan, n) for n in itertools.count(1)) if streamed else (value, math.nan)

    result = maximize(objective, BOX, seed=0)
    assert {e.stderr for e in result.history} == {None}
    assert hill(result.x) > -0.1
    assert 0.01 < result.stderr < 0.1


@pytest.mark.parametrize("limit", [{"max_evaluations": 8}, {"budget": 2000}])
@pytest.mark.rate(0.99)
def test_any_other_ending_warns_with_advice(limit):
    with pytest.warns(SearchWarning, match=f"did not converge.*{next(iter(limit))}. Raise"):
        result, _ = search("logit3", 1.0, 0, **limit)
    assert result.tolerance < result.expected_regret < math.inf


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_passing_penalty_is_neither_the_value_nor_a_sign_of_bad_errors(seed):
    def objective(x, seed):
        rng = np.random.default_rng(seed)
        return (-1000.0, 0.0) if rng.random() < 0.15 else (hill(x) + rng.normal(0, 0.05), 0.05)

    with warnings.catch_warnings(record=True, action="always") as caught:
        result = maximize(objective, BOX, seed=seed, max_evaluations=60)
    assert abs(result.value - hill(result.x)) < 4 * result.stderr < 1
    assert not any("standard errors" in str(each.message) for each in caught)


def test_a_penalty_in_the_fresh_run_is_a_failure():
    optimizer, calls = Optimizer(BOX, seed=0), itertools.count()
    while not optimizer.done:
        optimizer.tell(trial := optimizer.ask(), hill(trial.x), 0.0)
    assert optimizer.result(lambda x, seed: (hill(x) if next(calls) else -1000, 0.0)).value > -0.1


def noisy(x, seed):
    return hill(x) + np.random.default_rng(seed).normal(0, 0.05)


def test_the_audit_ends_when_only_a_warm_start_has_errors():
    assert maximize(noisy, BOX, seed=0, warm_start=[([0.1, 0.1], -10, 0.03)]).reason == "converged"


@pytest.mark.rate(0.95)
def test_an_error_of_zero_is_checked_early_even_after_a_duplicated_row():
    settings = {"seed": 0, "max_evaluations": 12, "warm_start": [([0.1, 0.1], -10.05, 0.0)] * 2}
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert maximize(lambda x, seed: (noisy(x, seed), 0.0), BOX, **settings).stderr > 0
    assert any("far too small" in str(each.message) for each in caught)
