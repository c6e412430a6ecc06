"""Noise that grows with the fall, and noise that is not reported and varies."""

import numpy as np
import pytest
from race.awkward import BARE, FURTHER_DOWN, dearest_hopeless_share

from botorch_boop import EarlyStopping, maximize

pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge|estimates near")


def test_a_wrong_belief_does_not_outweigh_a_rough_estimate():
    stop = EarlyStopping(best_f=0.0, mean=-1.0, variance=25.0)
    items = ((-146_000.0, 29_000 / n**0.5, n) for n in range(1, 1000))
    assert stop.read(items)[2:] == (1, "hopeless")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_point_below_the_floor_is_left_whatever_its_gradient(sign):
    goal = EarlyStopping().gradient_goal.weighted(np.eye(1))
    stop = EarlyStopping(floor=sign * -12.0, maximize=sign > 0, gradient_goal=goal)
    items = ((sign * -40.0, 10 / n**0.5, n, [1.0], [50 / n**0.5]) for n in range(1, 1000))
    assert stop.read(items)[2:4] == (2, "hopeless")


def test_min_effort_holds_even_an_estimate_that_seems_exact():
    stop = EarlyStopping(min_effort=400)
    assert stop.read((1.0, 0.0, n) for n in range(3, 10_000, 3))[2:] == (402, "precise")


@pytest.mark.slow
@pytest.mark.rate(0.85)
def test_no_hopeless_point_takes_a_tenth_of_the_effort():
    results = [maximize(*FURTHER_DOWN[:2], seed=seed) for seed in range(6)]
    assert max(map(dearest_hopeless_share, results)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", BARE)
@pytest.mark.rate(0.8)
def test_lucky_values_do_not_win(kind):
    problem = BARE[kind]
    result = maximize(problem.objective, problem.bounds, seed=1, max_evaluations=150)
    regret = problem.regret(result.x.numpy())
    assert regret < 2 * result.tolerance
    assert abs(result.value + regret) < 3 * result.stderr
