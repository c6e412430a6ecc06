"""A scalar diffusion, given by its drift and diffusion functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor, seeded_generator, whole_number
from estimators.distributions import standard_normal
from estimators.smc.parameters import Limits, Theta, Values, check_limits, describe, read_theta

Coefficient = Callable[[Tensor, Theta], Tensor | float]


@dataclass(frozen=True)
class Diffusion:
    """The process dX = drift(X, θ) dt + diffusion(X, θ) dW.

    Attributes:
        drift, diffusion: Elementwise functions of a tensor of states and a dict of parameters.
            They may return a constant. `diffusion` is σ, not σ².
        parameters: `name: (low, high)`, the limits within which the model is defined. They may be
            infinite. Write `(0, math.inf, "log")` for a scale.
        support: The open interval in which the process lives. A path that leaves it has weight 0.
        lamperti: An antiderivative in x of 1 / `diffusion`. By default it is found by quadrature.
        log_transition: The exact log density as a function of `(x0, x1, dt, theta)`, if known.

    Example:
        >>> logistic = Diffusion(
        ...     drift=lambda x, theta: theta["rate"] * x * (1 - x),
        ...     diffusion=lambda x, theta: theta["noise"] * x,
        ...     parameters={"rate": (0, math.inf), "noise": (0, math.inf, "log")},
        ...     support=(0, math.inf),
        ... )
        >>> logistic.simulate({"rate": 1.0, "noise": 0.3}, 0.5, steps=50, dt=0.1, seed=0).shape
        torch.Size([51])
    """

    drift: Coefficient
    diffusion: Coefficient
    parameters: Limits
    support: tuple[float, float] = (-math.inf, math.inf)
    lamperti: Coefficient | None = None
    log_transition: Callable[[Tensor, Tensor, Tensor, Theta], Tensor] | None = None

    def __post_init__(self) -> None:
        check_limits(self.parameters)
        if not self.support[0] < self.support[1]:
            raise ValueError(f"support must be (low, high) with low < high, not {self.support}")

    def coefficients(self, x: Tensor, theta: Theta) -> tuple[Tensor, Tensor]:
        """The drift and the diffusion at `x`, each with its shape."""
        return _like(x, self.drift(x, theta), "drift"), _like(
            x, self.diffusion(x, theta), "diffusion"
        )

    def contains(self, x: Tensor) -> Tensor:
        """Which of the states `x` lie in the support."""
        return (x > self.support[0]) & (x < self.support[1])

    def simulate(
        self,
        theta: Values,
        start: Numbers,
        *,
        steps: int,
        dt: Numbers,
        seed: int,
        substeps: int = 20,
    ) -> Tensor:
        """Simulate by Euler's scheme. A step that would leave the support is reflected.

        Args:
            theta: The parameters, by name or in order.
            start: The first state, or a batch of them for as many independent paths.
            steps: How many observations follow the first.
            dt: The time between observations: one number, or `steps` of them.
            seed: The same seed gives the same paths.
            substeps: Euler steps between observations.

        Returns:
            `batch x (steps + 1)` states.
        """
        x = as_tensor("start", start)
        values = read_theta(theta, self.parameters, x.device)
        generator = seeded_generator(seed, x.device)
        gaps = as_tensor("dt", dt).flatten()
        if len(gaps) not in (1, whole_number("steps", steps, 1)) or not (gaps > 0).all():
            raise ValueError(f"dt must be one positive number, or {steps} of them")
        if not self.contains(x).all():
            raise ValueError(f"start must lie inside the support {self.support}")
        low, high = self.support
        path = [x]
        for h in (gaps.expand(steps) / whole_number("substeps", substeps, 1)).tolist():
            for noise in math.sqrt(h) * standard_normal((substeps, *x.shape), generator):
                drift, diffusion = self.coefficients(x, values)
                x = x + drift * h + diffusion * noise
                x = x if low == -math.inf else low + (x - low).abs()
                x = x if high == math.inf else high - (high - x).abs()
            if not (x.isfinite() & (diffusion >= 0)).all():
                raise ValueError(
                    f"before observation {len(path)} the path exploded or the diffusion turned "
                    f"negative, with {describe(values)}"
                )
            path.append(x)
        return torch.stack(path, dim=-1)


def _like(x: Tensor, result: Tensor | float, what: str) -> Tensor:
    values = torch.as_tensor(result, dtype=x.dtype, device=x.device)
    if values.numel() != 1 and values.shape != x.shape:
        raise ValueError(
            f"the {what} must act elementwise, but maps shape {tuple(x.shape)} to "
            f"{tuple(values.shape)}"
        )
    return values if values.shape == x.shape else values.reshape(()).expand_as(x)
