"""A mixed logit, on whose log scale a lower bound is a local top 35 nats down."""

import itertools
import warnings

import numpy as np
import pytest
import torch

from botorch_boop import maximize

BOUNDS = {f"b{i}": (-5, 5) for i in range(6)}
BOUNDS |= {"l11": (0.001, 10, "log"), "l21": (-3, 3), "l22": (0.001, 10, "log")}
TOP = -736.36


def against_chosen(people=150, tasks=6):
    """Each alternative's attributes, less those of the one that was chosen."""
    rng = np.random.default_rng(1)
    X, z = rng.normal(size=(people, tasks, 3, 6)), rng.normal(size=(people, 2))
    tastes = np.array([-1, 0.8, 0.5, -0.5, 0.3, 0]) + np.pad(
        z @ [[1, 0.3], [0, 0.7]], [(0, 0), (0, 4)]
    )
    utility = np.einsum("ntjk,nk->ntj", X, tastes) + rng.gumbel(size=(people, tasks, 3))
    return torch.tensor(X - np.take_along_axis(X, utility.argmax(-1)[..., None, None], 2))


def log_likelihood(x, gaps):
    """By Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    z = torch.tensor(list(itertools.product(nodes, nodes)))
    extra = torch.stack([x[6] * z[:, 0], x[7] * z[:, 0] + x[8] * z[:, 1]], -1)
    utility = gaps @ x[:6] + torch.einsum("ntjk,rk->rntj", gaps[..., :2], extra)
    log_weights = torch.tensor(np.outer(weights, weights) / weights.sum() ** 2).log().view(-1, 1)
    return (log_weights - utility.logsumexp(-1).sum(-1)).logsumexp(0).sum()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_sound_gradient_is_kept_and_the_bound_is_left(seed):
    gaps = against_chosen()

    def objective(x, seed):
        value = log_likelihood(x.requires_grad_(), gaps)
        exact = np.r_[value.item(), torch.autograd.grad(value, x)[0]]
        rng, sd, total = np.random.default_rng(seed), np.r_[1.5, [0.5] * 9], 0
        for n in itertools.count(1):
            total += rng.normal(size=10)
            estimate, error = exact + sd * total / n, sd / n**0.5
            yield estimate[0], error[0], n, estimate[1:], error[1:]

    x0 = [-1, 0.7, 0.4, -0.4, 0.3, 0, 0.001, 0.3, 0.7] if seed % 2 else None
    with warnings.catch_warnings(action="error"):
        result = maximize(objective, BOUNDS, x0=x0, seed=seed)
    assert log_likelihood(result.x, gaps) == pytest.approx(TOP, abs=0.15)
