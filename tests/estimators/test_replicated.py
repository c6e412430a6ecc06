import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_boop import maximize
from estimators import Replicated


def test_the_stream_is_the_mean_of_runs_whose_seeds_are_the_same_at_every_point():
    calls = []

    def run(x, seed):
        calls.append(seed)
        return float(x[0]) + np.random.default_rng(seed).normal()

    here, there, other = (
        list(itertools.islice(Replicated(run)([x], seed), 3))
        for x, seed in [(0, 1), (2, 1), (0, 2)]
    )
    assert [e.effort for e in here] == [5, 7, 10]
    assert calls[:10] == calls[10:20]
    assert len(set(calls)) == 20
    assert other != here
    values = [np.random.default_rng(seed).normal() for seed in calls[:10]]
    assert there[-1][:2] == pytest.approx((2 + np.mean(values), stats.sem(values)))


def test_a_finite_set_has_honest_errors_and_ends_exact():
    scores = np.random.default_rng(0).normal(size=12)
    objective = Replicated(lambda x, fold: scores[fold], seeds=range(12))
    streams = [list(objective([0.0], seed)) for seed in range(400)]
    assert {stream[-1] for stream in streams} == {(math.fsum(scores) / 12, 0.0, 12)}
    values, stderrs, _ = np.array([stream[1] for stream in streams]).T
    assert np.mean(stderrs**2) == pytest.approx(np.mean((values - scores.mean()) ** 2), rel=0.3)


def test_code_for_arrays_gets_an_array():
    objective = Replicated(lambda x, seed: x.copy().sum())
    assert next(objective(torch.tensor([1.0, 2.0]), 0)) == (3.0, 0.0, 5)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [(math.nan, FloatingPointError, "gave nan"), ([1, 2], TypeError, "one number")],
)
def test_a_run_that_fails_says_what_was_spent(given, error, words):
    results = iter([1.0, 2.0, given])
    with pytest.raises(error, match=words) as caught:
        next(Replicated(lambda x, seed: next(results))([0.0], 0))
    assert caught.value.effort == 3


@pytest.mark.parametrize("settings", [{"seeds": 5}, {"seeds": []}, {"first_runs": 1}])
def test_bad_settings_are_refused(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        Replicated(max, **settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
@pytest.mark.rate(0.9)
def test_runs_that_agree_by_chance_do_not_make_the_answer_exact():
    def wins(x, seed):
        return np.random.default_rng(seed).random() < 0.9 - (float(x[0]) - 0.5) ** 2

    for seed in range(2):
        result = maximize(Replicated(wins), {"a": (0, 1)}, budget=3000, tolerance=0.03, seed=seed)
        assert abs(result.value - 0.9 + (result.params["a"] - 0.5) ** 2) < 4 * result.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
@pytest.mark.rate(0.85)
def test_a_rare_event_that_the_first_seed_lacks_is_found():
    """Without the event the top is at 0.8, and with it at 0.3."""

    def run(x, seed):
        a = float(x[0])
        return -10 * (a - 0.8) ** 2 - 200 * a * (np.random.default_rng(seed).random() < 0.05)

    result = maximize(Replicated(run), {"a": (0, 1)}, budget=20_000, tolerance=0.3, seed=0)
    assert result.reason != "converged" or abs(result.params["a"] - 0.3) < 0.25
    assert result.stderr > 0
