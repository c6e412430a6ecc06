"""The top of a smooth function of a few parameters that are of about unit scale."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from estimators.progress import advance

Function = Callable[[Tensor], Tensor]

# The top is reached when a Newton step would gain fewer nats than this.
_GAIN = 1e-5
_DIFFERENCE, _ATTEMPTS = 1e-5, 5
# A direction with less curvature than this has a standard error of over 30, so it is flat.
_FLAT = 1e-3


class Top(NamedTuple):
    """A point, minus the Hessian there, whether it is a maximum, and its ridges as columns."""

    x: Tensor
    information: Tensor
    converged: bool
    ridges: Tensor


def approach(
    function: Function, start: Tensor, covariance: Tensor, slope: float = 1e-4
) -> tuple[Tensor, Tensor]:
    """Where BFGS ends, and its guess at the covariance. It begins with this guess.

    It ends at this `slope`, in nats for each standard error of the first guess.
    """
    if not len(start):
        return start, covariance
    root = torch.linalg.cholesky(covariance)

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = with_gradient(function, start + root @ torch.from_numpy(white))
        return -value, -(gradient @ root).numpy()

    found = optimize.minimize(
        loss, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": slope, "maxiter": 300}
    )
    inverse = torch.from_numpy(found.hess_inv).to(root)
    if torch.linalg.cholesky_ex(root @ inverse @ root.T)[1]:
        inverse = torch.eye(len(start)).to(root)
    if not math.isfinite(found.fun):  # A failed line search can end where there is no value.
        return start, covariance
    return start + root @ torch.from_numpy(found.x), root @ inverse @ root.T


def climb(function: Function, start: Tensor, covariance: Tensor) -> Top:
    """BFGS, until the Hessian confirms a maximum. A variance of zero can be a saddle point."""
    x, information = start, covariance
    for _ in range(_ATTEMPTS if len(start) else 0):
        x, _ = approach(function, x, covariance)
        gradient = with_gradient(function, x)[1]
        steps = _DIFFERENCE * torch.eye(len(x)).to(x)
        rows = torch.stack([gradient - with_gradient(function, x + step)[1] for step in steps])
        information = (rows + rows.T) / (2 * _DIFFERENCE)
        sizes, axes = torch.linalg.eigh(information)
        covariance = axes / sizes.abs().clamp_min(1) @ axes.T
        # Differences give each curvature with an error in proportion to those along its axis.
        flat = _FLAT + 10 * _DIFFERENCE * information.diagonal().abs() @ axes.square()
        if sizes[0] < -flat[0]:
            aside = x + axes[:, 0] / sizes[0].abs().clamp_min(1).sqrt()
            x = aside if with_gradient(function, aside)[0] > -math.inf else x
        elif ((gradient @ axes).square() / sizes.maximum(flat)).sum() < 2 * _GAIN:
            return Top(x, information, converged=True, ridges=axes[:, sizes < flat])
    return Top(x, information, converged=not len(x), ridges=x.new_zeros(len(x), 0))


@torch.enable_grad()
def with_gradient(function: Function, x: Tensor) -> tuple[float, Tensor]:
    """The value and the gradient; or −∞ and zeros, where there are none."""
    advance()
    try:
        value = function(x := x.clone().requires_grad_())
        (gradient,) = torch.autograd.grad(value, x)
        if value.isfinite() and gradient.isfinite().all():
            return float(value.detach()), gradient
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        pass
    return -math.inf, torch.zeros_like(x.detach())
