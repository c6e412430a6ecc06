import itertools
import math

import numpy as np
import pytest
import torch

from botorch_boop import Optimizer, SearchWarning, maximize

# Many of these searches are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge")

BOUNDS = {"scale": (0.01, 10.0, "log"), "shift": (-2.0, 3.0)}


def truth(x):
    """A skewed, tilted hill whose top is 0, at (0.5, 1)."""
    a, b = np.log(x[0].item() / 0.5), x[1].item() - 1
    return -20 * (np.exp(a) - 1 - a) - 10 * (b - 0.5 * a) ** 2


class Noisy:
    """A running mean of unit normals about `f`, which counts the effort it is asked for."""

    def __init__(self, f=truth, sd=3.0):
        self.f, self.sd, self.spent, self.seeds = f, sd, 0, []

    def __call__(self, x, seed):
        self.seeds.append(seed)
        rng, total, value = np.random.default_rng(seed), 0.0, self.f(x)
        for k in itertools.count(1):
            total += rng.normal() * self.sd / 10
            self.spent += 100
            yield value + total / k, self.sd / (100 * k) ** 0.5, 100 * k


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.rate(0.99)
def test_finds_the_top_and_counts_all_effort(seed):
    objective = Noisy()
    result = maximize(objective, BOUNDS, seed=seed, final_stderr=0.05)
    assert result.reason == "converged"
    assert truth(result.x) > -0.1
    assert abs(result.value - truth(result.x)) < 4 * result.stderr <= 0.2
    assert result.effort == objective.spent
    assert len(set(objective.seeds)) == len(result.history) + 1


def test_the_same_seed_gives_the_same_run_and_leaves_global_state_alone():
    state = torch.get_rng_state()
    first, second, other = (
        maximize(Noisy(), BOUNDS, seed=s, max_evaluations=12) for s in (1, 1, 2)
    )
    assert first.history == second.history != other.history
    assert (first.params, first.value) == (second.params, second.value)
    assert torch.equal(state, torch.get_rng_state())


def test_ask_and_tell_is_the_same_search():
    optimizer = Optimizer(BOUNDS, seed=0, max_evaluations=9)
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial.x, *trial.stop.read(Noisy()(trial.x, trial.seed)))
    assert optimizer.history == maximize(Noisy(), BOUNDS, seed=0, max_evaluations=9).history


def test_the_initial_points_fill_every_stratum_of_the_log_scale():
    frame = maximize(Noisy(), BOUNDS, seed=0, max_evaluations=6, initial_points=6).to_frame()
    assert sorted(np.floor(2 * np.log10(frame["scale"]))) == [-4, -3, -2, -1, 0, 1]


def test_the_default_initial_points_keep_to_the_middle():
    frame = maximize(Noisy(), BOUNDS, seed=0, max_evaluations=4).to_frame()
    assert sorted(frame["shift"]) == pytest.approx(-2 + 5 * np.array([5, 7, 9, 11]) / 16)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.rate(0.95)
@pytest.mark.slow
def test_a_higher_hill_that_the_climb_never_saw_is_found(seed):
    def hills(x, seed):
        return max(-100 * (x - 0.4).square().sum(), 3 - 300 * (x - 0.85).square().sum()), 0.0

    assert maximize(hills, [[0, 0], [1, 1]], seed=seed).value > 2.9


@pytest.mark.parametrize("budget", [1500, 4000])
def test_the_budget_covers_everything(budget):
    objective = Noisy(sd=30)
    result = maximize(objective, BOUNDS, seed=0, budget=budget, max_effort=300)
    assert result.reason == "budget"
    assert 0.8 * budget < objective.spent == result.effort <= budget
    assert max(e.effort for e in result.history) <= 300


@pytest.mark.slow
@pytest.mark.rate(0.99)
def test_an_optimum_on_a_bound_gets_a_warning():
    with pytest.warns(SearchWarning, match="upper bound of shift"):
        result = maximize(Noisy(), {**BOUNDS, "shift": (-2.0, 0.5)}, seed=0)
    assert result.on_bounds == {"shift": "upper"}


@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_a_bare_float_has_its_noise_inferred():
    def objective(x, seed):
        return truth(x) + np.random.default_rng(seed).normal(0, 0.2)

    result = maximize(objective, BOUNDS, seed=0, max_evaluations=50, tolerance=0.01)
    assert truth(result.x) > -0.1
    assert 0.1 < result.stderr * 10**0.5 < 0.4  # The value is the mean of ten calls.


