"""The model with one variance an effect: the form in which all the fast methods work.

A full covariance fits too. Integrating an inverse Wishart out of one vector of effects leaves a
multivariate t, and so does an iid effect whose inverse gamma has half the scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.distributions import chi_square
from estimators.glmm.families import Counts, LogNormal


@dataclass(frozen=True)
class Latent:
    """The posterior of D coefficients u and of θ, the logs of the variances that are free.

    Attributes:
        likelihood: Of u. The last variance is a lognormal's residual one.
        owner: For each coefficient, which of the variances is its prior's.
        known: The logs of all variances, the fixed effects' first; NaN where one is free.
        shape, scale: The inverse gamma priors of all variances. The first is not used.
    """

    likelihood: Counts | LogNormal
    owner: Tensor
    known: Tensor
    shape: Tensor
    scale: Tensor

    @property
    def free(self) -> Tensor:
        return self.known.isnan()

    def log_variances(self, theta: Tensor) -> Tensor:
        """Put `... x k` free log variances among the known ones."""
        return self.known.expand(*theta.shape[:-1], -1).masked_scatter(self.free, theta)

    def log_prior(self, theta: Tensor) -> Tensor:
        """The log density of `... x k` free log variances."""
        shape, scale = self.shape[self.free], self.scale[self.free]
        return (shape * (scale.log() - theta) - scale / theta.exp() - shape.lgamma()).sum(-1)

    def log_density(self, x: Tensor) -> Tensor:
        """The log joint density of the data and of (u, θ): `... x (D + k)` to `...`."""
        u, theta = x[..., : len(self.owner)], x[..., len(self.owner) :]
        log_variances = self.log_variances(theta)
        own = log_variances[..., self.owner]
        normal = -(u.square() / own.exp() + own + math.log(2 * math.pi)).sum(-1) / 2
        return self.likelihood.log_prob(u, log_variances[..., -1]) + normal + self.log_prior(theta)

    def score(self, held: list[int], x: Tensor) -> Tensor:
        """The gradient of `log_density` by some known variances: `n x (D + k)` to `n x held`."""
        variances = self.known[held].exp()
        member = (self.owner[:, None] == self.owner.new_tensor(held)).to(x)
        squares = x[:, : len(self.owner)].square() @ member
        return (squares / variances - member.sum(0)) / (2 * variances)

    def draw_theta(self, u: Tensor, generator: torch.Generator) -> Tensor:
        """Draw θ from its full conditional, given `chains x D` coefficients."""
        squares = u.new_zeros(len(u), len(self.known)).index_add_(1, self.owner, u.square())
        counts = torch.bincount(self.owner, minlength=len(self.known))
        if isinstance(self.likelihood, LogNormal):
            squares[:, -1], counts[-1] = self.likelihood.squares(u), self.likelihood.rows
        df = (2 * self.shape + counts).expand_as(squares)
        return ((2 * self.scale + squares) / chi_square(df, generator)).log()[:, self.free]
