"""Integers and choices, against problems whose best legal point is found by trying them all."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from race.mixed import PROBLEMS, Mixed, top

from botorch_boop import (
    Optimizer,
    SearchWarning,
    confidence_region,
    likelihood_ratio_test,
    load_result,
    maximize,
    minimize,
    plots,
    sample_posterior,
)
from estimators import Replicated, SimulatedMean

pytestmark = pytest.mark.filterwarnings("ignore:the optimum lies on")
MIXED = {"a": (0, 2), "n": (1, 40, "int", "log"), "act": ["relu", "tanh", "gelu"]}


def score(p):
    """The top is 0, at 1.2, 12 and tanh."""
    best, height = {"relu": (0.7, -1), "tanh": (1.2, 0), "gelu": (1.0, -40)}[p["act"]]
    return height - 50 * (p["a"] - best) ** 2 - 40 * math.log(p["n"] / 12) ** 2


def exact(p, seed):
    assert [type(p[name]) for name in MIXED] == [float, int, str]
    return score(p), 0.0


def search(problem, **settings):
    settings |= {"common_seeds": problem.white < 1, "constraints": problem.constraint}
    return maximize(problem, problem.bounds, by_name=True, **settings)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    journal = tmp_path_factory.mktemp("mixed") / "journal"
    return maximize(exact, MIXED, by_name=True, seed=0, journal=journal)


def test_the_answer_is_legal_and_reads_as_it_was_written(fit):
    assert fit.params == {"a": pytest.approx(1.2, abs=0.04), "n": 12, "act": "tanh"}
    assert (fit.reason, fit.x[1:].tolist(), fit.on_bounds) == ("converged", [12, 1], {})
    assert "n = 12, act = tanh" in str(fit)
    assert not any(e.failed for e in fit.history)
    assert load_result(fit.journal).params == pickle.loads(pickle.dumps(fit)).params == fit.params
    assert fit.other_hills == ()


def test_a_poor_choice_is_dropped_early(fit):
    counts = fit.to_frame()["act"].value_counts()
    assert counts["gelu"] < counts["tanh"]


def test_intervals_hold_them_at_the_answer(fit):
    region = confidence_region(fit, exact)
    assert region.intervals()["a"] == pytest.approx((1.2 - 0.196, 1.2 + 0.196), abs=0.02)
    assert (region.intervals()["act"], math.isnan(region.stderr["n"])) == (("tanh", "tanh"), True)
    assert "given n = 12, act = tanh" in str(region)
    assert plots.profiles(region).axes


def test_the_posterior_and_wilkss_test_refuse_them_by_name(fit):
    with pytest.raises(ValueError, match="such as n, act"):
        sample_posterior(exact, MIXED, by_name=True)
    with pytest.raises(ValueError, match="such as n, act"):
        likelihood_ratio_test(fit, fit)


def test_the_plots(fit):
    (axes,) = plots.surrogate(fit).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "n")
    (axes,) = plots.surrogate(fit, ["act"]).axes
    assert axes.get_yticklabels()[0].get_text().startswith("act = tanh")


@pytest.mark.slow
@pytest.mark.rate(0.95)
@pytest.mark.parametrize("name", PROBLEMS)
def test_converged_is_true(name):
    result = search(PROBLEMS[name], seed=0)
    assert result.reason == "converged"
    assert top(name) - PROBLEMS[name].height(result.params) <= result.tolerance


@pytest.mark.filterwarnings("ignore:the search did not converge")
@pytest.mark.parametrize("name", ["A rate, a width and a choice", "The same, shared seeds"])
def test_a_resumed_search_repeats_an_unbroken_one(name, tmp_path):
    whole = search(PROBLEMS[name], seed=1, max_evaluations=45)
    search(PROBLEMS[name], seed=1, max_evaluations=27, journal=tmp_path / "j")
    again = search(PROBLEMS[name], seed=1, max_evaluations=45, journal=tmp_path / "j")
    assert again.history == whole.history


@pytest.mark.slow
@pytest.mark.rate(0.9)
@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_a_scant_budget_models_the_choices_together_and_resumes(tmp_path):
    problem, settings = PROBLEMS["Choices with their own tops"], {"budget": 260, "seed": 0}
    whole = search(problem, **settings)
    regret = top("Choices with their own tops") - problem.height(whole.params)
    assert whole.reason != "converged" or regret <= whole.tolerance
    search(problem, max_evaluations=40, journal=tmp_path / "j", **settings)
    assert search(problem, journal=tmp_path / "j", **settings).history == whole.history


def test_a_journal_refuses_other_choices(fit):
    for other in ({"act": ["tanh", "relu", "gelu"]}, {"n": (1, 40, "log")}):
        with pytest.raises(ValueError, match="other bounds"):
            maximize(exact, MIXED | other, by_name=True, journal=fit.journal)


def test_ask_and_tell_through_a_pickle():
    optimizer = Optimizer(MIXED, seed=0, x0={"a": 1.0, "n": 3, "act": "gelu"}, by_name=True)
    optimizer.tell({"a": 0.5, "n": 7, "act": "relu"}, -14.6, 0.0)
    trials = [optimizer.ask() for _ in range(4)]
    optimizer, trials = pickle.loads(pickle.dumps((optimizer, trials)))
    assert trials[0].params == {"a": 1.0, "n": 3, "act": "gelu"}
    for trial in trials:
        optimizer.tell(trial, *trial.run(exact))
    assert not any(e.failed for e in optimizer.history)
    with pytest.raises(ValueError, match=r"n = 2\.5 is no whole number"):
        optimizer.tell([1.0, 2.5, 0], 0.0)
    with pytest.raises(ValueError, match="one of"):
        optimizer.tell([1.0, 2, "elu"], 0.0)


@pytest.mark.slow
@pytest.mark.rate(0.95)
@pytest.mark.parametrize("name", ["A rate, a width and a choice", "Twenty choices"])
def test_on_workers(name):
    with ThreadPoolExecutor(4) as pool:
        result = search(PROBLEMS[name], seed=0, executor=pool)
    assert top(name) - PROBLEMS[name].height(result.params) <= result.tolerance


@pytest.mark.rate(0.95)
def test_shared_seeds_rank_a_small_grid_at_once():
    def loss(x, seed):
        return (x[0] - 2.3) ** 2 + 0.3 * x[1] + 20 * np.random.default_rng(seed).normal()

    result = minimize(Replicated(loss), [(0, 4, "int"), ["p", "q"]], tolerance=0.1, seed=0)
    assert (result.params, result.reason) == ({"x0": 2, "x1": "p"}, "converged")
    assert result.effort < 2000  # On seeds of their own it would take a million runs.


@pytest.mark.rate(0.95)
def test_bare_floats_with_noise_of_their_own():
    def score(p, seed):
        mean, sd = {"steady": (1.0, 0.01), "wild": (1.5, 1.0), "poor": (0.0, 0.01)}[p["kind"]]
        return mean + sd * np.random.default_rng(seed).normal()

    result = maximize(score, {"kind": ["steady", "wild", "poor"]}, by_name=True, seed=0)
    assert (result.params["kind"], result.reason) == ("wild", "converged")


@pytest.mark.parametrize("most", [5, 40])
def test_an_integer_may_lie_right_on_a_constraint(most):
    def profit(x, seed):
        assert x[0] + x[1] <= most
        assert not (x % 1).any()
        return 10 * (x[0] + 1).log() + 6.3 * (x[1] + 1).log(), 0.0

    bounds = {"n": (0, most - 1, "int"), "m": (0, most - 1, "int")}
    result = maximize(profit, bounds, constraints=lambda x: most - x.sum(), seed=0)
    best = max(10 * math.log(n + 1) + 6.3 * math.log(most - n + 1) for n in range(most))
    assert best - result.value <= result.tolerance
    assert not any(e.failed for e in result.history)


def test_a_choice_that_fails_or_is_ruled_out():
    def fragile(p, seed):
        assert p["act"] != "gelu"
        return score(p | {"n": 12}) if p["act"] == "relu" else math.nan, 0.0

    bounds, allowed = {"a": (0, 2), "act": MIXED["act"]}, lambda p: -float(p["act"] == "gelu")
    with pytest.warns(SearchWarning, match="always failed with act = tanh"):
        result = maximize(fragile, bounds, constraints=allowed, by_name=True, seed=0)
    assert (result.params["act"], result.reason) == ("relu", "converged")
    assert set(result.to_frame()["act"]) == {"relu", "tanh"}


def test_an_integer_with_an_open_bound():
    problem = Mixed(lambda p: -(((p["n"] - 83.2) / 2) ** 2), {"n": (0, None, "int")}, sd=0.01)
    assert search(problem, plausible={"n": (2, 10)}, seed=0).params == {"n": 83}


@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_a_simulator_gets_the_dict():
    objective = SimulatedMean(lambda p, n, generator: score(p) + generator.normal(size=n))
    result = maximize(objective, MIXED, by_name=True, seed=0, max_evaluations=5)
    assert not any(e.failed for e in result.history)


def luck(seed):
    return np.random.default_rng(seed).random()


def at_times(value, seed):
    return math.nan if luck(seed) < 0.3 else value


MISLEADING = {
    "wins that agree": (Replicated, lambda b, seed: float(luck(seed) < 0.5 + 0.1 * b)),
    "with a fee": (Replicated, lambda b, seed: (luck(seed) < 0.5 + 0.1 * b) - 0.01 * b),
    "a rare prize": (Replicated, lambda b, seed: 10.0 * (luck(seed) < 0.06) if b else 0.1),
    "one exact float": (lambda f: f, lambda b, seed: b * (3 * luck(seed) - 1.2)),
    "passing failures": (lambda f: f, lambda b, seed: (at_times(float(b), seed), 0.0)),
}


@pytest.mark.rate(0.9)
@pytest.mark.parametrize(("kind", "run"), MISLEADING.values(), ids=MISLEADING)
def test_first_values_that_mislead(kind, run):
    objective = kind(lambda x, seed: run(int(x[0]), seed))
    for seed in range(3):
        result = maximize(objective, {"c": ["a", "b"]}, tolerance=0.03, seed=seed)
        assert (result.params, result.reason) == ({"c": "b"}, "converged")


def test_the_best_choice_may_ignore_the_other_parameters():
    def height(x, seed):
        return 1.0 if x[1] else -((x[0] - 0.3) ** 2), 0.0

    result = maximize(height, {"a": (0, 1), "kind": ["bump", "level"]}, seed=0)
    assert (result.params["kind"], result.reason) == ("level", "converged")


def test_a_search_that_ends_before_each_choice_was_tried():
    with pytest.warns(SearchWarning, match="did not converge"):
        result = maximize(exact, MIXED, by_name=True, max_evaluations=2, seed=0)
    assert result.expected_regret == math.inf


def test_numbers_in_strings_are_still_bounds():
    assert Optimizer({"rate": ["1e-5", "1e-1", "log"]}, seed=0).ask().params["rate"] < 0.1
    with pytest.warns(SearchWarning, match="read as the range"):
        Optimizer({"size": ["16", "32"]})


def test_choices_that_are_all_alike():
    with pytest.warns(SearchWarning, match="nothing to climb"):
        result = maximize(lambda x: 1.0, {"a": (0, 1), "kind": ["p", "q"]}, seed=0)
    assert result.reason == "flat"


@pytest.mark.parametrize(
    ("bounds", "settings", "words"),
    [
        ({f"c{i}": list("abcd") for i in range(12)}, {}, "16,777,216 combinations"),
        ({"n": (0.5, 3, "int")}, {}, "whole numbers"),
        ({"n": (0, 9, "int", "log")}, {}, "positive"),
        ({"n": [16, 32, 64]}, {}, "list strings"),
        ({"c": ["a", "a"]}, {}, "differ"),
        ({"c": ["a", "b"]}, {"plausible": {"c": (0, 1)}}, "c is a choice"),
        (MIXED, {"method": "paper"}, "n, act"),
        (MIXED, {"gradients": True}, "n, act"),
        ({"n": (0, 99, "int")}, {"constraints": lambda x: 0.3 - abs(x[0] - 4.5)}, "values of n"),
    ],
)
def test_what_is_refused(bounds, settings, words):
    with pytest.raises(ValueError, match=words):
        Optimizer(bounds, **settings)
