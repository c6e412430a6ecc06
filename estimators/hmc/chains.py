"""Batched Hamiltonian Monte Carlo, for posteriors that no independent proposal fits."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from estimators.density import Density
from estimators.distributions import StudentT, standard_normal
from estimators.draws.diagnostics import split_rhat
from estimators.hmc.transport import Transport, Transported, has_heavy_tails
from estimators.proposals.mixture import Mixture
from estimators.proposals.weights import ProposalDensity

_CHAINS = 48
_WINDOWS = (15, 15, 30, 60, 60, 120, 240)
_ACCEPTANCE, _CAUTIOUS, _MOST_STEPS = 0.85, 0.95, 24
# A trajectory whose energy rises by this much has met curvature that its step cannot follow.
_DIVERGENCE, _FEW_DIVERGENT = 100.0, 0.005
# The 99.5% quantile of the distance from the median, over its median. For a t, 12 is under 3 df.
_HEAVY_TAIL = 12.0


class Hamiltonian:
    """Chains that start from a proposal, and warm up until they agree and stand still.

    They move in the coordinates z of a `Transport`, which is refitted after each window.

    Attributes:
        acceptance: The mean acceptance probability of the latest run.
    """

    chains = _CHAINS

    def __init__(
        self, density: Density, proposal: ProposalDensity, generator: torch.Generator
    ) -> None:
        self._density, self._generator, self._goal = density, generator, _ACCEPTANCE
        self._white = Density(self._log_density)
        x, _ = proposal.draw(2000, generator)
        values = density(x)
        if values.isfinite().sum() < _CHAINS:
            raise ValueError("the density is zero almost everywhere near its mode; use constraints")
        x = x[values >= values[values.isfinite()].quantile(0.2)]
        self._refit(x, x[torch.arange(_CHAINS) % len(x)])
        self._step = 0.5 * x.shape[1] ** -0.25
        for number, steps in enumerate(_WINDOWS):
            x = self.run(steps, adapt=True)[steps // 4 :].flatten(0, 1)
            self._warm = self._transport.inverse(x)[0].unflatten(0, (-1, _CHAINS))
            self._unsettled = _unsettled(self._warm)
            if number == len(_WINDOWS) - 1 or (number >= 3 and not self.doubt()):
                break
            if number >= 3 and self._divergent > _FEW_DIVERGENT:
                self._goal = _CAUTIOUS
            self._refit(x, x[-_CHAINS:])

    def run(self, steps: int, adapt: bool = False) -> Tensor:
        """Advance every chain, and return `steps x chains x d` draws."""
        draws, errors = [], []
        for t in range(steps):
            errors.append(self._transition())
            draws.append(self._transport(self._z)[0])
            if adapt:
                rate = float(errors[-1].clamp_min(0).neg().exp().mean())
                self._step *= math.exp(3 * (rate - self._goal) / math.sqrt(1 + t))
        error = torch.stack(errors)
        self.acceptance = float(error.clamp_min(0).neg().exp().mean())
        self._divergent = float(((error > _DIVERGENCE) & error.isfinite()).double().mean())
        return torch.stack(draws)

    def proposal(self) -> ProposalDensity:
        """A t in z, fitted to the warm-up."""
        z = self._warm.flatten(0, 1)
        fitted = Mixture.of(StudentT(z.new_tensor(8.0), z.median(0).values, _scale_root(z)))
        ones = z.new_ones(len(z))
        return Transported(fitted.refit(z, ones).refit(z, ones), self._transport)

    def doubt(self) -> str | None:
        """Why the draws may not cover the posterior, if there is a reason."""
        if self._unsettled:
            return f"{self._unsettled}; try another parameterisation"
        if has_heavy_tails(self._warm.flatten(0, 1), _HEAVY_TAIL).any():
            return "the tails are so heavy that the chains explore them slowly; transform them"
        if self._divergent > _FEW_DIVERGENT:
            return (
                f"{self._divergent:.1%} of trajectories diverged, so a narrow part of the "
                "posterior may be missed; try a non-centred parameterisation"
            )
        return None

    def _log_density(self, z: Tensor) -> Tensor:
        x, volume = self._transport(z)
        return self._density(x) + volume

    def _refit(self, draws: Tensor, states: Tensor) -> None:
        self._transport = Transport.fit(draws, self._density)
        self._root = _scale_root(self._transport.inverse(draws)[0])
        self._z = self._transport.inverse(states)[0]
        self._value, self._gradient = self._white.with_gradient(self._z)

    def _transition(self) -> Tensor:
        """One trajectory for each chain. Returns how much their energies rose."""
        z, gradient, root, generator = self._z, self._gradient, self._root, self._generator
        momentum = standard_normal(z.shape, generator)
        energy = momentum.square().sum(-1) / 2 - self._value
        # Steps of many sizes avoid periodic orbits, and let a chain into narrow places.
        step = self._step * torch.empty_like(z[:, :1]).uniform_(0.2, 1.4, generator=generator)
        for _ in range(min(math.ceil(2.5 / self._step), _MOST_STEPS)):
            momentum = momentum + step / 2 * gradient @ root
            z = z + step * momentum @ root.T
            value, gradient = self._white.with_gradient(z)
            momentum = momentum + step / 2 * gradient @ root
        error = (momentum.square().sum(-1) / 2 - value - energy).nan_to_num(math.inf, math.inf)
        accept = error < torch.empty_like(error).exponential_(generator=generator)
        self._z, self._value = z.where(accept[:, None], self._z), value.where(accept, self._value)
        self._gradient = gradient.where(accept[:, None], self._gradient)
        return error


def _unsettled(z: Tensor) -> str | None:
    """What `steps x chains x d` draws show that those of settled chains would not."""
    if not (rhat := float(split_rhat(z.transpose(0, 1), folded=False).max())) < 1.1:
        return f"the chains disagree (R-hat {rhat:.2f})"
    # Chains that start together can also drift together.
    early, late = (half.mean(0) for half in z.chunk(2))
    drift = (late - early).mean(0).abs() / (late - early).std(0) * z.shape[1] ** 0.5
    return "the chains are still drifting" if drift.max() > 5 else None


def _scale_root(x: Tensor) -> Tensor:
    """The Cholesky factor of the covariance of `n x d` draws, less the wildest of them."""
    center = x.median(0).values
    reach = 10 * (x - center).abs().median(0).values + 1e-300
    x = center + (x - center) / ((x - center) / reach).abs().amax(1, keepdim=True).clamp_min(1)
    covariance = x.T.cov().reshape(len(center), -1)
    return torch.linalg.cholesky(covariance + (1e-8 * covariance.diagonal() + 1e-300).diag())
