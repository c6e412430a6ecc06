"""A search that is rebuilt between jobs, or let down by its objective."""

import itertools
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from inference.weak import once

from botorch_boop import Optimizer, SearchWarning, load_result, maximize
from botorch_boop.engine import ledger
from estimators import DoubtfulEstimateWarning

BOX = {"a": (-3, 3), "b": (-3, 3)}


def bowl(x):
    return -3 * (x[0] - 2) ** 2 - 5 * (x[1] + 0.3 * x[0]) ** 2


OBJECTIVE = once(bowl, 0.1)


@pytest.mark.parametrize("way", ["tell", "warm_start", "journal", "trials"])
@pytest.mark.rate(0.95)
def test_an_optimizer_that_is_rebuilt_for_each_job_goes_on(way, tmp_path):
    past, last, result = [], [], None
    (tmp_path / "a.jsonl").unlink(missing_ok=True)
    for _ in range(30):
        settings = {"journal": tmp_path / "a.jsonl"} if way == "journal" else {}
        rows = [(trial.x.numpy().round(7), *outcome[:2]) for trial, outcome in past]
        with Optimizer(BOX, seed=0, warm_start=rows * (way == "warm_start"), **settings) as each:
            for row in {"tell": rows, "journal": rows[len(rows) - len(last) :]}.get(way, []):
                each.tell(*row)
            for trial, outcome in past * (way == "trials"):
                each.tell(trial, *outcome)
            if each.done:
                result = each.result(OBJECTIVE)
                break
            past += (last := [(trial := each.ask(), trial.run(OBJECTIVE)) for _ in range(3)])
    assert each.done
    assert len({trial.seed for trial, _ in past}) == len(past)
    assert bowl(result.x) > -0.05


def test_a_pickled_optimizer_asks_what_the_original_would():
    original, copy = Optimizer(BOX, seed=0), Optimizer(BOX, seed=0)
    for _ in range(14):
        ours, theirs = original.ask(), copy.ask()
        copy = pickle.loads(pickle.dumps(copy))
        assert torch.equal(ours.x, theirs.x)
        original.tell(ours, *ours.run(OBJECTIVE))
        copy.tell(theirs, *theirs.run(OBJECTIVE))


def test_a_pickled_optimizer_opens_its_journal_again(tmp_path):
    with Optimizer(BOX, seed=0, journal=tmp_path / "a.jsonl") as optimizer:
        trial, stored = optimizer.ask(), pickle.dumps(optimizer)
    with pickle.loads(stored) as again:
        again.tell(trial, *trial.run(OBJECTIVE))
    assert load_result(tmp_path / "a.jsonl").history[0].number == 0


def failing_during(calls):
    count = itertools.count()

    def objective(x, seed):
        if next(count) in calls:
            raise OSError("the licence has expired")
        return OBJECTIVE(x, seed)

    return objective


@pytest.mark.parametrize("first", [2, 7])
def test_an_objective_that_breaks_ends_the_search_and_its_journal_resumes(first, tmp_path):
    settings = {"seed": 0, "journal": tmp_path / "a.jsonl"}
    with pytest.warns(SearchWarning, match="last 30 evaluations failed.*licence has expired"):
        broken = maximize(failing_during(range(first, 10**6)), BOX, **settings)
    assert (broken.reason, len(broken.history)) == ("failing", first + 30)
    assert broken.expected_regret > -bowl(broken.x) / 10
    mended = maximize(OBJECTIVE, BOX, **settings)
    assert (mended.reason, bowl(mended.x) > -0.05) == ("converged", True)


@pytest.mark.rate(0.95)
def test_a_short_outage_leaves_no_wall():
    result = maximize(failing_during(range(6, 26)), BOX, seed=0)
    assert (result.reason, bowl(result.x) > -0.05) == ("converged", True)


def test_a_fresh_run_that_failed_is_made_again(tmp_path):
    settings, whole = {"seed": 0, "journal": tmp_path / "a.jsonl"}, maximize(OBJECTIVE, BOX, seed=0)
    with pytest.warns(SearchWarning, match="the fresh run failed"):
        maximize(failing_during(range(len(whole.history), 10**6)), BOX, **settings)
    assert load_result(settings["journal"]).reason == "unfinished"
    assert maximize(OBJECTIVE, BOX, **settings).value == whole.value


def test_a_search_that_is_cut_short_says_what_was_left():
    count = len(maximize(OBJECTIVE, BOX, seed=0).history)
    with pytest.warns(SearchWarning, match="did not converge.*; it (was still|could not yet)"):
        maximize(OBJECTIVE, BOX, seed=0, max_evaluations=count - 1)


def test_a_full_history_is_not_told_to_grow(monkeypatch):
    monkeypatch.setattr(ledger, "MOST_EVALUATIONS", 8)
    with pytest.warns(SearchWarning, match="as many evaluations as a history holds"):
        maximize(OBJECTIVE, BOX, seed=0)


@pytest.mark.slow
def test_a_misfit_is_not_reported_as_noise():
    def steep(x, seed):
        return -50 * math.cosh(2 * x[0]) - 300 * abs(x[1]) + np.random.default_rng(seed).normal()

    for seed in range(3):
        with warnings.catch_warnings(record=True, action="always") as caught:
            maximize(steep, BOX, seed=seed, max_evaluations=45)
        assert not any("uncertain by" in str(w.message) for w in caught)


def test_only_doubts_about_the_answer_reach_the_user():
    def doubting(where):
        def objective(x, seed):
            if where(bowl(x)):
                warnings.warn("few draws carry it", DoubtfulEstimateWarning, stacklevel=1)
            return OBJECTIVE(x, seed)

        return objective

    assert not any(e.failed for e in maximize(doubting(lambda y: y < -3), BOX, seed=0).history)
    with pytest.warns(DoubtfulEstimateWarning):
        maximize(doubting(lambda y: y > -1), BOX, seed=0)


@pytest.mark.rate(0.95)
def test_other_hills_are_listed_with_their_heights():
    def two(x):
        return max(-4 * np.square(x - [1.5, 1]).sum(), -1.5 - 4 * np.square(x + 1.5).sum())

    (other,) = maximize(once(two, 0.05), BOX, seed=0, x0=[-1.4, -1.2]).other_hills
    assert other.value == pytest.approx(-1.5, abs=0.3)
    assert other.x.tolist() == pytest.approx([-1.5, -1.5], abs=0.3)
    assert maximize(OBJECTIVE, BOX, seed=0).other_hills == ()
