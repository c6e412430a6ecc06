"""The normal prior of the coefficients u, and the prior of its parameters θ.

An iid effect has one log variance. A full covariance has one too: integrating an inverse Wishart
out of one vector of effects leaves a multivariate t, and so does an iid effect whose inverse gamma
has half the scale. A group's correlated effects are written as regressions on the later ones,

    δ_j + Σ_{i > j} c_ij δ_i ~ N(0, v_j).

By Bartlett's decomposition, their inverse Wishart makes each v_j inverse gamma, and each link c_ij
normal with variance v_j / (2 scale).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Prior:
    """The slots are log variances and links. The first is β's, and the last a residual's.

    Attributes:
        owner: For each of the D coefficients, the slot of its variance.
        known: Each slot's value, or NaN if it is free. The k free ones make up θ.
        shape, scale: Each slot's inverse gamma prior.
        parent: For a link, the slot of its v_j. For a variance, its own.
        links: For each link in each group: the places in u of δ_j and δ_i, and the slot; `3 x L`.
    """

    owner: Tensor
    known: Tensor
    shape: Tensor
    scale: Tensor
    parent: Tensor
    links: Tensor

    @property
    def free(self) -> Tensor:
        return self.known.isnan()

    @property
    def is_variance(self) -> Tensor:
        return self.parent == torch.arange(len(self.parent))

    def slots(self, theta: Tensor) -> Tensor:
        """Put `... x k` free values among the known ones."""
        return self.known.expand(*theta.shape[:-1], -1).masked_scatter(self.free, theta)

    def log_prior(self, theta: Tensor) -> Tensor:
        """The log density of `... x k` free values."""
        shape, scale, parent = self.shape[self.free], self.scale[self.free], self.parent[self.free]
        logs = self.slots(theta)[..., parent] if self.links.numel() else theta
        terms = shape * (scale.log() - logs) - scale / logs.exp() - shape.lgamma()
        if self.links.numel():
            normal = (scale.log() - logs - math.log(math.pi)) / 2 - scale * theta**2 / logs.exp()
            terms = terms.where(self.is_variance[self.free], normal)
        return terms.sum(-1)

    def log_normal(self, u: Tensor, slots: Tensor) -> Tensor:
        """The log density of `... x D` coefficients."""
        own, (target, source, slot) = slots[..., self.owner], self.links
        if len(slot):
            u = u.index_add(-1, target, slots[..., slot] * u[..., source])
        return -(u.square() / own.exp() + own + math.log(2 * math.pi)).sum(-1) / 2

    def precision(self, slots: Tensor) -> Tensor:
        """Of the coefficients, `... x D x D`. Its determinant does not depend on the links."""
        diagonal, (target, source, slot) = (-slots[..., self.owner]).exp(), self.links
        if not len(slot):
            return diagonal.diag_embed()
        triangle = torch.ones_like(diagonal).diag_embed()
        triangle[..., target, source] = slots[..., slot]
        return triangle.mT @ (diagonal[..., None] * triangle)

    def of(self, columns: Tensor, known: Tensor) -> Prior:
        """The prior of some of the coefficients, with these slots known."""
        place = torch.full_like(self.owner, -1).index_copy(0, columns, torch.arange(len(columns)))
        links = torch.cat([place[self.links[:2]], self.links[2:]])
        kept = links[:, links[0] >= 0]
        return Prior(self.owner[columns], known, self.shape, self.scale, self.parent, kept)
