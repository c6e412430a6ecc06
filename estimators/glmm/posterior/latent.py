"""The joint density of the data, the coefficients u and θ."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.glmm.posterior.families import Likelihood
from estimators.glmm.prior import Prior


@dataclass(frozen=True)
class Latent:
    """A prior, and the likelihood of its coefficients."""

    prior: Prior
    likelihood: Likelihood

    def log_density(self, x: Tensor) -> Tensor:
        """Map `... x (D + k)` values of (u, θ) to `...`."""
        u, slots = self.split(x)
        log_likelihood = self.likelihood.log_prob(u, slots[..., -1])
        return log_likelihood + self.prior.log_normal(u, slots) + self.prior.log_prior(slots)

    @torch.enable_grad()
    def score(self, x: Tensor, by_dispersion: bool) -> Tensor:
        """The gradient by the slots, without their own prior: `n x (D + k)` to `n x slots`."""
        u, slots = self.split(x)
        total = self.prior.log_normal(u, slots.requires_grad_())
        if by_dispersion:
            total = total + self.likelihood.log_prob(u, slots[:, -1])
        return torch.autograd.grad(total.sum(), slots)[0]

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u, and all the slots."""
        return x[..., : self.prior.size], self.prior.slots(x[..., self.prior.size :])
