"""Objectives whose estimates, or whose gradients, cost far more in some places or forms."""

import math

import numpy as np
import pytest

from botorch_boop import EarlyStopping, confidence_region, maximize

BOX = {"a": (0, 1), "b": (0, 1)}


def constant(value, sd):
    return ((value, sd / 2 ** (k / 2), 2**k) for k in range(40))


def test_a_dear_point_is_given_up_on_weaker_evidence():
    rules = (EarlyStopping(floor=-10, price=price, max_effort=1e9) for price in (None, 1.0))
    patient, thrifty = (rule.read(constant(-400, 400)) for rule in rules)
    assert (patient.status, thrifty.status) == ("hopeless", "hopeless")
    assert (patient.effort, thrifty.effort) == (16, 1)


def test_a_dear_point_that_may_be_high_gets_only_its_share():
    read = EarlyStopping(tolerance=0.1, price=1.0, max_effort=1e9).read(constant(0, 100))
    assert (read.status, read.effort) == ("capped", 2048)


def breaking_down(x, seed):
    """A hill whose estimates are a thousand times as rough on one side."""
    a, b = np.asarray(x)
    rng, total, n, sd = np.random.default_rng(seed), 0.0, 0, 300 if a > 0.6 else 0.3
    while True:
        more = max(1, n // 2)
        total, n = total + rng.normal() * more**0.5, n + more
        yield -200 * ((a - 0.3) ** 2 + (b - 0.5) ** 2) + sd * total / n, sd / n**0.5, n


@pytest.mark.slow
@pytest.mark.rate(0.9)
def test_the_search_and_the_intervals_keep_their_effort_from_a_breakdown():
    fit = maximize(breaking_down, BOX, seed=0)
    assert 200 * np.square(fit.x.numpy() - [0.3, 0.5]).sum() < 0.05
    region = confidence_region(fit, breaking_down)
    assert region.intervals()["a"] == pytest.approx((0.202, 0.398), abs=0.01)
    assert fit.effort + region.effort < 20_000


class Sloped:
    common_seeds, gradient_cost, asked = True, math.inf, False

    def __call__(self, x, seed):
        self.x = np.asarray(x)
        return self

    def __iter__(self):
        yield -np.square(self.x - 0.3).sum(), 0.0, 1

    def with_gradients(self):
        self.asked = True
        yield -np.square(self.x - 0.3).sum(), 0.0, 1, -2 * (self.x - 0.3), np.zeros((2, 2))


@pytest.mark.filterwarnings("ignore:the search did not converge")
@pytest.mark.parametrize("gradients", [None, True])
def test_gradients_that_never_pay_are_asked_for_only_on_request(gradients):
    objective = Sloped()
    maximize(objective, BOX, seed=0, gradients=gradients, max_evaluations=5)
    assert objective.asked == bool(gradients)
