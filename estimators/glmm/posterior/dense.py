"""Counts in a few groups: the posterior of all the coefficients and θ together."""

from __future__ import annotations

import torch
from torch import Tensor

from estimators.glmm.layout import Layout
from estimators.glmm.posterior.families import Counts
from estimators.glmm.posterior.latent import Latent
from estimators.glmm.posterior.nested import NestedProposal
from estimators.glmm.posterior.starts import starts
from estimators.glmm.prior import Prior
from estimators.proposals.weights import ProposalDensity


class Dense:
    """A `Posterior` of (u, θ)."""

    def __init__(self, layout: Layout, prior: Prior) -> None:
        likelihood = Counts(layout.response, layout.design())
        self._latent, self._dispersed = Latent(prior, likelihood), layout.response.has_dispersion
        nested = NestedProposal(prior, likelihood, starts(layout, prior))
        self.proposal: ProposalDensity | None = nested
        self.effort = nested.effort
        self.doubt: str | None = None

    def log_density(self, x: Tensor) -> Tensor:
        return self._latent.log_density(x)

    def score(self, x: Tensor) -> Tensor:
        return self._latent.score(x, self._dispersed)

    def complete(self, x: Tensor, generator: torch.Generator) -> tuple[dict[str, Tensor], Tensor]:
        u, slots = self._latent.split(x)
        return self._latent.prior.split(u), slots
