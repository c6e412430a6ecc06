"""Searches that give many points the same seed."""

import itertools
import pickle
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from race.logit import BOUNDS, MixedLogit
from race.seeded import NOISES, Noise, quadratic, seeded

from botorch_boop import Optimizer, SearchWarning, load_result, maximize, minimize
from estimators import Replicated, SimulatedLikelihood

SMALL = quadratic(2, Noise(offset=3, tilt=0.2))
WIDE = quadratic(12, Noise(offset=1, tilt=0.05))


def search(problem, objective=None, seed=0, **settings):
    settings = {"common_seeds": True, "seed": seed} | settings
    return maximize(objective or problem.objective, problem.bounds, **settings)


def is_right(problem, result):
    return result.reason == "converged" and problem.regret(result.x.numpy()) < result.tolerance


def points(result):
    return [(e.x.tolist(), e.seed, e.value, e.effort) for e in result.history]


@pytest.mark.rate(0.9)
def test_seeds_are_shared_at_equal_efforts_and_the_fresh_run_has_its_own():
    given = []
    result = search(SMALL, lambda x, seed: given.append(seed) or SMALL.objective(x, seed))
    assert is_right(SMALL, result)
    assert abs(result.value) < 4 * result.stderr
    assert sum(count > 3 for count in Counter(given).values()) >= 3
    assert given[:-1] == [e.seed for e in result.history]
    assert given[-1] not in given[:-1]
    read = {(e.seed, e.effort) for e in result.history if e.status == "precise"}
    assert len(read) == len({seed for seed, _ in read})


@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
@pytest.mark.parametrize(
    ("attribute", "asked", "shares"),
    [(None, None, False), (True, None, True), (True, False, False), (None, True, True)],
)
def test_only_an_objective_that_asks_gets_common_seeds(attribute, asked, shares):
    objective = partial(SMALL.objective)
    objective.common_seeds = attribute
    result = search(SMALL, objective, common_seeds=asked, max_evaluations=6)
    assert len({e.seed for e in result.history}) == (1 if shares else 6)


def test_what_cannot_share_is_refused():
    with pytest.raises(TypeError, match=r"common_seeds needs an objective of \(x, seed\)"):
        search(SMALL, lambda x: 0.0)
    with pytest.raises(ValueError, match="published methods share no seeds"):
        search(SMALL, method="paper")
    with pytest.raises(ValueError, match="common_seeds must be True, False or None"):
        search(SMALL, common_seeds="yes")


@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
@pytest.mark.parametrize(("problem", "cut", "end"), [(SMALL, 21, 32), (WIDE, 80, 110)])
def test_a_resumed_search_repeats_an_unbroken_one(problem, cut, end, tmp_path):
    path = tmp_path / "journal.jsonl"
    search(problem, max_evaluations=cut, journal=path)
    resumed = search(problem, max_evaluations=end, journal=path)
    assert points(resumed) == points(search(problem, max_evaluations=end))
    assert load_result(path).history == resumed.history


@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
def test_an_optimizer_that_minimises_takes_the_same_points_across_pickles():
    def loss(x, seed):
        return ((-value, *rest) for value, *rest in SMALL.objective(x, seed))

    optimizer = Optimizer(SMALL.bounds, minimize=True, common_seeds=True, seed=0)
    for step in range(24):
        trial = pickle.loads(pickle.dumps(optimizer.ask()))
        optimizer = pickle.loads(pickle.dumps(optimizer)) if step == 18 else optimizer
        optimizer.tell(trial, *trial.run(loss))
    upward = search(SMALL, max_evaluations=24)
    assert points(optimizer) == [(x, seed, -v, effort) for x, seed, v, effort in points(upward)]


def test_a_search_that_saw_one_seed_does_not_claim_its_top():
    problem = quadratic(2, Noise(offset=3, tilt=2))
    with pytest.warns(SearchWarning, match="did not converge"):
        result = search(problem, max_evaluations=12)
    assert result.expected_regret > result.tolerance


@pytest.mark.rate(0.8)
def test_white_noise_is_soon_left_to_seeds_of_its_own():
    problem = quadratic(2, NOISES["not shared"])
    result = search(problem)
    assert is_right(problem, result)
    assert sorted(Counter(e.seed for e in result.history).values())[-2:] == [1, 4 + 3]


