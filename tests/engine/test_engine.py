"""The engine with a policy of no goal of ours, and what it does alike for every goal."""

import itertools
import json
import math
import pickle
import shutil
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from inference.weak import once

import botorch_boop as boop
from botorch_boop.engine.engine import Engine
from botorch_boop.engine.policy import Part, Proposal
from botorch_boop.engine.run import run
from botorch_boop.engine.seeds import Use
from botorch_boop.engine.workers import Workers
from botorch_boop.reasons import Phase, Reason
from botorch_boop.search.settings import Settings
from botorch_boop.space.space import Space
from estimators import smc

BOX = {"a": (-3, 3), "b": (-3, 3)}
BOWL = once(lambda x: -3 * (x[0] - 1) ** 2 - 5 * (x[1] + 0.5) ** 2, 0.1)


class Grid:
    """Evaluates five points along the diagonal, and answers with their values."""

    def __init__(self, ledger):
        self.ledger = ledger

    def observe(self):
        pass

    def ending(self):
        return "done" if len(self.ledger.history) == 5 else None

    def should_wait(self, pending):
        return False

    def propose(self, number, pending, rng):
        return Proposal(np.full(2, number / 4), Reason(Phase.DESIGN), boop.EarlyStopping())

    def finish(self, ending, workers, budget):
        return ending, [e.value for e in self.ledger.history]

    def salvage(self, cause):
        return self.finish("interrupted", None, None)


def run_grid(objective, **settings):
    ledger = Settings.of(settings).ledger(Space(BOX), Part("grid", Use.EVALUATE))
    return run(Engine(ledger, Grid), Workers(objective))


def interrupted_at(call, objective=BOWL):
    calls = itertools.count()

    def interrupting(x, seed):
        if next(calls) == call:
            raise KeyboardInterrupt
        return objective(x, seed)

    return interrupting


def test_any_policy_gets_limits_a_journal_and_an_ending_after_ctrl_c(tmp_path):
    def total(x, seed):
        return float(x.sum())

    assert run_grid(total, max_evaluations=2) == ("max_evaluations", [-6, -3])
    assert run_grid(total, budget=3) == ("budget", [-6, -3, 0])
    path = tmp_path / "grid.jsonl"
    assert run_grid(interrupted_at(2, total), journal=path) == ("interrupted", [-6, -3])
    assert run_grid(interrupted_at(3, total), journal=path) == ("done", [-6, -3, 0, 3, 6])


def test_the_record_keeps_each_trials_number_seed_and_reason(tmp_path):
    seeds, path = [], tmp_path / "a.jsonl"
    result = boop.maximize(lambda x, seed: BOWL(x, seeds.append(seed) or seed), BOX, journal=path)
    history = boop.load_result(path).history
    assert history == result.history
    assert [(e.number, e.seed) for e in history] == list(enumerate(seeds))[: len(history)]
    assert {e.reason.phase for e in history[:4]} == {Phase.DESIGN}
    assert all(e.forecast.purpose == e.reason.phase != Phase.DESIGN for e in history[4:])