@pytest.mark.rate(0.99)
def test_the_default_tolerance_follows_a_small_objective():
    result = maximize(lambda x, seed: (truth(x) / 1e5, 0.0), BOUNDS, seed=0)
    assert result.tolerance < 1e-4
    assert truth(result.x) / 1e5 > -2 * result.tolerance


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_the_papers_settings_stop_early_or_run_to_the_cap():
    result = maximize(Noisy(), BOUNDS, seed=0, method="paper", max_evaluations=12)
    assert [e.effort for e in result.history[:2]] == [10_000, 10_000]
    assert {e.status for e in result.history} == {"capped", "hopeless"}
    assert truth(result.x) > max(truth(e.x) for e in result.history[:2])


@pytest.mark.parametrize(
    "setting",
    [{"budget": 0}, {"alpha": 1.5}, {"tolerance": -1}, {"max_evaluations": 0}, {"method": "x"}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        maximize(Noisy(), BOUNDS, **setting)


def test_tell_refuses_bad_input_and_keeps_the_trial():
    optimizer = Optimizer(BOUNDS, seed=0)
    trial = optimizer.ask()
    with pytest.raises(ValueError, match="standard error is negative"):
        optimizer.tell(trial, 1.0, -1.0)
    with pytest.raises(ValueError, match="shift = 9 lies outside"):
        optimizer.tell({"scale": 1.0, "shift": 9.0}, 1.0, 0.1)
    optimizer.tell(trial, 1.0, 0.1)
    with pytest.raises(ValueError, match="told already"):
        optimizer.tell(trial, 1.0, 0.1)
    assert len(optimizer.history) == 1


@pytest.mark.slow
def test_the_reported_value_is_unbiased_and_convergence_is_real():
    results = [maximize(Noisy(sd=10), BOUNDS, seed=seed) for seed in range(30)]
    z = np.array([(r.value - truth(r.x)) / r.stderr for r in results])
    assert abs(z.mean()) < 3.5 / 30**0.5  # A chance of 1 in 2,000
    misses = sum(truth(r.x) < -2 * r.tolerance for r in results if r.reason == "converged")
    assert misses <= 2  # If one run in 200 misses, three do with a chance of 1 in 2,000.


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.filterwarnings("ignore:Optimization failed:RuntimeWarning")
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_skbo_reads_one_estimate_a_point_until_five_steps_change_nothing():
    bounds = {"scale": (0.1, 2.0), "shift": (0, 2)}
    result = maximize(Noisy(), bounds, seed=0, method="skbo", max_evaluations=200)
    assert [e.forecast is None for e in result.history[19:21]] == [True, False]
    assert {e.effort for e in result.history} == {100}
    assert result.reason == "converged"
    (winner,) = {e.forecast.incumbent for e in result.history[-5:]}
    assert torch.allclose(result.history[winner].x, result.x)
    assert truth(result.x) > -0.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
@pytest.mark.rate(0.95)
def test_walls_millions_of_nats_deep_do_not_trap_the_search(seed):
    def funnel(x, seed):  # The log likelihood of a normal sample with mean 40 and sd 9.
        return -50 * (x[1].log() + (81 + (x[0] - 40) ** 2) / x[1] ** 2 / 2), 0.0

    result = maximize(funnel, {"mean": (-800, 1500), "sd": (0.1, 1e5, "log")}, seed=seed)
    assert result.value > -50 * (math.log(9) + 0.5) - 0.1


@pytest.mark.rate(0.99)
def test_a_search_that_is_cut_short_uses_every_evaluation():
    rng, objective = np.random.default_rng(0), lambda x, seed: (-20 * (x[0] - 0.4) ** 2, 0.01)
    rough = [([x], -20 * (x - 0.4) ** 2 + 5 * rng.normal(), 5.0) for x in rng.random(600)]
    settings = {"warm_start": rough, "max_evaluations": 6, "tolerance": 0.05}
    result = maximize(objective, {"a": (0, 1)}, seed=0, **settings)
    assert result.value > -0.05


def test_a_late_result_can_undo_convergence():
    optimizer, objective, held = Optimizer(BOUNDS, seed=0), Noisy(sd=10), None
    while not optimizer.done:
        trial = optimizer.ask()
        if held is None and trial.forecast and trial.forecast.purpose == "refine":
            held = trial
        else:
            optimizer.tell(trial, *trial.run(objective))
    optimizer.tell(held, 50.0, 0.1)
    assert not optimizer.done
