"""A state-space model, given by how to simulate its state and weigh an observation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Generator, Tensor

from estimators._checks import Numbers
from estimators.distributions import standard_normal
from estimators.smc.parameters import Limits, Theta, check_limits
from estimators.smc.stepping import EulerStep, Stepping


@dataclass(frozen=True)
class StateSpaceModel:
    """A hidden Markov state x_t, seen through observations y_t, for t = 0, 1, ...

    Write the functions in torch or in NumPy. States are tensors or arrays whose first
    dimension runs over n particles. `theta` is a dict of scalars. Draw all random numbers from the
    `generator`, which is that library's own.

    Attributes:
        initial: `(n, theta, generator)` to draws of x_0, `n x ...`.
        transition: `(x, theta, t, generator)` to draws of x_t given x_(t−1), `n x ...`.
        log_observation: `(y, x, theta, t)` to log p(y_t | x_t), of shape `n`.
        parameters: `name: (low, high)` or `name: (low, high, "log")`: where the model is defined.
        smooth: Whether, on the same random numbers, the float64 states and `log_observation` are
            differentiable in the parameters. Only then has the filter a gradient. A draw of a
            count, or one by rejection, is not. With float32 it has none.
        observe: `(x, theta, t, generator)` to a draw of y_t for each state. Only simulating data
            needs it.
        proposal: `(x, y, theta, t, generator)` to a pair: draws of x_t from a law q that has seen
            y_t, and for each the log of p(x_t | x_(t−1)) / q(x_t). The filter uses it in place of
            `transition`, unless y_t is missing.
        first_proposal: `(n, y, theta, generator)` to such a pair for x_0.
        times: Those of the observations, if the model was made `from_steps` or `from_diffusion`.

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

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    log_observation: Callable[..., Any]
    parameters: Limits
    smooth: bool = False
    observe: Callable[..., Any] | None = field(default=None, kw_only=True)
    proposal: Callable[..., Any] | None = field(default=None, kw_only=True)
    first_proposal: Callable[..., Any] | None = field(default=None, kw_only=True)
    times: tuple[float, ...] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_limits(self.parameters)

    @classmethod
    def from_steps(
        cls,
        initial: Callable[..., Any],
        step: Callable[..., Any],
        log_observation: Callable[..., Any],
        parameters: Limits,
        *,
        times: Numbers,
        start: float | None = None,
        substeps: int = 1,
        counters: Sequence[int] = (),
        smooth: bool = False,
        observe: Callable[..., Any] | None = None,
    ) -> StateSpaceModel:
        """A model whose state moves in small steps of time, such as an epidemic.

        Args:
            initial: `(n, theta, generator)` to draws of the state at `start`.
            step: `(x, theta, time, dt, generator)` to draws of the state at `time + dt`.
            log_observation, parameters, smooth, observe: As for the class. Their `t` is still the
                number of the observation.
            times: Those of the observations, as rising numbers. They may be uneven.
            start: The time of `initial`. The default is that of the first observation.
            substeps: The steps in the median gap between observations. Any other gap is cut into
                equal steps that are no longer.
            counters: The columns of the state that are set to 0 after each observation, even a
                missing one. They then hold what has happened since, such as new cases.

        Example:
            >>> from scipy import stats
            >>> def step(x, theta, time, dt, generator):  # Arrivals, at a constant rate.
            ...     return x + generator.poisson(theta["rate"] * dt, x.shape)
            >>> arrivals = StateSpaceModel.from_steps(
            ...     lambda n, theta, generator: generator.poisson(0, (n, 1)),
            ...     step,
            ...     lambda y, x, theta, t: stats.binom.logpmf(y, x[:, 0], 0.5),
            ...     {"rate": (0.1, 100, "log")},
            ...     times=[1, 2, 5], start=0, counters=[0],
            ... )
        """
        moves = Stepping(initial, step, times, start, substeps, counters)
        parts = moves.initial, moves.transition, log_observation, parameters, smooth
        return cls(*parts, observe=observe, times=moves.times)

    @classmethod
    def from_diffusion(
        cls,
        initial: Callable[..., Any],
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        log_observation: Callable[..., Any],
        parameters: Limits,
        *,
        times: Numbers,
        start: float | None = None,
        substeps: int = 20,
        counters: Sequence[int] = (),
        smooth: bool = False,
        observe: Callable[..., Any] | None = None,
    ) -> StateSpaceModel:
        """The process dX = drift dt + diffusion dW, with k components, by Euler's scheme.

        The other arguments are those of `from_steps`.

        Args:
            drift: `(x, theta)` or `(x, theta, time)` to the `n x k` drift.
            diffusion: The same to σ, not σ². With a number for each component, as in `n x k`, `k`
                or a scalar, their noises are independent. A matrix, `n x k x m` or `k x m`, mixes
                m Brownian motions.

        Example:
            >>> spring = StateSpaceModel.from_diffusion(  # Its position and its speed.
            ...     lambda n, theta, g: torch.zeros(n, 2, dtype=torch.float64),
            ...     lambda x, theta: torch.stack([x[:, 1], -x[:, 0] - x[:, 1]], 1),
            ...     lambda x, theta: theta["sd"] * x.new_tensor([0, 1]),
            ...     lambda y, x, theta, t: torch.distributions.Normal(x[:, 0], 0.1).log_prob(y),
            ...     {"sd": (0.01, 10, "log")},
            ...     times=[0.5, 0.8, 2.0], start=0, smooth=True,
            ... )
        """
        return cls.from_steps(
            initial,
            EulerStep(drift, diffusion),
            log_observation,
            parameters,
            times=times,
            start=start,
            substeps=substeps,
            counters=counters,
            smooth=smooth,
            observe=observe,
        )


def _stationary_volatility(n: int, theta: Theta, generator: Generator) -> Tensor:
    return theta["sigma"] / (1 - theta["rho"] ** 2).sqrt() * standard_normal((n,), generator)


def _next_volatility(x: Tensor, theta: Theta, t: int, generator: Generator) -> Tensor:
    # Torch draws single-precision normals several times faster, and noise needs no more digits.
    noise = torch.randn(x.shape, generator=generator, dtype=torch.float32, device=x.device)
    return noise.to(x).mul_(theta["sigma"]).addcmul_(x, theta["rho"])


def _log_return_density(y: Tensor, x: Tensor, theta: Theta, t: int) -> Tensor:
    log_variance = x + theta["mu"]
    return (-log_variance).exp_().mul_(y * y).add_(log_variance).add_(_LOG_2PI).mul_(-0.5)


def _draw_return(x: Tensor, theta: Theta, t: int, generator: Generator) -> Tensor:
    return ((x + theta["mu"]) / 2).exp() * standard_normal(x.shape, generator)


_LOG_2PI = math.log(2 * math.pi)

# y_t ~ N(0, exp(mu + x_t)), with x_t = rho x_(t−1) + sigma ε_t started from its stationary law.
stochastic_volatility = StateSpaceModel(
    _stationary_volatility,
    _next_volatility,
    _log_return_density,
    {"mu": (-math.inf, math.inf), "rho": (-0.9999, 0.9999), "sigma": (0.0, math.inf, "log")},
    smooth=True,
    observe=_draw_return,
)