@pytest.mark.parametrize("call", [0, 7])
@pytest.mark.rate(0.99)
def test_ctrl_c_leaves_intervals_and_a_warning(call):
    fit = boop.maximize(BOWL, BOX, seed=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        region = boop.confidence_region(fit, interrupted_at(call))
    assert "interrupted" in str(caught[0].message)
    assert len(region.history) == call
    assert region.intervals()["a"] == pytest.approx((0.2, 1.8), abs=0.3)


def test_ctrl_c_leaves_a_posterior_however_early():
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = boop.sample_posterior(interrupted_at(3), BOX, seed=0)
    assert any("ended early (interrupted)" in str(w.message) for w in caught)
    assert (len(posterior.history), posterior.log_evidence_stderr) == (3, math.inf)


def test_ctrl_c_leaves_a_likelihood_ratio_test():
    restricted = boop.maximize(BOWL, {"a": (-3, 3), "b": (1, 1)}, seed=0)
    full = boop.maximize(BOWL, BOX, seed=0)
    with pytest.warns(boop.SearchWarning, match="interrupted"):
        test = boop.likelihood_ratio_test(restricted, full, (interrupted_at(0), BOWL), stderr=0.02)
    assert test == boop.likelihood_ratio_test(restricted, full)


def spent_before_raising(x, seed):
    error = ArithmeticError("every particle died")
    error.effort = 70
    raise error


def stream_that_breaks(x, seed):
    yield 0.0, math.inf, 70
    raise ArithmeticError("the chain diverged")


@pytest.mark.parametrize(
    "failing",
    [
        spent_before_raising,
        stream_that_breaks,
        lambda x, seed: (math.nan, math.nan, 70),
        lambda x, seed: iter([(-math.inf, 0.0, 70)]),
    ],
)
def test_work_before_a_failure_counts_towards_the_effort_and_the_budget(failing):
    work = []

    def objective(x, seed):
        fails = len(work) % 3 == 1
        work.append(70 if fails else 10)
        return failing(x, seed) if fails else (*BOWL(x, seed), 10)

    with warnings.catch_warnings(action="ignore"):
        result = boop.maximize(objective, BOX, seed=0, budget=400)
    assert {e.effort for e in result.history if e.failed} == {70}
    assert result.effort == sum(work) <= 400 + 70


@pytest.mark.parametrize("failing", [lambda: math.nan, lambda: 1 / 0])
def test_a_plain_function_that_fails_has_still_been_called(failing):
    calls = itertools.count()
    with warnings.catch_warnings(action="ignore"):
        result = boop.maximize(
            lambda x, seed: failing() if next(calls) % 3 == 1 else BOWL(x, seed), BOX, budget=20
        )
    assert result.effort == next(calls) <= 20


class Named:
    """Its top is at rate = 2, noise = 0.5 and shift = −1, and it has correlated gradient errors."""

    parameter_names = ("rate", "noise", "shift")
    TOP, CURVATURE = np.array([2, 0.5, -1]), np.array([10, 200, 50])
    COVARIANCE = 1e-4 * np.array([[1, 0.5, 0], [0.5, 4, 0], [0, 0, 9]])

    def __call__(self, x, seed):
        offset = x.numpy() - self.TOP
        return -self.CURVATURE @ offset**2 / 2, 0.0, 1, -self.CURVATURE * offset, self.COVARIANCE

    def method(self, x, seed, scale=1):
        return scale * self(x, seed)[0], 0.0


SHUFFLED = {"noise": (0.1, 3), "shift": (-3, 3), "rate": (0.1, 3)}


@pytest.mark.parametrize("objective", [Named(), Named().method, partial(Named().method, scale=1)])
def test_parameters_are_matched_by_name(objective):
    result = boop.maximize(objective, SHUFFLED, seed=0)
    assert result.params == pytest.approx({"rate": 2, "noise": 0.5, "shift": -1}, abs=0.1)
    assert (result.x.tolist(), result.value > -0.05) == (list(result.params.values()), True)
    stderr = boop.confidence_region(result, objective).stderr
    assert list(stderr.values()) == pytest.approx(Named.CURVATURE[[1, 2, 0]] ** -0.5, rel=0.1)


def test_a_trial_returns_its_gradient_in_the_order_of_the_bounds():
    trial, order = boop.Optimizer(SHUFFLED, seed=0).ask(), [1, 2, 0]
    outcome = trial.run(Named())
    expected = -Named.CURVATURE[order] * (trial.x.numpy() - Named.TOP[order])
    assert outcome.gradient.numpy() == pytest.approx(expected)
    assert outcome.gradient_stderr.numpy() == pytest.approx(Named.COVARIANCE[np.ix_(order, order)])


def test_names_that_the_objective_lacks_are_refused_and_unnamed_bounds_go_by_position(tmp_path):
    with pytest.raises(ValueError, match=r"speed, which is none of .*'rate', 'noise', 'shift'"):
        boop.maximize(Named(), {"speed": (0, 1), **SHUFFLED}, journal=tmp_path / "a.jsonl")
    assert not (tmp_path / "a.jsonl").exists()
    with pytest.raises(ValueError, match="leave out shift"):
        boop.Optimizer({"rate": (0, 1), "noise": (0, 1)}).ask().run(Named())
    result = boop.maximize(Named(), torch.tensor([[-3.0] * 3, [3.0] * 3]), seed=0)
    assert result.x.tolist() == pytest.approx(Named.TOP, abs=0.1)


def test_an_older_journal_whose_parameters_were_swapped_is_refused(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "releases/48df43b/gradients.jsonl", tmp_path)
    header = json.loads(Path(path).read_text("utf-8").splitlines()[0])
    swapped = partial(BOWL)
    swapped.parameter_names = ("b", "a")
    with pytest.raises(ValueError, match="did not match parameters by name"):
        boop.maximize(swapped, {name: rest for name, *rest in header["bounds"]}, journal=path)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_search_that_is_cut_short_returns_the_better_point(sign):
    """The first points show a slope, which leads the model's peak over a cliff."""

    def ramp(x, seed):
        return sign * (float(x.sum()) - 60 * float(x.abs().max() > 1.3)), 0.1

    search = boop.maximize if sign > 0 else boop.minimize
    for seed in range(5):
        with pytest.warns(boop.SearchWarning, match="did not converge"):
            result = search(ramp, BOX, seed=seed, max_evaluations=4)
        assert sign * result.value == max(sign * e.value for e in result.history)


def test_a_warm_start_from_bounds_in_another_order_is_matched_by_name():
    first = boop.maximize(Named(), SHUFFLED, seed=0)
    optimizer = boop.Optimizer(dict(sorted(SHUFFLED.items())), warm_start=first.history)
    for old, new in zip(first.history, optimizer.history, strict=True):
        assert new.x.tolist() == old.x[[0, 2, 1]].tolist()
        assert new.gradient.tolist() == old.gradient[[0, 2, 1]].tolist()


def test_older_evaluations_that_were_swapped_reach_no_optimizer_and_no_interval():
    files, swapped = Path(__file__).parents[1] / "releases/48df43b", partial(BOWL)
    swapped.parameter_names = ("b", "a")
    optimizer = pickle.loads((files / "plain.pickle").read_bytes())[1]
    for use in (
        lambda: optimizer.ask().run(swapped),
        lambda: optimizer.result(swapped),
        lambda: boop.confidence_region(boop.load_result(files / "goals.jsonl"), swapped),
    ):
        with pytest.raises(ValueError, match="did not match parameters by name"):
            use()


def test_a_copy_of_an_optimizer_keeps_what_was_added_to_it():
    optimizer = boop.Optimizer(BOX)
    optimizer.note = "kept"
    assert pickle.loads(pickle.dumps(optimizer)).note == "kept"


@pytest.mark.rate(0.99)
def test_a_diffusions_estimates_keep_their_names_in_any_order():
    path = smc.gbm.simulate((0.1, 0.3), 1.0, steps=400, dt=0.1, seed=0)
    steps = path.log().diff()
    result = boop.maximize(
        smc.DiffusionLikelihood(smc.gbm, path, dt=0.1),
        {"gamma": (0.1, 1), "theta0": (-1, 1)},
        seed=0,
    )
    assert result.params["gamma"] == pytest.approx(steps.std().item() / 0.1**0.5, rel=0.03)
