import math

import numpy as np
import pytest
import torch
from scipy import optimize
from torch.distributions import Beta, Dirichlet, Gamma, constraints

from estimators import find_mode
from estimators.modes import swarm

STAN = ["lbfgs", "bfgs", "newton"]
TESTS = ["tol_obj", "tol_rel_obj", "tol_grad", "tol_rel_grad", "tol_param"]


def rosenbrock(x):
    return -(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def bowl(x):
    return -((x - 1).square() * torch.arange(1, x.shape[-1] + 1)).sum(-1)


@pytest.mark.parametrize("method", STAN)
@pytest.mark.parametrize("d", [2, 20])
def test_rosenbrock_ends_where_scipy_does(method, d):
    start = np.zeros(d)
    expected = optimize.minimize(optimize.rosen, start, jac=optimize.rosen_der, tol=1e-10)
    mode = find_mode(rosenbrock, start, method=method)
    assert mode.converged
    assert mode.x.numpy() == pytest.approx(expected.x, abs=1e-3)


@pytest.mark.parametrize("method", STAN)
def test_an_ill_conditioned_quadratic(method):
    rotation = torch.from_numpy(np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0])
    scales = torch.logspace(0, 4, 10, dtype=torch.float64)
    mode = find_mode(lambda x: -((x - 1) @ rotation).square() @ scales, 10, method=method)
    assert mode.converged
    assert mode.value > -1e-4


@pytest.mark.parametrize("test", TESTS)
def test_each_test_can_end_a_run_alone(test):
    options = dict.fromkeys(TESTS, 0.0) | {test: 1e10 if "rel" in test else 1e-4}
    assert find_mode(rosenbrock, [-1.2, 1.0], **options).reason == test


def test_with_every_test_off_nothing_converges():
    assert not find_mode(rosenbrock, [-1.2, 1.0], **dict.fromkeys(TESTS, 0)).converged


def test_iterations_are_capped_saved_and_streamed():
    seen = []
    mode = find_mode(rosenbrock, [-1.2, 1.0], iter=5, save_iterations=True, callback=seen.append)
    assert (mode.reason, mode.iterations, mode.converged) == ("iter", 5, False)
    assert [each.number for each in mode.path] == [each.number for each in seen] == [1, 2, 3, 4, 5]
    assert np.diff([each.value for each in mode.path]).min() > 0


def test_the_first_trial_step_is_init_alpha_times_the_gradient():
    tried = []
    find_mode(lambda x: tried.append(x.item()) or -x.square().sum(-1), [1.0], init_alpha=0.05)
    assert next(x for x in tried if x != 1) == pytest.approx(0.9)


def test_a_longer_history_helps_where_scales_differ():
    def density(x):
        return -x.square() @ torch.logspace(0, 4, 10, dtype=torch.float64)

    short, long = (find_mode(density, np.ones(10), history_size=m) for m in (2, 20))
    assert long.evaluations < short.evaluations / 2


@pytest.mark.parametrize(("jacobian", "expected"), [(False, 2 / 8), (True, 3 / 10)])
def test_the_jacobian_moves_a_betas_mode(jacobian, expected):
    beta = Beta(torch.tensor(3.0).double(), torch.tensor(7.0).double())
    mode = find_mode(
        lambda x: beta.log_prob(x[..., 0]),
        1,
        constraints=constraints.unit_interval,
        jacobian=jacobian,
    )
    assert mode.x.item() == pytest.approx(expected, abs=1e-4)


def test_constraints_by_coordinate_and_on_the_whole_vector():
    def density(x):
        return Gamma(5.0, 2.0).log_prob(x[..., 1]) - (x[..., 0] + 3) ** 2

    mode = find_mode(density, [0, 1], constraints=[None, constraints.positive], jacobian=True)
    assert mode.x.tolist() == pytest.approx([-3, 2.5], abs=1e-3)
    dirichlet = Dirichlet(torch.tensor([2.0, 3.0, 6.0]).double())
    mode = find_mode(dirichlet.log_prob, 3, constraints=constraints.simplex)
    assert mode.x.tolist() == pytest.approx([1 / 8, 2 / 8, 5 / 8], abs=1e-3)


@pytest.mark.parametrize("method", [*STAN, "pso"])
@pytest.mark.parametrize(
    "density",
    [lambda x: (x.log() - 100 * x).sum(-1), lambda x: Gamma(2.0, 100.0).log_prob(x).sum(-1)],
)
def test_steps_back_off_from_nan_and_from_errors(method, density):
    assert find_mode(density, [3.0], method=method).x.item() == pytest.approx(0.01, abs=1e-4)


