"""The search, when items carry gradients."""

import itertools
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from race.hills import HILLS
from race.sloped import sloped
from scipy.stats import binom

from botorch_boop import (
    EarlyStopping,
    Optimizer,
    SearchWarning,
    confidence_region,
    load_result,
    maximize,
    minimize,
    plots,
)


def search(name, sd, error, seed, spoil=None, silent_below=0, **settings):
    """`error` is that of a first gradient, for each width of the box."""
    height, bounds = HILLS[name]
    errors = error / np.array([high - low for low, high in bounds.values()])
    objective = partial(sloped, name, sd, errors, spoil=spoil, silent_below=silent_below)
    result = maximize(objective, bounds, seed=seed, **settings)
    return result, -height(result.x.numpy())


def by_gradients_alone(result):
    return all(
        e.gradient is not None and not (e.forecast and e.forecast.fault) for e in result.history
    )


@pytest.mark.parametrize("name", ["ridge", "banana", "cone", "walls", "shelf", "rare_event", "six"])
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_awkward_hills_are_climbed(name):
    result, regret = search(name, 0.3, 2, seed=0)
    assert result.reason == "converged"
    assert by_gradients_alone(result)
    assert regret < 2 * result.tolerance
    assert abs(result.value + regret) < 4 * result.stderr


@pytest.mark.slow
def test_the_highest_of_five_hills_is_found():
    assert sum(search("multimodal", 0.3, 5, seed)[1] < 0.1 for seed in range(10)) >= binom.ppf(
        0.001, 10, 0.95
    )


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_the_higher_of_two_hills_is_found_from_the_lower():
    tops, heights = np.array([[0.25, 0.3, 0.3], [0.8, 0.7, 0.75]]), np.array([0.0, 0.6])

    def objective(x, seed):
        rng, offsets = np.random.default_rng(seed), x.numpy() - tops
        each = heights - 60 * (offsets**2).sum(1)
        slope = -120 * offsets[each.argmax()]
        for n in (4**k for k in itertools.count()):
            noise = rng.normal(size=4) / n**0.5
            yield each.max() + 0.4 * noise[0], 0.4 / n**0.5, n, slope + noise[1:], [n**-0.5] * 3

    for seed in range(4):
        assert maximize(objective, [[0] * 3, [1] * 3], x0=tops[0], seed=seed).x[0] > 0.7


BOX = {"rate": (0.01, 100, "log"), "held": (2, 2), "shift": (-1, 1)}


def loss(x, seed):
    """Least at a rate of 5 and a shift of 3, which is beyond its bound."""
    x = x.clone().requires_grad_()
    value = 20 * (x[0] / 5 - x[0].log()) + 2 * (x[2] - 3) ** 2 + x[1]
    value.backward()
    return value.item(), 0.0, 1, x.grad, torch.zeros(3, 3)


def test_log_scales_bounds_fixed_parameters_and_minimising():
    with pytest.warns(SearchWarning, match="upper bound of shift"):
        result = minimize(loss, BOX, seed=0)
    assert by_gradients_alone(result)
    assert result.x.tolist() == pytest.approx([5, 2, 1], rel=0.05)


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_hundred_parameters_need_gradients():
    rng = np.random.default_rng(0)
    root, top = rng.normal(size=(100, 200)), rng.uniform(0.3, 0.7, 100)
    curvature = 5 * root @ root.T

    def objective(x, seed):
        slope = curvature @ (top - x.numpy())
        noise = np.random.default_rng(seed).normal(0, 0.3, 101)
        return slope @ (x.numpy() - top) / 2 + noise[0], 0.3, 1, slope + noise[1:], 0.3

    box = [[0] * 100, [1] * 100]
    result = maximize(objective, box, seed=0)
    offset = result.x.numpy() - top
    assert (result.reason, offset @ curvature @ offset / 2 < 0.1) == ("converged", True)
    with pytest.raises(ValueError, match="without gradients a search takes at most 30"):
        maximize(lambda x, seed: objective(x, seed)[:3], box)
    with pytest.raises(ValueError, match="100 with gradients, not 101"):
        maximize(objective, [[0] * 101, [1] * 101])


