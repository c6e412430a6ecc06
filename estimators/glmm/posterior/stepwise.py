"""Local moves in the nested proposal's coordinates, for when its own draws are too seldom accepted.

With many skewed effects, the proposal's small errors add up. Its coordinates are still good: given
θ, the coefficients are nearly standard normal in them, so there is no funnel. Hamiltonian steps
move those white coefficients, and a random walk moves θ while they are held.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from estimators.density import Density
from estimators.distributions import half_log_det, standard_normal
from estimators.draws.diagnostics import split_rhat
from estimators.glmm.posterior.nested import NestedProposal
from estimators.imh.sample import Run
from estimators.progress import advance
from estimators.proposals.weights import ProposalDensity

_CHAINS, _WARM_UP, _FEWEST_SWEEPS = 16, 80, 200
# A trajectory's length, and its most steps. A quarter of a normal's orbit takes 1.57.
_LENGTH, _MOST_STEPS = 1.5, 12
# The random walk's steps in a sweep; and the acceptance rates that the two moves are tuned to.
_WALKS, _RATES = 3, (0.8, 0.35)
# With a larger R-hat, the chains are given up.
_R_HAT = 1.1


def stepwise(
    density: Density, proposal: ProposalDensity, draws: int, chains: int, generator: torch.Generator
) -> Run | None:
    """Short chains laid end to end; or None if they do not agree, or the proposal is no nest."""
    if not isinstance(proposal, NestedProposal):
        return None
    state, count = _State(density, proposal, generator), draws * chains
    for sweep in range(_WARM_UP):
        rates = state.leap(), state.walk()
        for k in (0, 1):
            state.sizes[k] *= math.exp(2 * (rates[k] - _RATES[k]) / math.sqrt(1 + sweep))
    kept, accepted, each = [], [], math.ceil(count / _CHAINS)
    thinning = math.ceil(_FEWEST_SWEEPS / each)
    for _ in range(each * thinning):
        accepted.append(state.leap())
        state.walk()
        kept.append(state.x)
        advance(_CHAINS // thinning)
    x = torch.stack(kept, 1)
    if not split_rhat(x).max() < _R_HAT:
        return None
    x = x[:, ::thinning].flatten(0, 1)[:count].unflatten(0, (chains, draws))
    return Run(x, sum(accepted) / len(accepted), "hmc")


class _State:
    """The chains' points `x`, which are (u, θ); and the `sizes` of the two kinds of step."""

    def __init__(
        self, density: Density, proposal: NestedProposal, generator: torch.Generator
    ) -> None:
        self._density, self._proposal, self._generator = density, proposal, generator
        x, log_q = proposal.draw(16 * _CHAINS, generator)
        self.x = x[(density(x) - log_q).topk(_CHAINS).indices]
        self._size, self.sizes = proposal.size, [proposal.size**-0.25, 1.0]
        theta = x[:, self._size :]
        self._spread = (theta - theta.median(0).values).abs().median(0).values
        self._mean, self._root = proposal.given(self.x[:, self._size :])

    def leap(self) -> float:
        """One trajectory of the coefficients. It returns the acceptance rate."""
        x, generator = self.x.clone(), self._generator
        step = self.sizes[0] * x.new_empty(_CHAINS, 1).uniform_(0.5, 1.3, generator=generator)
        momentum = standard_normal((_CHAINS, self._size), generator)
        value, force = self._with_force(x)
        before = value - momentum.square().sum(1) / 2
        for _ in range(min(math.ceil(_LENGTH / self.sizes[0]), _MOST_STEPS)):
            momentum = momentum + step / 2 * force
            x[:, : self._size] += step * _coloured(self._root, momentum)
            value, force = self._with_force(x)
            momentum = momentum + step / 2 * force
        accept = self._accepts(value - momentum.square().sum(1) / 2 - before)
        self.x = x.where(accept[:, None], self.x)
        return float(accept.double().mean())

    def walk(self) -> float:
        """A few steps of θ, which carry the coefficients along. It returns the acceptance rate."""
        if not len(self._spread):
            return _RATES[1]
        white = ((self.x[:, : self._size] - self._mean)[:, None] @ self._root)[:, 0]
        height, rate = self._density(self.x) - half_log_det(self._root), 0.0
        for _ in range(_WALKS):
            noise = standard_normal((_CHAINS, len(self._spread)), self._generator)
            theta = self.x[:, self._size :] + self.sizes[1] * self._spread * noise
            mean, root = self._proposal.given(theta)
            x = torch.cat([mean + _coloured(root, white), theta], 1)
            accept = self._accepts((new := self._density(x) - half_log_det(root)) - height)
            self.x, height = x.where(accept[:, None], self.x), new.where(accept, height)
            self._mean = mean.where(accept[:, None], self._mean)
            self._root = root.where(accept[:, None, None], self._root)
            rate += float(accept.double().mean()) / _WALKS
        return rate

    def _with_force(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._density.with_gradient(x)
        force = solve_triangular(self._root, gradient[:, : self._size, None], upper=False)
        return value, force[..., 0]

    def _accepts(self, rise: Tensor) -> Tensor:
        return rise > -torch.empty_like(rise).exponential_(generator=self._generator)


def _coloured(root: Tensor, white: Tensor) -> Tensor:
    return solve_triangular(root.mT, white[..., None], upper=True)[..., 0]
