"""The normal prior of the coefficients u, and the prior of its parameters θ.

An iid effect has one log variance. A full covariance has one too: integrating an inverse Wishart
out of one vector of effects leaves a multivariate t, and so does an iid effect whose inverse gamma
has half the scale.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from estimators.distributions import half_log_det
from estimators.glmm.covariance import Term


@dataclass(frozen=True)
class Prior:
    """The terms, in the order of their coefficients.

    A whole model's first term is `fixed`. Its last is `residual`, which has no coefficient, and
    whose one slot is the dispersion.

    Attributes:
        known: Each slot's value, or NaN if it is free. The k free ones make up θ.
    """

    terms: dict[str, Term]
    known: Tensor

    @cached_property
    def free(self) -> Tensor:
        return self.known.isnan()

    @cached_property
    def size(self) -> int:
        """The number of coefficients, D."""
        return sum(term.size for term in self.terms.values())

    def of(self, names: Iterable[str]) -> Prior:
        """The prior of some of the terms. The others' slots become zero."""
        terms, known = {name: self.terms[name] for name in names}, torch.zeros_like(self.known)
        for term in terms.values():
            known[term.slots] = self.known[term.slots]
        return Prior(terms, known)

    def slots(self, theta: Tensor) -> Tensor:
        """Put `... x k` free values among the known ones."""
        return self.known.expand(*theta.shape[:-1], -1).masked_scatter(self.free, theta)

    def split(self, u: Tensor) -> dict[str, Tensor]:
        """From `... x D` coefficients to each term's, `... x count x width`."""
        parts = u.split([term.size for term in self.terms.values()], -1)
        return {
            name: part.unflatten(-1, (term.count, term.width))
            for (name, term), part in zip(self.terms.items(), parts, strict=True)
        }

    def roots(self, slots: Tensor) -> dict[str, Tensor]:
        return {name: term.root(slots) for name, term in self.terms.items()}

    def log_prior(self, slots: Tensor) -> Tensor:
        """The log density of the free slots."""
        total = slots.new_zeros(slots.shape[:-1])
        for term in self.terms.values():
            if self.free[term.slots].any():
                total = total + term.log_prior(slots, self.free)
        return total

    def log_normal(self, u: Tensor, slots: Tensor) -> Tensor:
        """The log density of `... x D` coefficients."""
        total = u.new_full((), -self.size * math.log(2 * math.pi) / 2)
        for name, part in self.split(u).items():
            root = self.terms[name].root(slots)
            white = part / root if root.shape[-1] == 1 else part @ _inverse(root).mT
            total = total - white.square().sum((-2, -1)) / 2 - part.shape[-2] * half_log_det(root)
        return total

    def half_log_det(self, slots: Tensor) -> Tensor:
        """Of the coefficients' covariance."""
        halves = [term.count * half_log_det(term.root(slots)) for term in self.terms.values()]
        return torch.stack(halves).sum(0)

    def precision(self, slots: Tensor) -> Tensor:
        """Of the coefficients, `... x D x D`."""
        inverses = (_inverse(root) for root in self.roots(slots).values())
        entries = [
            (inverse.mT @ inverse).flatten(-2).tile(term.count)
            for inverse, term in zip(inverses, self.terms.values(), strict=True)
        ]
        flat = slots.new_zeros(*slots.shape[:-1], self.size**2)
        return flat.index_copy_(-1, self._places, torch.cat(entries, -1)).unflatten(
            -1, (self.size, self.size)
        )

    @cached_property
    def _places(self) -> Tensor:
        """Where the precision's blocks lie in the flattened matrix."""
        parts = self.split(torch.arange(self.size)).values()
        return torch.cat([(p[:, :, None] * self.size + p[:, None]).flatten() for p in parts])


def _inverse(root: Tensor) -> Tensor:
    if root.shape[-1] == 1:
        return root.reciprocal()
    inverse: Tensor = solve_triangular(root, torch.eye(root.shape[-1]).to(root), upper=False)
    return inverse
