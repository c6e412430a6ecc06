"""The law of the errors: ε_t = exp(h_t / 2) √τ_t u_t, with u_t ~ N(0, Σ)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from estimators.distributions import chi_square, standard_normal

# The hyperparameters that each law adds, after the λs.
ERRORS = {"normal": (), "t": ("nu",), "sv": ("rho", "sigma"), "t-sv": ("nu", "rho", "sigma")}
_RANGES = {"nu": (1, 1e6), "rho": (0, 0.999), "sigma": (0.001, 5)}


@dataclass(frozen=True)
class Errors:
    """τ_t ~ IG(ν/2, ν/2), or 1 if there is no ν. h_t = ρ h_t-1 + N(0, σ²), or 0 if σ is.

    Each is a float; or a tensor with one for each draw, if the draws' hyperparameters differ.
    """

    nu: Any = None
    rho: Any = 0.0
    sigma: Any = 0.0

    @classmethod
    def of(cls, law: str, values: list[float]) -> Errors:
        named = dict(zip(ERRORS[law], values, strict=True))
        for name, value in named.items():
            low, high = _RANGES[name]
            if not low <= value <= high:
                raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}")
        return cls(**named)

    @classmethod
    def joined(cls, parts: Sequence[Errors], each: int, like: Tensor) -> Errors:
        """The laws of draws that come from the parts in turn, `each` from every one."""
        if all(part == parts[0] for part in parts):
            return parts[0]
        columns = zip(*((part.nu, part.rho, part.sigma) for part in parts), strict=True)
        return cls(*(None if None in c else like.new_tensor(c).repeat(each) for c in columns))

    @property
    def is_normal(self) -> bool:
        return self.nu is None and not torch.as_tensor(self.sigma).any()

    def of_draws(self, kept: Tensor | slice) -> Errors:
        fields = self.nu, self.rho, self.sigma
        return Errors(*(each[kept] if isinstance(each, Tensor) else each for each in fields))

    def future_scales(self, last: Tensor, horizon: int, generator: torch.Generator) -> Tensor:
        """Simulate exp(h / 2) √τ on from each draw's ``last`` h, ``horizon x draws``."""
        logs = last.repeat(horizon, 1)
        for step in range(horizon if torch.as_tensor(self.sigma).any() else 0):
            last = self.rho * last + self.sigma * standard_normal(last.shape, generator)
            logs[step] = last
        if self.nu is not None:
            logs -= (chi_square(torch.zeros_like(logs) + self.nu, generator) / self.nu).log()
        return (logs / 2).exp()
