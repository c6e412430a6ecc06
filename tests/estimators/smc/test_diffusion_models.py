import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import trapezoid

from estimators.smc import Diffusion, cev, cir, gbm, ou


def density(model, theta, x0, x1, dt):
    values = {k: torch.tensor(v).double() for k, v in zip(model.parameters, theta, strict=True)}
    x1 = torch.as_tensor(x1, dtype=torch.float64)
    return model.log_transition(torch.full_like(x1, x0), x1, torch.full_like(x1, dt), values).exp()


CASES = [
    (ou, (2.0, -3.0, 1.0)),
    (ou, (0.5, 0.0, 0.5)),
    (cir, (1.0, -0.5, 0.5)),
    (gbm, (0.3, 0.4)),
    (cev, (0.3, 0.4, 0.6)),
    (cev, (0.0, 0.3, 1.25)),
    (cev, (0.3, 0.4, 0.9999)),
]


@pytest.mark.parametrize(("model", "theta"), CASES)
def test_each_density_is_the_law_of_the_simulator(model, theta):
    x = np.linspace(1e-9 if model.support[0] == 0 else -4, 8, 8001)
    cdf = np.cumsum(density(model, theta, 1.0, x, 0.5).numpy()) * (x[1] - x[0])
    ends = model.simulate(theta, np.ones(4000), steps=1, dt=0.5, seed=0, substeps=200)[:, 1]
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    assert stats.kstest(ends, lambda v: np.interp(v, x, cdf)).pvalue > 0.001


def test_cir_is_a_noncentral_chi_square_even_where_it_reaches_zero():
    a, b, g, x = 0.25, -1.0, 1.0, np.geomspace(1e-8, 3, 20)
    c = 4 * b / (g**2 * math.expm1(b / 4))
    expected = c * stats.ncx2.pdf(c * x, 4 * a / g**2, c * 0.125 * math.exp(b / 4))
    assert density(cir, (a, b, g), 0.125, x, 0.25).numpy() == pytest.approx(expected, rel=1e-9)


def test_cir_keeps_its_mass_where_scipys_bessel_function_underflows():
    x = np.linspace(0.8, 1.2, 2001)
    mass = trapezoid(density(cir, (50.0, -50.0, 0.1), 1.0, x, 0.25).numpy(), x)
    assert mass == pytest.approx(1, abs=1e-6)


def test_simulation_takes_uneven_steps_and_stays_in_the_support():
    paths = cir.simulate((0.05, -1, 1), np.ones(2000), steps=2, dt=[0.01, 3.0], seed=1)
    assert (paths > 0).all()
    assert paths[:, 1].std().item() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gbm.simulate((0.1, -0.2), 1.0, steps=3, dt=1, seed=0), "gamma must be positive"),
        (lambda: gbm.simulate((0.1, 0.2), -1.0, steps=3, dt=1, seed=0), "start"),
        (lambda: gbm.simulate({"mu": 0.1}, 1.0, steps=3, dt=1, seed=0), "theta0"),
        (lambda: Diffusion(gbm.drift, gbm.diffusion, {"a": (1, 0)}), "limits of a"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
