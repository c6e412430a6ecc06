"""`minimize`, `x0`, fixed parameters and `final_stderr`."""

import itertools

import numpy as np
import pytest
import torch

from botorch_boop import (
    Optimizer,
    SearchWarning,
    confidence_region,
    likelihood_ratio_test,
    load_result,
    maximize,
    minimize,
    plots,
)

BOX = {"a": (0.01, 10, "log"), "b": (-2, 3)}


def up(x, seed):
    rng, total = np.random.default_rng(seed), 0.0
    for n in itertools.count(1):
        total += rng.normal(0, 0.3)
        yield -7 - 8 * float(x[0].log() ** 2 + (x[-1] - 1) ** 2) + total / n, 0.3 / n**0.5, n


def down(x, seed):
    return ((-value, stderr, effort) for value, stderr, effort in up(x, seed))


@pytest.mark.slow
def test_minimising_mirrors_maximising(tmp_path):
    high, low = maximize(up, BOX, seed=0), minimize(down, BOX, seed=0, journal=tmp_path / "j")
    assert [(e.x.tolist(), -e.value, e.effort) for e in low.history] == [
        (e.x.tolist(), e.value, e.effort) for e in high.history
    ]
    for result in (low, load_result(tmp_path / "j")):
        assert (result.params, -result.value, result.aic) == (high.params, high.value, high.aic)
        assert result.expected_regret == high.expected_regret
    assert confidence_region(low, down).intervals() == confidence_region(high, up).intervals()
    with pytest.raises(ValueError, match="written by minimize"):
        maximize(up, BOX, journal=tmp_path / "j")


def test_ask_and_tell_can_minimise():
    optimizer = Optimizer(BOX, seed=0, minimize=True)
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial, *trial.run(down))
    assert optimizer.result(down).value == pytest.approx(7, abs=0.4)


@pytest.mark.parametrize("x0", [{"b": 2.7, "a": 0.3}, (0.3, 2.7), np.array([0.3, 2.7])])
def test_the_search_starts_at_x0_and_near_it(x0):
    optimizer = Optimizer(BOX, seed=0, x0=x0)
    first, *others = (optimizer.ask().x.tolist() for _ in range(4))
    assert first == [0.3, 2.7]
    assert min(b for _, b in others) > 1.7


@pytest.mark.slow
def test_x0_picks_the_hill():
    def hills(x, seed):
        return max(-100 * (x - 0.5).square().sum(), 3 - 30_000 * (x - 0.9).square().sum()), 0.0

    assert maximize(hills, [[0] * 3, [1] * 3], seed=0, x0=[0.901] * 3).value > 2.9


@pytest.mark.parametrize("x0", [(0.3, 4), (0.3,), {"a": 1}, "ab"])
def test_a_bad_x0_is_named_before_a_journal_is_made(x0, tmp_path):
    with pytest.raises(ValueError, match="x0"):
        maximize(up, BOX, x0=x0, journal=tmp_path / "j")
    assert not (tmp_path / "j").exists()


def test_an_unknown_setting_is_named():
    with pytest.raises(TypeError, match="'tol'"):
        maximize(up, BOX, tol=1)


@pytest.mark.slow
def test_equal_bounds_hold_a_parameter(tmp_path):
    bounds = {"a": BOX["a"], "held": (4, 4), "b": BOX["b"]}
    held = maximize(up, bounds, seed=0, journal=tmp_path / "j")
    free = maximize(up, BOX, seed=0)
    assert held.params == load_result(tmp_path / "j").params == {**free.params, "held": 4}
    assert (held.aic, held.on_bounds) == (free.aic, {})
    region, expected = confidence_region(held, up), confidence_region(free, up)
    assert region.stderr == {**expected.stderr, "held": 0}
    assert region.intervals() == {**expected.intervals(), "held": (4, 4)}
    assert region.contains(free.params)
    assert not region.contains({**free.params, "held": 5})
    assert plots.surrogate(held).axes[0].get_ylabel() == "b"
    assert plots.confidence(region).axes[0].get_ylabel() == "b"
    assert likelihood_ratio_test(maximize(up, {**BOX, "b": (1, 1)}, seed=0), held).df == 1


def test_the_fresh_run_takes_a_seventh_unless_more_is_asked(tmp_path):
    plain = maximize(up, BOX, seed=0, journal=tmp_path / "j")
    assert 6 / 7 <= sum(e.effort for e in plain.history) / plain.effort < 0.9
    precise = maximize(up, BOX, journal=tmp_path / "j", final_stderr=0.015)
    assert (precise.history, precise.stderr) == (plain.history, pytest.approx(0.015, rel=0.01))


def test_a_single_estimate_is_repeated_until_the_value_is_as_precise_as_asked():
    result = maximize(lambda x, seed: next(up(x, seed))[:2], BOX, seed=0, final_stderr=0.031)
    assert result.effort - len(result.history) == 94
    with pytest.warns(SearchWarning, match="short of final_stderr"):
        maximize(up, BOX, seed=0, final_stderr=0.001, max_effort=100)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["boop", "paper"])
def test_inference_mode_changes_nothing(method):
    settings = {"seed": 0, "method": method, "max_evaluations": 6, "max_effort": 20}
    with torch.inference_mode():
        inside = maximize(up, BOX, **settings)
    assert inside.history == maximize(up, BOX, **settings).history
