import itertools

import numpy as np
import pytest

from botorch_boop import Optimizer, SearchWarning, confidence_region, maximize
from botorch_boop.evaluation import Evaluation
from botorch_boop.search.fresh_run import FreshRun
from botorch_boop.search.step import Errors

# Many of these searches are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge")

BOX = {"a": (0, 1), "b": (0, 1)}


def hill(x):
    return -200 * float((x - 0.3).square().sum())


def bare(x, seed):
    return hill(x) + np.random.default_rng(seed).normal(0, 0.3)


def stream(x, seed):
    rng, total = np.random.default_rng(seed), 0.0
    for n in itertools.count(1):
        total += rng.normal()
        yield hill(x) + total / n, n**-0.5, n


class Watched:
    def __init__(self, objective):
        self.objective, self.seeds = objective, []

    def __call__(self, x, seed):
        self.seeds.append(seed)
        return self.objective(x, seed)


def searched(objective, **settings):
    optimizer = Optimizer(BOX, **{"seed": 0, **settings})
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial, *trial.run(objective))
    return optimizer


def test_a_bare_float_is_repeated_and_its_spread_gives_the_standard_error():
    objective = Watched(bare)
    result = maximize(objective, BOX, seed=0)
    repeats = [bare(result.x, seed) for seed in objective.seeds[len(result.history) :]]
    assert 5 <= len(repeats) <= min(10, result.effort / 4)
    assert result.value == pytest.approx(np.mean(repeats))
    assert result.stderr * len(repeats) ** 0.5 > np.std(repeats, ddof=1) - 1e-9
    assert result.effort == len(objective.seeds)


@pytest.mark.parametrize(
    ("inferred", "noise"), [(0.5, 1), (np.nan, 1), (2, (44 / 14) ** 0.5), (1e3, (254 / 14) ** 0.5)]
)
def test_repeats_that_agree_by_chance_are_pooled_with_the_searchs_noise(inferred, noise):
    repeats = [Evaluation(None, value) for value in (-1, -1, 0, 1, 1)]
    run = FreshRun(None, Errors(inferred=inferred), *[None] * 4)
    assert run._stderr(repeats) == pytest.approx(noise / 5**0.5)


@pytest.mark.slow
@pytest.mark.rate(0.9)
def test_a_bare_floats_standard_error_is_honest():
    results = [maximize(bare, {"a": (0, 1)}, seed=seed) for seed in range(100)]
    errors = np.array([(r.value - hill(r.x)) / r.stderr for r in results])
    assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.4


def test_an_exact_float_is_repeated_only_until_it_shows_itself_so():
    result = maximize(lambda x, seed: hill(x), BOX, seed=0)
    assert (result.stderr, result.effort) == (0, len(result.history) + 3)


@pytest.mark.filterwarnings("ignore:the fresh run failed .the surrogate's peak is lower")
def test_a_budget_too_small_for_the_repeats_holds_and_gives_a_warning():
    with pytest.warns(SearchWarning, match="only a guess"):
        result = maximize(bare, BOX, seed=0, budget=10)
    assert result.effort <= 10
    is_the_searchs_own = result.value in [e.value for e in result.history]
    assert np.isnan(result.stderr) if is_the_searchs_own else result.stderr > 0


@pytest.mark.slow
def test_a_passing_failure_does_not_move_the_answer():
    calls = itertools.count()
    result = searched(stream).result(lambda x, seed: stream(x, seed) if next(calls) else 1 / 0)
    assert result.params == searched(stream).result(stream).params


@pytest.mark.rate(0.9)
def test_a_peak_that_keeps_failing_gives_way_with_a_warning():
    # It is cut short, since a search that converges may end on a point that it has tried.
    optimizer = searched(stream, max_evaluations=10)
    seen = [e.x.tolist() for e in optimizer.history]
    with pytest.warns(SearchWarning, match="failed at the surrogate's peak .ZeroDivisionError"):
        result = optimizer.result(lambda x, seed: stream(x, seed) if x.tolist() in seen else 1 / 0)
    assert result.x.tolist() in seen


@pytest.mark.slow
def test_a_second_try_gets_only_what_the_first_left_of_the_budget():
    optimizer, calls = searched(stream, budget=300, tolerance=0.01), itertools.count()

    def dies_once(x, seed):
        first = next(calls) == 0
        for item in stream(x, seed):
            yield 1 / 0 if first and item[2] > 20 else item

    assert optimizer.result(dies_once).effort == 300
    assert next(calls) == 2


def test_no_seed_returns_after_a_warm_start_or_a_result():
    objective = Watched(stream)
    first = maximize(objective, BOX, seed=0, max_evaluations=8)
    optimizer = searched(objective, max_evaluations=8, warm_start=first.history)
    result = optimizer.result(objective)
    optimizer.tell(result.x, result.value, result.stderr)
    optimizer.result(objective)
    assert len(set(objective.seeds)) == len(objective.seeds)


@pytest.mark.filterwarnings("ignore:the edge of the confidence region")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_surveys_probes_do_not_keep_a_confidence_region_from_the_peak(seed):
    result = maximize(stream, BOX, seed=seed)
    for low, high in confidence_region(result).intervals("wald").values():
        assert (low + high) / 2 == pytest.approx(0.3, abs=0.016)  # Where it is 0.05 nat lower.


@pytest.mark.filterwarnings("ignore:the fresh run failed .the surrogate's peak is lower")
def test_repeats_that_report_their_effort_keep_to_the_budget():
    with pytest.warns(SearchWarning, match="only a guess"):
        result = maximize(lambda x, seed: (bare(x, seed), None, 100), BOX, seed=0, budget=1000)
    assert result.effort <= 1000