def test_a_start_between_two_modes_is_left_and_a_wide_top_is_a_top():
    mode = find_mode(lambda x: -(x.square() - 9).square().sum(-1), [0.0])
    assert abs(mode.x.item()) == pytest.approx(3, abs=1e-3)
    assert find_mode(lambda x: -(x / 1e6).square().sum(-1), [0.0]).converged


def test_a_random_start_is_seeded_and_in_stans_interval():
    def first(seed):
        tried = []
        find_mode(lambda x: tried.append(x.detach()) or bowl(x), 50, seed=seed, iter=1)
        return tried[0]

    assert torch.equal(first(0), first(0))
    assert not torch.equal(first(0), first(1))
    assert 1.5 < first(0).abs().max() < 2


@pytest.mark.parametrize("method", [*STAN, "pso", "at-bbpsoxp-mc"])
@pytest.mark.parametrize(
    "density",
    [
        lambda x: x.sum(-1),
        lambda x: x.square().sum(-1),
        lambda x: -(-x).exp().sum(-1),
        lambda x: x[..., 0] ** 2 - x[..., 1] ** 2,
        lambda x: x[..., 0].sigmoid().log() - x[..., 1] ** 2,
    ],
)
@pytest.mark.parametrize("start", [[0.0, 0.0], [0.3, 1.0]])
def test_no_maximum_is_no_convergence(method, density, start):
    assert not find_mode(density, start, method=method, iter=300).converged


@pytest.mark.parametrize(
    ("density", "start", "options", "cause"),
    [
        (lambda x: x.sum(-1) * math.nan, [1.0], {}, "nan at the start"),
        (lambda x: x.sum(-1) - math.inf, 2, {}, "100 random starts"),
        (lambda x: -x.square(), [1.0, 2.0], {}, r"gave shape \(2,\)"),
        (lambda x: -x.square().sum(), [1.0, 2.0], {"method": "pso"}, r"gave shape \(\)"),
        (lambda x: -x.detach().square().sum(-1), [1.0], {}, "no gradient"),
        (lambda x: math.dist(*x) if x.ndim > 1 else x[0], [1.0, 2.0], {"method": "pso"}, "batch"),
        (bowl, [math.nan], {}, "finite vector"),
        (bowl, [-1.0], {"constraints": constraints.positive}, "inside the constraints"),
        (bowl, [1.0], {"constraints": [None, None]}, "2 constraints"),
        (bowl, [1.0], {"method": "adam"}, "one of lbfgs"),
        (bowl, [1.0], {"tol_grad": -1}, "tol_grad"),
        (bowl, [1.0], {"particles": 5}, "no option particles"),
    ],
)
def test_bad_input_is_named(density, start, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        find_mode(density, start, **options)


@pytest.mark.parametrize("method", swarm.RULES)
@pytest.mark.parametrize("ring", [None, 3])
def test_every_swarm_finds_a_bowl_in_one_call_an_iteration(method, ring):
    shapes = []
    mode = find_mode(lambda x: shapes.append(x.shape) or bowl(x), 4, method=method, ring=ring)
    assert mode.converged
    assert mode.x.numpy() == pytest.approx(1, abs=1e-3)
    assert shapes.count((50, 4)) == mode.iterations + 1


def test_a_swarm_leaves_the_local_mode_where_bfgs_stays():
    def rastrigin(x):
        return (10 * (2 * math.pi * x).cos() - 10 - x.square()).sum(-1)

    assert find_mode(rastrigin, [2.0, 2.0]).value < -7
    assert (
        find_mode(rastrigin, [2.0, 2.0], method="at-pso", bfgs_first=True, spread=4).value > -1e-6
    )


def test_the_hybrid_starts_from_the_bfgs_answer():
    assert find_mode(rosenbrock, np.zeros(10), method="pso", bfgs_first=True, iter=1).value > -1e-6


def test_velocity_is_clamped():
    seen = []
    find_mode(lambda x: seen.append(x) or bowl(x), [9.0], method="pso", max_velocity=0.1, iter=20)
    moves = torch.stack([x for x in seen if x.shape == (50, 1)]).diff(dim=0).abs()
    assert moves.max() == pytest.approx(0.1)