@pytest.mark.rate(0.8)
def test_shared_errors_that_are_understated_are_noticed():
    def objective(x, seed):
        return ((value, stderr / 6, n) for value, stderr, n in SMALL.objective(x, seed))

    with pytest.warns(SearchWarning, match="standard errors are about"):
        assert is_right(SMALL, search(SMALL, objective))


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("hill", ["logit3", "weibull"])
@pytest.mark.rate(0.8)
def test_converged_speaks_of_the_true_objective(hill, noise):
    problem = seeded(hill, NOISES[noise])
    assert is_right(problem, search(problem))


@pytest.mark.slow
@pytest.mark.rate(0.85)
def test_a_bare_float_with_a_large_shared_error():
    problem = seeded("logit3", Noise(offset=30, tilt=0.1))
    result = search(problem, lambda x, seed: next(problem.objective(x, seed))[0], tolerance=0.05)
    assert is_right(problem, result)
    assert len(result.history) < 200
    assert abs(result.value) < 4 * result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("problem", [SMALL, WIDE], ids=["few", "many"])
@pytest.mark.rate(0.85)
def test_workers(problem):
    with ThreadPoolExecutor(4) as executor:
        assert is_right(problem, search(problem, executor=executor))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [SMALL, WIDE], ids=["few", "many"])
@pytest.mark.rate(0.85)
def test_failures_and_a_constraint_away_from_the_top(problem):
    def objective(x, seed):
        assert x[1] <= 1.5 + 1e-9
        return problem.objective(x, seed) if x[0] > -1.2 else np.nan

    result = search(problem, objective, constraints=lambda x: 1.5 - x[1])
    assert is_right(problem, result)
    assert not any("AssertionError" in str(e.cause) for e in result.history)


@pytest.mark.slow
@pytest.mark.rate(0.85)
def test_many_parameters_beside_walls():
    """The longest of three parallel paths has kinks, and the cost plunges towards each bound."""

    def cost(x, seed):
        times = np.asarray(x) * np.random.default_rng(seed).exponential(size=12)
        return times.reshape(3, 4).sum(1).max() + np.sum(1 / np.asarray(x))

    def mean(x):
        return np.mean([cost(x, seed) for seed in range(2000)])

    bounds = {f"x{i}": (0.01, 12) for i in range(12)}
    with warnings.catch_warnings(action="ignore", category=SearchWarning):
        result = minimize(Replicated(cost), bounds, budget=10_000, seed=0)
    assert mean(result.x) < min(mean(np.full(12, each)) for each in (1.3, 1.4, 1.5)) + 0.25


@pytest.mark.slow
@pytest.mark.rate(0.8)
def test_a_simulator_that_jumps():
    """Part of a unit of stock sells as a whole one, so the best stocks are just above whole."""

    def profit(x, seed):
        return 9 * min(18, np.ceil(np.asarray(x)).sum()) - 5 * float(sum(x))

    bounds = {f"x{i}": (0, 6) for i in range(6)}
    with warnings.catch_warnings(action="ignore", category=SearchWarning):
        result = maximize(Replicated(profit), bounds, budget=550, seed=0)
    assert result.value > 9 * 18 - 5 * 12 - 6


@pytest.mark.slow
@pytest.mark.parametrize(("normals", "most"), [(False, 100_000), (True, 40_000)])
@pytest.mark.rate(0.8)
def test_a_mixed_logit_by_values(normals, most):
    model = MixedLogit()
    function, shape = (model.given, model.shape) if normals else (model.drawn, None)
    result = maximize(SimulatedLikelihood(function, normals=shape), BOUNDS, seed=0)
    assert result.reason == "converged"
    assert result.effort < most
    assert model.exact(result.x.numpy()) > -736.365 - 0.05


def test_gradients_keep_seeds_of_their_own():
    def objective(x, seed):
        rng, x = np.random.default_rng(seed), x.numpy()
        for n in itertools.count(1):
            yield -20 * x @ x + rng.normal() / n, 1 / n, n, -40 * x + rng.normal(size=2) / n, 1 / n

    with pytest.warns(SearchWarning, match="did not converge"):
        result = search(SMALL, objective, max_evaluations=6)
    assert len({e.seed for e in result.history}) == 6
