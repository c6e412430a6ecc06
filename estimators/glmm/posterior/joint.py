"""The posterior as the paper writes it, with every full covariance matrix among the parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.distributions import InverseWishart, chi_square
from estimators.glmm.covariance import Term
from estimators.glmm.effects import Effect
from estimators.glmm.layout import Layout
from estimators.glmm.posterior.families import Counts, Gaussian
from estimators.glmm.posterior.latent import Latent
from estimators.glmm.prior import Prior


@dataclass(frozen=True)
class FullCovariance:
    """One effect's inverse Wishart prior, in terms of L, where L L′ is the precision.

    Its parameters are the lower triangle of L by rows, with the logs of the diagonal.
    """

    size: int
    df: float
    scale: float

    @classmethod
    def among(cls, effects: Mapping[str, Effect], prior: Prior) -> dict[str, FullCovariance]:
        return {
            name: cls(r := prior.terms[name].count, r - 1 + 2 * effect.shape, effect.scale)
            for name, effect in effects.items()
            if effect.covariance == "full"
        }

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
    """The vector that `MixedModel.log_density` takes: u, the free slots, and then each L.

    An inverse Wishart term's slots are Bartlett's here. A group's effects are regressions on the
    later ones, δ_j + Σ_{i > j} c_ij δ_i ~ N(0, v_j), and the slots are the log v_j and the c_ij.
    """

    def __init__(self, layout: Layout, full: dict[str, FullCovariance]) -> None:
        kind = Gaussian if layout.response.is_gaussian else Counts
        self._prior, self.full = layout.prior, full
        self._latent = Latent(layout.prior, kind(layout.response, layout.design()))
        self._rows, self._kept = len(layout.response.y), layout.prior.free.clone()
        self._kept[[layout.prior.terms[name].first for name in full]] = False
        self._sizes = [layout.prior.size, int(self._kept.sum())]
        self._sizes += [each.dimension for each in full.values()]

    def split(self, x: Tensor) -> tuple[Tensor, Tensor, list[Tensor], Tensor]:
        """u; the slots, with zeros for the full effects; their parameters; and the log Jacobian."""
        u, kept, *packed = x.split(self._sizes, -1)
        given = self._prior.known.nan_to_num().expand(*x.shape[:-1], -1)
        given = given.masked_scatter(self._kept, kept)
        parts, volume = [], x.new_zeros(x.shape[:-1])
        for term in self._prior.terms.values():
            own = given[..., term.slots]
            parts.append(term.slots_of(_bartlett_covariance(term, own)) if term.wishart else own)
        slots = torch.cat(parts, -1)
        for term in self._prior.terms.values():
            if term.wishart:
                powers = torch.arange(1, term.width + 1).to(x)
                logs = given[..., term.slots][..., : term.width]
                volume = volume + logs @ powers - term.log_jacobian(slots)
        return u, slots, packed, volume

    def log_density(self, x: Tensor) -> Tensor:
        u, slots, packed, volume = self.split(x)
        prior, parts = self._prior, self._prior.split(u)
        total = volume + self._latent.log_density(torch.cat([u, slots[..., prior.free]], -1))
        for (name, each), parameters in zip(self.full.items(), packed, strict=True):
            # Take back what the latent model gave this effect, at a variance of one.
            own, delta = prior.of([name]), parts[name][..., 0]
            stand_in = own.log_prior(slots) + own.log_normal(delta, slots)
            total = total - stand_in + each.log_density(delta, parameters)
        return total

    def draw_theta(self, u: Tensor, generator: torch.Generator) -> Tensor:
        """Draw θ from its full conditional given `chains x D` coefficients, if it is conjugate."""
        logs, likelihood = [], self._latent.likelihood
        for name, part in self._prior.split(u).items():
            if (law := self._prior.terms[name].inverse_gamma) is not None:
                squares, count = part.square().sum((1, 2)), part.shape[1]
                if name == "residual" and isinstance(likelihood, Gaussian):
                    squares, count = likelihood.squares(u), self._rows
                df = torch.full_like(squares, 2 * law[0] + count)
                logs.append(((2 * law[1] + squares) / chi_square(df, generator)).log()[:, None])
        return torch.cat([u[:, :0], *logs], 1)

    def draw_variances(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Draw everything but u from its full conditional, for `chains x dimension` states."""
        parts = self._prior.split(u := x[:, : self._sizes[0]])
        theta = self.draw_theta(u, generator)[:, self._kept[self._prior.free]]
        full = (each.pack(each.draw(parts[k][..., 0], generator)) for k, each in self.full.items())
        return torch.cat([theta, *full], 1)


def _bartlett_covariance(term: Term, own: Tensor) -> Tensor:
    logs, links = own.tensor_split([term.width], -1)
    triangle = torch.ones_like(logs).diag_embed()
    triangle[..., *torch.triu_indices(term.width, term.width, 1)] = links
    root = torch.linalg.solve_triangular(triangle, (logs / 2).exp().diag_embed(), upper=True)
    covariance: Tensor = root @ root.mT
    return covariance