@pytest.mark.rate(0.99)
def test_many_parameters_end_with_a_warning_if_the_gradient_is_wrong():
    def objective(x, seed):
        return -50 * (x - 0.4).square().sum(), 0.01, 1, 100 * (x - 0.4), 0.1

    with warnings.catch_warnings(record=True, action="always") as caught:
        assert maximize(objective, [[0] * 32, [1] * 32], seed=0).reason == "gradients"
    assert any("wrong sign" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda g: -g, "wrong sign"),
        (lambda g: 10 * g, "10 times too large"),
        (lambda g: g / 10, "10 times too small"),
        (lambda g: g + 6, "biased"),
        (lambda g: g * [1, -1, 1], "some of its components"),
    ],
)
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_wrong_gradient_is_named_and_dropped(spoil, words):
    with pytest.warns(SearchWarning, match=f"gradient disagrees.*{words}"):
        result, regret = search("logit3", 0.3, 3, 0, spoil)
    assert (result.reason, regret < 0.1) == ("converged", True)


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_values_that_come_late_are_seldom_waited_for():
    result, regret = search("six", 0.3, 3, 0, silent_below=3000)
    assert (result.reason, regret < 0.1) == ("converged", True)
    assert abs(result.value + regret) < 4 * result.stderr < 0.4
    assert sum(e.has_value for e in result.history) <= 12 < len(result.history) / 2
    with pytest.warns(SearchWarning, match="wrong sign"):
        assert search("logit3", 0.3, 3, 0, lambda g: -g, silent_below=3000)[1] < 0.1
    assert plots.progress(result).axes
    assert plots.surrogate(result).axes


@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.rate(0.99)
def test_a_nan_is_no_gradient(share):
    rng = np.random.default_rng(0)
    result, regret = search(
        "logit3", 0.3, 3, 0, lambda g: g * (np.nan if rng.random() < share else 1)
    )
    assert (result.reason, regret < 0.1) == ("converged", True)
    assert any(e.gradient is not None for e in result.history) == (share < 1)


@pytest.mark.parametrize(("of_value", "of_gradient"), [(1, 0.2), (1, 0.0), (0.25, 1), (0.0, 1)])
@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_understated_errors_are_measured(of_value, of_gradient):
    def objective(x, seed):
        for value, stderr, effort, slope, error in sloped("logit3", 0.5, 2.0, x, seed):
            yield value, of_value * stderr, effort, slope, of_gradient * error

    height, bounds = HILLS["logit3"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = maximize(objective, bounds, seed=0)
    assert ["standard errors" in str(each.message) for each in caught] == [True] * (of_value < 1)
    assert height(result.x.numpy()) > -0.1
    assert abs(result.value - height(result.x.numpy())) < 4 * result.stderr


@pytest.mark.rate(0.99)
def test_failures_and_penalties_are_kept_clear_of():
    def objective(x, seed):
        if x[0] > 0.55:
            return -1000.0, 0.0, 1, [0, 0], 0
        if x[1] < 0.3:
            raise RuntimeError("diverged")
        return -60 * (x - 0.45).square().sum(), 0.0, 1, -120 * (x - 0.45), 0

    for seed in range(3):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* were taken for penalties")
            result = maximize(objective, [[0, 0], [1, 1]], seed=seed)
        assert (result.reason, result.value > -0.05) == ("converged", True)


@pytest.mark.parametrize(
    ("gradient", "error", "words"),
    [
        ([1.0], [1.0], r"each of the 2 parameters, but has shape \(1,\)"),
        ([[1.0, 2.0]], [1.0, 1.0], r"has shape \(1, 2\)"),
        ([1.0, 2.0], [1.0] * 3, "2 standard errors or a 2 x 2 covariance"),
        ([1.0, 2.0], [1.0, -1.0], "negative"),
        ([1.0, 2.0], [[1.0, 2.0], [2.0, 1.0]], "positive semidefinite"),
        ([1.0, 2.0], None, "needs its gradient_stderr"),
        ("steep", 1.0, "array of numbers"),
    ],
)
def test_a_malformed_gradient_is_refused(gradient, error, words):
    with pytest.raises(ValueError, match=words):
        maximize(lambda x, seed: iter([(0.0, 1.0, 1, gradient, error)]), [[0, 0], [1, 1]])


@pytest.mark.parametrize("silent_below", [0, 1000])
@pytest.mark.slow
def test_a_resumed_search_repeats_an_unbroken_one(tmp_path, silent_below):
    run = partial(search, "shelf", 0.3, 3, 0, silent_below=silent_below)
    whole, journal = run()[0], tmp_path / "search.jsonl"
    for stop in (3, 9, len(whole.history) - 4):
        with warnings.catch_warnings(action="ignore"):
            run(journal=journal, max_evaluations=stop)
    resumed = run(journal=journal)[0]
    assert resumed.history == whole.history == load_result(journal).history
    assert (resumed.value, resumed.expected_regret) == (whole.value, whole.expected_regret)
    assert pickle.loads(pickle.dumps(resumed)).history == whole.history


@pytest.mark.slow
def test_a_search_by_values_goes_on_by_gradients(tmp_path):
    run = partial(search, "six", 0.3, 3, 0, journal=tmp_path / "search.jsonl")
    with pytest.warns(SearchWarning, match="did not converge"):
        before = run(gradients=False, max_evaluations=14)[0]
    assert all(e.gradient is None for e in before.history)
    result, regret = run()
    assert result.history[:14] == before.history
    assert (result.history[-1].gradient is not None, regret < 0.1) == (True, True)


@pytest.mark.rate(0.99)
def test_ask_and_tell_and_workers():
    height, bounds = HILLS["logit3"]
    objective, optimizer = partial(sloped, "logit3", 0.3, 0.5), Optimizer(bounds, seed=0)
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial, *trial.run(objective))
    assert optimizer.history == maximize(objective, bounds, seed=0).history
    with ThreadPoolExecutor(3) as executor:
        assert height(maximize(objective, bounds, executor=executor, seed=0).x.numpy()) > -0.2


