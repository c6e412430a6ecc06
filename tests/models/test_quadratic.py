"""The quadratic that is fitted to gradients, and its trust region."""

import numpy as np
import pytest
from scipy import optimize

from botorch_boop.models.estimates import Estimates
from botorch_boop.models.quadratic import tuning
from botorch_boop.models.quadratic.regression import newton_step
from botorch_boop.models.quadratic.regret import Regret
from botorch_boop.models.quadratic.trust_region import Kind, NewtonState

D = 6
H = 400 * (np.eye(D) + 0.3) * np.outer(*[np.linspace(1, 3, D)] * 2)


def estimates(X, sd=0.0, rng=None):
    """A quadratic whose top is 0, in the middle of the cube."""
    G = (0.5 - X) @ H
    noisy = G if rng is None else G + sd * rng.normal(size=G.shape)
    gradients = [(g, np.full(D, sd**2)) for g in noisy]
    return Estimates.of(X, (G * (X - 0.5)).sum(1) / 2, np.full(len(X), 0.1), gradients)


def around(n, rng, width=0.02):
    return 0.5 + width * rng.normal(size=(n, D))


def test_exact_gradients_give_the_hessian_the_peak_and_its_height():
    data = estimates(around(20, np.random.default_rng(0)))
    state = NewtonState.start(data, 0.05)
    assert state.fit.hessian == pytest.approx(H, rel=0.02)
    peak = state.fit.peak(1.0)
    assert peak == pytest.approx([0.5] * D, abs=2e-4)
    top, sd = state.top(data)
    assert top + state.fit.gain(peak) == pytest.approx(0, abs=sd / 2)


def test_the_regret_is_right_on_average():
    expected, true = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        fit = NewtonState.start(estimates(around(30, rng), 8.0, rng), 0.05).fit
        peak = fit.peak(1.0)
        expected.append(Regret.at(fit, peak, rng).draws.mean())
        true.append((peak - 0.5) @ H @ (peak - 0.5) / 2)
    # The true mean has a standard error of 12%.
    assert 0.7 < np.mean(expected) / np.mean(true) < 1.8


def test_newtons_step_keeps_to_the_cube_and_the_reach():
    x, slope = np.linspace(0.02, 0.9, D), 300 * np.array([-1, 1, 2, -3, 1, 6.0])
    box = optimize.Bounds((x - 0.2).clip(0), (x + 0.2).clip(max=1))
    best = optimize.minimize(
        lambda y: (y - x) @ (H @ (y - x) / 2 - slope), x, bounds=box, tol=1e-12
    )
    assert newton_step(x, slope, H, 0.2) == pytest.approx(best.x, abs=1e-4)


def test_a_step_is_taken_only_uphill_and_the_reach_follows():
    data = estimates(around(12, np.random.default_rng(1)) + 0.3)
    state = NewtonState.start(data, 0.05)
    up, down = state.fit.peak(state.reach), state.fit.center + 0.1
    good, bad = (state.after(data.joined(estimates(x[None])), Kind.STEP, 0.05) for x in (up, down))
    assert (good.fit.center.tolist(), good.reach) == (up.tolist(), 2 * state.reach)
    assert bad.fit.center.tolist() == state.fit.center.tolist()
    assert (bad.reach, bad.setbacks) == (pytest.approx(0.1 * tuning.SHRINK**2), 1)


def test_the_trapezoid_is_exact_on_a_quadratic_and_knows_its_noise():
    X = np.array([[0.1, 0.2], [0.4, 0.6]])
    gradients = [(-2 * np.array([3, 5]) * x, np.array([0.25, 1.0])) for x in X]
    rise, sd = Estimates.of(X, np.zeros(2), np.ones(2), gradients).trapezoid(0, 1)
    assert rise == pytest.approx(np.diff(-(X**2) @ [3, 5]).item())
    noise, change = 2 * (0.25 * 0.15**2 + 0.2**2), 2 * (3 * 0.3**2 + 5 * 0.4**2)
    assert sd**2 == pytest.approx(noise + (0.15 * change) ** 2)
