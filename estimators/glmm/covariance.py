"""One term's covariance, as unconstrained *slots*, and their prior.

A term of width r has r log variances. Then come its r (r − 1) / 2 correlations, each as the atanh
of a partial correlation given the earlier effects (Lewandowski, Kurowicka and Joe 2009). Any
values of these make a valid matrix.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from estimators.distributions import InverseWishart

# Beyond these, a log variance or the atanh of a correlation overflows.
_LARGEST = 300.0


@dataclass(frozen=True)
class Term:
    """`count` independent normal vectors of `width` coefficients, whose slots start at `first`.

    Attributes:
        inverse_gamma: The shape and scale of each variance's prior. Without it, each sd is
            exponential with mean 1. The correlation matrix is uniform.
        wishart: Whether the matrix is instead inverse Wishart, with those priors as its margins.
    """

    count: int
    width: int
    first: int
    inverse_gamma: tuple[float, float] | None = None
    wishart: bool = False

    @property
    def size(self) -> int:
        return self.count * self.width

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + self.width * (self.width + 1) // 2)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The effects that each correlation joins."""
        return list(itertools.combinations(range(self.width), 2))

    def root(self, slots: Tensor) -> Tensor:
        """The covariance's lower Cholesky factor, `... x r x r`, from all the model's slots."""
        logs, angles = self._split(slots)
        sds = (logs / 2).exp()[..., None]
        if self.width == 1:
            return sds
        columns, rows = zip(*self.pairs, strict=True)
        lower = angles.new_zeros(*logs.shape, self.width)
        lower[..., rows, columns] = angles
        # Each entry takes its share of the length that the row has left.
        shrink = _log_sech(lower)
        left = (shrink.cumsum(-1) - shrink).exp()
        return sds * left * (lower.tanh() + torch.eye(self.width).to(lower))

    def slots_of(self, covariance: Tensor) -> Tensor:
        """The term's own slots, from `... x r x r` covariances."""
        angles = [partial_correlation(covariance, *pair).atanh()[..., None] for pair in self.pairs]
        return torch.cat([covariance.diagonal(dim1=-2, dim2=-1).log(), *angles], -1)

    def log_prior(self, slots: Tensor, free: Tensor) -> Tensor:
        """The log density of those of the term's slots that are `free`."""
        logs, angles = self._split(slots)
        if self.inverse_gamma is None:
            terms = logs / 2 - (logs / 2).exp() - math.log(2)
        else:
            shape, scale = self.inverse_gamma
            if self.wishart:
                law = InverseWishart(
                    logs.new_tensor(self.width - 1 + 2 * shape),
                    math.sqrt(2 * scale) * torch.eye(self.width).to(logs),
                )
                return law.log_prob_of_root(self.root(slots)) + self.log_jacobian(slots)
            terms = shape * (math.log(scale) - logs) - scale / logs.exp() - math.lgamma(shape)
        if self.width > 1:
            # Under a uniform correlation matrix, each partial correlation is a symmetric beta.
            b = self._powers(logs)
            constant = (2 * b).lgamma() - 2 * b.lgamma() - (2 * b - 1) * math.log(2)
            terms = torch.cat([terms, 2 * b * _log_sech(angles) + constant], -1)
        return terms[..., free[self.slots]].sum(-1)

    def log_jacobian(self, slots: Tensor) -> Tensor:
        """Of the map from the slots to the covariance's distinct entries."""
        logs, angles = self._split(slots)
        return (self.width + 1) * logs.sum(-1) / 2 + 2 * _log_sech(angles) @ self._powers(logs)

    def _powers(self, like: Tensor) -> Tensor:
        return like.new_tensor([(self.width - j) / 2 for j, _ in self.pairs])

    def _split(self, slots: Tensor) -> tuple[Tensor, Tensor]:
        own = slots[..., self.slots].clamp(-_LARGEST, _LARGEST)
        return own[..., : self.width], own[..., self.width :]


def partial_correlation(covariance: Tensor, j: int, i: int) -> Tensor:
    """Of effects j and i > j, given those before j."""
    kept = [*range(j + 1), i]
    root = torch.linalg.cholesky(covariance[..., kept, :][..., kept])
    cosine: Tensor = root[..., -1, -2] / root[..., -1, -2:].norm(dim=-1)
    return cosine


def _log_sech(x: Tensor) -> Tensor:
    return math.log(2) - x - softplus(-2 * x, threshold=40)