class OnRequest:
    def __iter__(self):
        yield 1.0, 0.0, 1

    def with_gradients(self):
        yield math.nan, math.inf, 1, [2.0], [0.1]
        yield 1.0, 0.0, 2, [2.0], [0.05]


def test_a_stream_is_asked_for_gradients_only_by_those_who_expect_them():
    def outcome(**settings):
        return Optimizer({"a": (0, 1)}, **settings).ask().run(lambda x, seed: OnRequest())

    assert outcome() == (1.0, 0.0, 1, "precise", None)
    assert outcome(gradients=True).effort == 1
    assert outcome(gradients=True).gradient.item() == 2
    assert EarlyStopping().read(OnRequest()) == (1.0, 0.0, 1, "precise")
    assert EarlyStopping().read(OnRequest().with_gradients())[:3] == (1.0, 0.0, 2)


def test_a_confidence_region_follows_a_search_by_gradients():
    def objective(x, seed):  # 100 successes in 400 trials.
        return 100 * x[0].log() + 300 * (1 - x[0]).log(), 0.0, 1, 100 / x - 300 / (1 - x), 0.0

    region = confidence_region(maximize(objective, {"p": (0.05, 0.95)}, seed=0), objective)
    assert region.stderr["p"] == pytest.approx((0.25 * 0.75 / 400) ** 0.5, rel=0.03)


def test_a_higher_value_without_an_error_moves_a_search_by_many_gradients():
    def objective(x, seed):
        offsets = x.numpy() - np.array([[0.35], [0.9]])
        each = [0, 30] - 200 * np.square(offsets).sum(1)
        return each.max(), math.nan, 1, -400 * offsets[each.argmax()], 0.0

    optimizer = Optimizer([[0] * 11, [1] * 11], seed=0)
    while not optimizer.done:
        optimizer.tell(trial := optimizer.ask(), *trial.run(objective))
        if len(optimizer.history) == 15:
            value, _, _, slope, _ = objective(far := torch.full((11,), 0.89).double(), 0)
            optimizer.tell(far, value, gradient=slope, gradient_stderr=0.0)
    assert optimizer.result(objective).value > 29.9


@pytest.mark.rate(0.95)
def test_values_take_over_from_gradients_that_say_less():
    objective = partial(sloped, "logit3", 0.2, 300.0, silent_below=300)
    result = maximize(objective, HILLS["logit3"][1], seed=0)
    assert (result.reason, HILLS["logit3"][0](result.x.numpy()) > -0.1) == ("converged", True)
