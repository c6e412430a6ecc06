"""Gradients of a log marginal likelihood by Fisher's identity, and their Monte Carlo errors.

    ∇ log p(y | x) = E[∇ log p(y, θ | x)], over the posterior of θ.

The term in brackets is a draw's score.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor
from estimators.estimate import long_run_variance

# The spread of so many chains' means is a variance by itself. So is a fit to chains this long.
_MANY_CHAINS, _MANY_STEPS = 8, 40


def fisher_gradient(
    log_joint: Callable[[Tensor, Tensor], Tensor], draws: Numbers, x: Numbers
) -> tuple[Tensor, Tensor]:
    """The gradient of log p(y | x) from posterior draws, and its covariance.

    Args:
        log_joint: `log_joint(theta, x)` is log p(y, θ | x), in torch, for `n x k` draws of θ. Terms
            without x may be left out, but no normalising constant that has x in it. The support
            of θ must not depend on x.
        draws: `steps x k`, or `steps x chains x k`, in order and after burn-in.
        x: The d hyperparameters that they were drawn at.

    Returns:
        The `d` gradient, and its `d x d` covariance, which allows for autocorrelation. They are
        the last two parts of a stream's item.

    Example:
        >>> def log_joint(theta, x):  # θ ~ N(x, 1), and y = 3 ~ N(θ, 1).
        ...     return -(theta[:, 0] - x[0]) ** 2 / 2
        >>> noise = torch.randn(4000, 1, generator=torch.Generator().manual_seed(0))
        >>> gradient, covariance = fisher_gradient(log_joint, 2 + noise / 2**0.5, [1.0])
        >>> round(gradient.item(), 1), round(covariance.item() ** 0.5, 2)
        (1.0, 0.01)
    """
    theta, at = as_tensor("draws", draws), as_tensor("x", x)
    if theta.ndim not in (2, 3) or len(theta) < 4 or at.ndim != 1:
        raise ValueError(
            "draws must be steps x k or steps x chains x k, with at least 4 steps, and x a "
            f"vector; their shapes are {tuple(theta.shape)} and {tuple(at.shape)}"
        )
    each = draw_scores(log_joint, theta.flatten(0, -2), at)
    if not each.isfinite().all():
        raise ValueError("the gradient of log_joint is not finite at some of the draws")
    return chain_mean(each.view(len(theta), -1, len(at)))


def draw_scores(log_joint: Callable[[Tensor, Tensor], Tensor], theta: Tensor, x: Tensor) -> Tensor:
    """Each of n draws' gradient by x, `n x d`."""

    def each(x: Tensor) -> Tensor:
        values = log_joint(theta.clone(), x)
        if not isinstance(values, Tensor) or values.shape != theta.shape[:1]:
            raise ValueError(f"log_joint must give one number for each of {len(theta)} draws")
        return values

    return scores(each, x)


def scores(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient by x of each of the n numbers that `function(x)` gives, in d backward passes."""
    with torch.inference_mode(False), torch.enable_grad():
        x = x.clone().requires_grad_()
        values = function(x)
        if not values.requires_grad:
            raise ValueError("log_joint has no gradient by x: it ignores x, or leaves torch")
        # The gradient of a weighted sum is linear in the weights, and its slopes are the scores.
        weights = torch.ones_like(values, requires_grad=True)
        (total,) = torch.autograd.grad(values, x, weights, create_graph=True)
        columns = [
            torch.autograd.grad(each, weights, retain_graph=True, materialize_grads=True)[0]
            for each in total
        ]
    return torch.stack(columns, 1)


def chain_mean(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `steps x chains x d` Markov chain draws, and its covariance."""
    steps, chains, _ = draws.shape
    mean = draws.mean((0, 1))
    centred, count = draws - mean, steps * chains
    plain = centred.flatten(0, 1).T @ centred.flatten(0, 1) / (count - 1)
    if chains >= _MANY_CHAINS or (chains > 1 and steps < _MANY_STEPS):
        between = centred.mean(0).T @ centred.mean(0) / (chains - 1) / chains
        # The variance under independence keeps it from being small by chance.
        ratios = between.diagonal() / (plain.diagonal() / count).clamp_min(1e-300)
        pooled = plain / count * ratios.mean().clamp_min(1)
        return mean, between.lerp(pooled, 1 / chains**0.5)

    # Directions that are uncorrelated both now and one step apart can be treated one by one.
    scale = plain.diagonal().sqrt().clamp_min(1e-300)
    sizes, axes = torch.linalg.eigh(plain / scale / scale[:, None])
    real = sizes > 1e-10
    root = axes[:, real] * sizes[real].sqrt()
    white = (centred / scale) @ (root / sizes[real])
    lagged = white[1:].flatten(0, 1).T @ white[:-1].flatten(0, 1)
    turn = torch.linalg.eigh(lagged + lagged.T)[1]
    variances = draws.new_tensor([long_run_variance(z) for z in (white @ turn).unbind(-1)])
    root = scale[:, None] * root @ turn
    return mean, root * variances @ root.T / count


def weighted_mean(draws: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `n x d` independent draws under importance weights, by the jackknife."""
    weights, n = log_weights.softmax(0)[:, None], len(draws)
    draws = draws.where(weights > 0, 0.0)
    mean = (weights * draws).sum(0)
    shifts = weights * (mean - draws) / (1 - weights).clamp_min(1 / n)
    centred = shifts - shifts.mean(0)
    return mean, centred.T @ centred * (n - 1) / n
