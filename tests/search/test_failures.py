import itertools
import math

import numpy as np
import pytest

from botorch_boop import EarlyStopping, Optimizer, RegretReduction, SearchWarning, maximize
from botorch_boop.models.peak import fit

# Many of these searches are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge")

BOX = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


def hill(x):
    return float(-60 * (x[0] - 0.65) ** 2 - 30 * (x[1] - 0.4 + x[0] - 0.65) ** 2)


def noisy(x, seed):
    return hill(x) + np.random.default_rng(seed).normal(0, 0.02), 0.02


def fails_by(how):
    def objective(x, seed):
        if x[0] > 0.7:
            if how == "late":
                yield hill(x), 1e3, 1
                yield hill(x), 5e2, 7
            if how in ("raise", "late"):
                raise ZeroDivisionError("boom")
            if how == "bare":
                yield math.nan
            if how != "empty":
                yield float(how), 0.1, 1
            return
        yield *noisy(x, seed), 1

    return objective


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ("nan", "is nan"),
        ("-inf", "is -inf"),
        ("bare", "is nan"),
        ("raise", "boom"),
        ("empty", "without an"),
    ],
)
@pytest.mark.rate(0.99)
def test_failures_are_recorded_and_the_search_goes_on(how, cause):
    result = maximize(fails_by(how), BOX, seed=0)
    frame = result.to_frame()
    assert hill(result.x) > -0.1
    assert list(frame["status"] == "failed") == list(frame["a"] > 0.7)
    assert all(cause in text for text in frame["cause"][frame["a"] > 0.7])


def test_a_failure_in_mid_stream_keeps_its_effort():
    trial = Optimizer({"a": (0.8, 1.0), "b": (0, 1)}, method="paper").ask()
    outcome = trial.run(fails_by("late"))
    assert (outcome.status, outcome.effort) == ("failed", 7)
    assert outcome.cause.startswith("ZeroDivisionError: boom\nTraceback")


@pytest.mark.slow
def test_the_search_learns_to_stay_away():
    """The failing region covers 30% of the box, and begins 0.15 nat from the top."""
    results = [maximize(fails_by("raise"), BOX, seed=seed) for seed in range(20)]
    # If one run in 200 ends that low, three do with a chance of 1 in 7,000.
    assert sum(hill(r.x) < -0.1 for r in results) <= 2
    assert np.mean([e.failed for r in results for e in r.history[4:]]) < 0.25


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("penalty", [math.nan, -1e300])
@pytest.mark.slow
@pytest.mark.rate(0.99)
def test_a_start_with_few_sound_points_does_not_stall_at_the_cliff(penalty, seed):
    def objective(x, seed):
        return (-200 * (x - 0.3).square().sum() if x[0] < 0.35 else penalty), 0.0

    result = maximize(objective, [[0] * 3, [1] * 3], seed=seed)
    assert (result.reason, result.value) == ("converged", pytest.approx(0, abs=0.1))


def test_the_start_leaves_a_middle_that_fails():
    def objective(x, seed):
        return (-100 * (x[0] - 0.1) ** 2 if abs(x[0] - 0.5) > 0.25 else math.nan), 0.0

    for seed in range(6):
        history = maximize(objective, {"a": (0, 1)}, seed=seed, max_evaluations=3).history
        assert history[0].failed
        assert sum(not e.failed for e in history) == 1


def test_failing_everywhere_raises_with_the_first_traceback():
    calls = []

    def broken(x, seed):
        calls.append(x)
        return {}["oops"]

    with pytest.raises(RuntimeError, match=r"(?s)KeyError: 'oops'.*in broken"):
        maximize(broken, BOX, seed=0)
    assert len(calls) == 4


def test_a_fresh_run_that_fails_loses_nothing():
    calls = itertools.count()
    with pytest.warns(SearchWarning, match="fresh run failed"):
        result = maximize(
            lambda x, s: noisy(x, s) if next(calls) < 6 else math.nan, BOX, max_evaluations=6
        )
    assert result.value == max(e.value for e in result.history)


def finish(optimizer, objective=noisy):
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial, *trial.run(objective))
    return optimizer.result(objective)


@pytest.mark.parametrize(
    "told",
    [
        [([0.3, 0.3], -12.0, 0.0), ([0.3, 0.3], -13.0, 0.0)],
        [([0.6 + 6e-8 * i, 0.4], hill([0.6, 0.4]) + 1e-8 * (-1) ** i, 1e-8) for i in range(15)],
        [([0.1, 0.9], -1e12, 0.1)],
        [([0.66, 0.4], -1e12, 0.1)],
    ],
    ids=["twice", "crowd", "far abyss", "near abyss"],
)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were taken for penalties")
@pytest.mark.rate(0.99)
def test_awkward_histories(told, seed):
    assert hill(finish(Optimizer(BOX, seed=seed, warm_start=told)).x) > -0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.rate(0.99)
def test_one_initial_point(seed):
    assert hill(maximize(noisy, BOX, seed=seed, initial_points=1).x) > -0.1


def test_a_stream_that_never_improves_is_given_up_and_closed():
    closed = []

    def stream():
        try:
            yield from ((0.0, 1.0, n) for n in itertools.count(1))
        finally:
            closed.append(True)

    held = stream()
    assert EarlyStopping().read(held)[2:] == (31, "stalled")
    assert closed


def test_a_standard_error_may_be_unknown_at_first():
    assert EarlyStopping(best_f=9).read([(1, math.nan, 1), (1, 0.01, 2)]).stderr == 0.01


@pytest.mark.parametrize(("owner", "name"), [(fit, "inverse_root"), (RegretReduction, "forward")])
def test_a_model_that_fails_costs_one_step(monkeypatch, owner, name):
    real, calls = getattr(owner, name), itertools.count()

    def flaky(*args, **kwargs):
        if next(calls) == 0:
            raise np.linalg.LinAlgError("singular")
        return real(*args, **kwargs)

    monkeypatch.setattr(owner, name, flaky)
    with pytest.warns(SearchWarning, match="surrogate failed"):
        assert hill(maximize(noisy, BOX, seed=0).x) > -0.1


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.filterwarnings("ignore:Optimization failed:RuntimeWarning")
@pytest.mark.parametrize("method", ["boop", "paper", "skbo"])
@pytest.mark.rate(0.85)
def test_every_method_takes_failures_and_pending_points(method):
    optimizer = Optimizer(BOX, seed=0, method=method, initial_points=6, max_evaluations=6)
    finish(optimizer, fails_by("nan"))
    first, second = optimizer.ask(), optimizer.ask()
    assert second.forecast is not None
    assert (first.x - second.x).norm() > 0.02


@pytest.mark.parametrize(("shift", "scale"), [(-3000, 1), (0, 1000)])
@pytest.mark.slow
def test_the_answer_does_not_depend_on_the_objectives_units(shift, scale):
    def moved(x, seed):
        value, stderr = noisy(x, seed)
        return scale * value + shift, scale * stderr

    plain = maximize(noisy, BOX, seed=0, tolerance=0.05)
    assert maximize(moved, BOX, seed=0, tolerance=0.05 * scale).x == pytest.approx(
        plain.x, abs=1e-4
    )


def test_limits_are_stated():
    with pytest.raises(ValueError, match="at most 30 parameters"):
        Optimizer([[0] * 31, [1] * 31], gradients=False)
    with pytest.raises(ValueError, match="at most 5000 evaluations"):
        Optimizer(BOX, warm_start=[([0.5, 0.5], 0.0, 1.0)] * 5001)
