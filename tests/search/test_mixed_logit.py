"""A mixed logit, on whose log scale a lower bound is a local top 35 nats down."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from inference.weak import LOGIT_BOUNDS, choices

from botorch_boop import maximize

TOP = -736.36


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
@pytest.mark.rate(0.95)
def test_a_sound_gradient_is_kept_and_the_bound_is_left(seed):
    gaps = choices()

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
        result = maximize(objective, LOGIT_BOUNDS, x0=x0, seed=seed)
    assert log_likelihood(result.x, gaps) == pytest.approx(TOP, abs=0.06)
