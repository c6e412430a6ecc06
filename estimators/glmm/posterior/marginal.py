"""Normal data: the posterior of the variances alone is exact, and so are the rest given them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from estimators.density import Density
from estimators.distributions import standard_normal
from estimators.effort import Charge
from estimators.glmm.gaussian import GaussianIntegral
from estimators.glmm.layout import Layout
from estimators.glmm.posterior.starts import starts
from estimators.glmm.prior import Prior
from estimators.progress import advance
from estimators.proposals.cover import cover, modes_from
from estimators.proposals.weights import ProposalDensity

# With a tiny residual variance, rounding can make a false peak. So the density is zero where it
# may be off by the first number of nats, and a mode where it is off by the second is refused.
_LOST, _BLURRED = 2.0, 0.05


class Marginal:
    """A `Posterior` of θ."""

    def __init__(self, layout: Layout, prior: Prior) -> None:
        self._prior, self._integral = prior, GaussianIntegral(layout)
        self._batch, density = self._integral.batch, Density(self.log_density)
        self.proposal: ProposalDensity | None = None
        self.doubt: str | None = None
        if prior.free.any():
            with Charge(lambda: density.evaluations):
                modes = modes_from(density, starts(layout, prior))
                self._require_digits(max(modes, key=lambda mode: mode.log_evidence).mode[None])
                self.proposal = cover(density, modes)
        self.effort = density.evaluations

    def log_density(self, x: Tensor) -> Tensor:
        slots = self._prior.slots(x).reshape(-1, len(self._prior.known))
        values = torch.cat([self._log_likelihood(part) for part in slots.split(self._batch)])
        return (values + self._prior.log_prior(slots)).view(x.shape[:-1])

    @torch.enable_grad()
    def score(self, x: Tensor) -> Tensor:
        parts = (part.clone().requires_grad_() for part in self._prior.slots(x).split(self._batch))
        return torch.cat([torch.autograd.grad(self._log_likelihood(p).sum(), p)[0] for p in parts])

    def complete(self, x: Tensor, generator: torch.Generator) -> tuple[dict[str, Tensor], Tensor]:
        slots, parts = self._prior.slots(x), []
        for some in slots.split(self._batch):
            parts.append(conditional_draws(self._integral, self._prior, some, generator))
            advance(len(some))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}, slots

    def _log_likelihood(self, slots: Tensor) -> Tensor:
        top, factor = self._integral(roots := self._prior.roots(slots))
        return (top - factor.half_log_det()).where(self._rounding(roots) < _LOST, -math.inf)

    def _rounding(self, roots: dict[str, Tensor]) -> Tensor:
        """None counts if the residual variance is held, since no search can then stray."""
        return self._integral.rounding(roots) * self._prior.free[-1]

    def _require_digits(self, theta: Tensor) -> None:
        if self._rounding(self._prior.roots(self._prior.slots(theta))) > _BLURRED:
            raise ValueError(
                "the residual variance is next to zero, as when y is constant within each group; "
                "then keep one row of each"
            )


def conditional_draws(
    integral: GaussianIntegral, prior: Prior, slots: Tensor, generator: torch.Generator
) -> dict[str, Tensor]:
    """Each block's coefficients, drawn once for each of B rows of slots."""
    roots = prior.roots(slots)
    noise = standard_normal((len(slots), integral.system.size), generator)
    return integral.coefficients(integral(roots)[1], roots, noise)
