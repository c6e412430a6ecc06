"""A state-space model, given by how to simulate its state and weigh an observation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from estimators.distributions import standard_normal
from estimators.smc.parameters import Limits, Theta, check_limits


@dataclass(frozen=True)
class StateSpaceModel:
    """A hidden Markov state x_t, seen through observations y_t, for t = 0, 1, ...

    States are tensors whose first dimension runs over n particles. `theta` is a dict of scalar
    tensors. Draw all random numbers from the `generator`.

    Attributes:
        initial: `(n, theta, generator)` to draws of x_0, `n x ...`.
        transition: `(x, theta, t, generator)` to draws of x_t given x_(t−1), `n x ...`.
        log_observation: `(y, x, theta, t)` to log p(y_t | x_t), of shape `n`.
        parameters: `name: (low, high)` or `name: (low, high, "log")`: where the model is defined.
        smooth: Whether, on the same random numbers, the float64 states and `log_observation` are
            differentiable in the parameters. Only then has the filter a gradient. A draw of a
            count, or one by rejection, is not.

    Example:
        >>> import torch
        >>> def noise(shape, generator):
        ...     return torch.randn(shape, generator=generator, dtype=torch.float64)
        >>> local_level = StateSpaceModel(
        ...     initial=lambda n, theta, g: noise(n, g),
        ...     transition=lambda x, theta, t, g: x + theta["sd"] * noise(x.shape, g),
        ...     log_observation=lambda y, x, theta, t: torch.distributions.Normal(x, 1).log_prob(y),
        ...     parameters={"sd": (0.01, 10, "log")},
        ... )
    """

    initial: Callable[[int, Theta, Generator], Tensor]
    transition: Callable[[Tensor, Theta, int, Generator], Tensor]
    log_observation: Callable[[Tensor, Tensor, Theta, int], Tensor]
    parameters: Limits
    smooth: bool = False

    def __post_init__(self) -> None:
        check_limits(self.parameters)


def _stationary_volatility(n: int, theta: Theta, generator: Generator) -> Tensor:
    return theta["sigma"] / (1 - theta["rho"] ** 2).sqrt() * standard_normal((n,), generator)


def _next_volatility(x: Tensor, theta: Theta, t: int, generator: Generator) -> Tensor:
    # Torch draws single-precision normals several times faster, and noise needs no more digits.
    noise = torch.randn(x.shape, generator=generator, dtype=torch.float32, device=x.device)
    return noise.to(x).mul_(theta["sigma"]).addcmul_(x, theta["rho"])


def _log_return_density(y: Tensor, x: Tensor, theta: Theta, t: int) -> Tensor:
    log_variance = x + theta["mu"]
    return (-log_variance).exp_().mul_(y * y).add_(log_variance).add_(_LOG_2PI).mul_(-0.5)


_LOG_2PI = math.log(2 * math.pi)

# y_t ~ N(0, exp(mu + x_t)), with x_t = rho x_(t−1) + sigma ε_t started from its stationary law.
stochastic_volatility = StateSpaceModel(
    _stationary_volatility,
    _next_volatility,
    _log_return_density,
    {"mu": (-math.inf, math.inf), "rho": (-0.9999, 0.9999), "sigma": (0.0, math.inf, "log")},
    smooth=True,
)
