"""The posterior as the paper writes it, with every full covariance matrix among the parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.distributions import InverseWishart
from estimators.glmm.posterior.latent import Latent


@dataclass(frozen=True)
class FullCovariance:
    """One effect's inverse Wishart prior, in terms of L, where L L′ is the precision.

    Its parameters are the lower triangle of L by rows, with the logs of the diagonal.
    """

    variance: int  # Which of the latent model's variances it stands in for.
    size: int
    df: float
    scale: float

    @property
    def dimension(self) -> int:
        return self.size * (self.size + 1) // 2

    def log_density(self, delta: Tensor, packed: Tensor) -> Tensor:
        """log p(δ, L), from `... x r` effects and `... x dimension` parameters."""
        r, root = self.size, self._unpack(packed)
        # By Bartlett's decomposition, scale · L_ii² is χ² and the other entries are normal.
        df = self.df - torch.arange(r).to(packed)
        log_diagonal = root.diagonal(dim1=-2, dim2=-1).log()
        constant = (df / 2 * math.log(self.scale / 2) - (df / 2).lgamma() + math.log(2)).sum()
        constant += (self.dimension - r) * math.log(self.scale) / 2
        constant -= self.dimension * math.log(2 * math.pi) / 2
        squares = self.scale * root.square().sum((-2, -1))
        squares = squares + (delta[..., None, :] @ root).square().sum((-2, -1))
        return constant + log_diagonal @ (df + 1) - squares / 2

    def draw(self, delta: Tensor, generator: torch.Generator) -> Tensor:
        """Draw `... x r x r` covariances from their full conditional."""
        scale = self.scale * torch.eye(self.size).to(delta) + delta[..., None] * delta[..., None, :]
        return InverseWishart(delta.new_tensor(self.df + 1), torch.linalg.cholesky(scale)).sample(
            generator
        )

    def pack(self, covariance: Tensor) -> Tensor:
        root = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(covariance)))
        root.diagonal(dim1=-2, dim2=-1).log_()
        return root[..., *torch.tril_indices(self.size, self.size)]

    def covariance(self, packed: Tensor) -> Tensor:
        return torch.cholesky_inverse(self._unpack(packed))

    def _unpack(self, packed: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(self.size, self.size)
        diagonal = rows == columns
        root = packed.new_zeros(*packed.shape[:-1], self.size, self.size)
        root[..., rows, columns] = packed.where(diagonal, 0.0).exp().where(diagonal, packed)
        return root


class Joint:
    """The vector of u, the log variances of iid effects and of the residual, and then each L."""

    def __init__(self, latent: Latent, full: list[FullCovariance]) -> None:
        self._latent, self.full = latent, full
        self._kept = latent.free.clone()
        self._kept[[each.variance for each in full]] = False
        self._sizes = [len(latent.owner), int(self._kept.sum()), *(each.dimension for each in full)]
        self.dimension = sum(self._sizes)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """u, θ with zeros for the full effects, and their parameters."""
        u, kept, *packed = x.split(self._sizes, -1)
        theta = x.new_zeros(*x.shape[:-1], len(self._kept)).masked_scatter(self._kept, kept)
        return u, theta[..., self._latent.free], packed

    def log_density(self, x: Tensor) -> Tensor:
        u, theta, packed = self.split(x)
        latent = self._latent
        total = latent.log_density(torch.cat([u, theta], -1))
        for each, parameters in zip(self.full, packed, strict=True):
            delta = u[..., latent.owner == each.variance]
            # Take back what the latent model gave this effect, at a variance of one.
            shape, scale = latent.shape[each.variance], latent.scale[each.variance]
            stand_in = shape * scale.log() - scale - shape.lgamma()
            stand_in = stand_in - (delta.square() + math.log(2 * math.pi)).sum(-1) / 2
            total = total - stand_in + each.log_density(delta, parameters)
        return total

    def draw_variances(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Draw everything but u from its full conditional, for `chains x dimension` states."""
        latent, u = self._latent, x[:, : self._sizes[0]]
        theta = latent.draw_theta(u, generator)[:, self._kept[latent.free]]
        full = (
            each.pack(each.draw(u[:, latent.owner == each.variance], generator))
            for each in self.full
        )
        return torch.cat([theta, *full], 1)
