"""The posterior of the coefficients u and of θ: the form in which all the fast methods work."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.distributions import chi_square
from estimators.glmm.posterior.families import Gaussian, Likelihood
from estimators.glmm.prior import Prior


@dataclass(frozen=True)
class Latent(Prior):
    """A prior, and the `likelihood` of its coefficients."""

    likelihood: Likelihood

    def log_density(self, x: Tensor) -> Tensor:
        """The log joint density of the data and of (u, θ): `... x (D + k)` to `...`."""
        u, theta = x[..., : len(self.owner)], x[..., len(self.owner) :]
        slots = self.slots(theta)
        log_likelihood = self.likelihood.log_prob(u, slots[..., -1])
        return log_likelihood + self.log_normal(u, slots) + self.log_prior(theta)

    def score(self, held: list[int], x: Tensor) -> Tensor:
        """The gradient of `log_density` by some known variances: `n x (D + k)` to `n x held`."""
        variances = self.known[held].exp()
        member = (self.owner[:, None] == self.owner.new_tensor(held)).to(x)
        squares = x[:, : len(self.owner)].square() @ member
        return (squares / variances - member.sum(0)) / (2 * variances)

    def draw_theta(self, u: Tensor, generator: torch.Generator) -> Tensor:
        """Draw θ, which has no links, from its full conditional given `chains x D` coefficients."""
        squares = u.new_zeros(len(u), len(self.known)).index_add_(1, self.owner, u.square())
        counts = torch.bincount(self.owner, minlength=len(self.known))
        if isinstance(self.likelihood, Gaussian):
            squares[:, -1], counts[-1] = self.likelihood.squares(u), self.likelihood.rows
        df = (2 * self.shape + counts).expand_as(squares)
        return ((2 * self.scale + squares) / chi_square(df, generator)).log()[:, self.free]
