"""Batched Hamiltonian Monte Carlo, for posteriors that no independent proposal fits."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from estimators.density import Density
from estimators.distributions import StudentT, standard_normal
from estimators.imh.draws import split_rhat
from estimators.imh.mixture import Mixture
from estimators.imh.weights import Proposal

_CHAINS = 48
_WINDOWS = (15, 15, 30, 60, 120, 240)
_ACCEPTANCE, _MOST_STEPS = 0.85, 24
# A trajectory whose energy rises by this much has met curvature that its step cannot follow.
_DIVERGENCE = 100.0
# The 99.5% quantile of the distance from the median, over its median. For a t, 12 is under 3 df.
_HEAVY_TAIL = 12.0


class Hamiltonian:
    """Chains that start from a proposal, and warm up until they agree.

    Attributes:
        warm: The last window of warm-up, `steps x chains x d`.
        acceptance: The mean acceptance probability of the latest run.
    """

    def __init__(self, density: Density, proposal: Proposal, generator: torch.Generator) -> None:
        self._density, self._generator = density, generator
        x, _ = proposal.draw(2000, generator)
        values = density(x)
        if values.isfinite().sum() < _CHAINS:
            raise ValueError("the density is zero almost everywhere near its mode; use constraints")
        x = x[values >= values[values.isfinite()].quantile(0.2)]
        self._x = x[torch.arange(_CHAINS) % len(x)]
        self._value, self._gradient = density.with_gradient(self._x)
        self._root, self._step = _scale_root(x), 0.5 * x.shape[1] ** -0.25
        self._modes = proposal.modes if isinstance(proposal, Mixture) else 1
        for number, steps in enumerate(_WINDOWS):
            self.warm = self.run(steps, adapt=True)[steps // 4 :]
            self._rhat = float(split_rhat(self.warm.transpose(0, 1)).max())
            if number >= 3 and self._rhat < 1.1:
                break
            if number < len(_WINDOWS) - 1:
                self._root = _scale_root(self.warm.flatten(0, 1))

    def run(self, steps: int, adapt: bool = False) -> Tensor:
        """Advance every chain, and return `steps x chains x d` draws."""
        draws, errors = [], []
        for t in range(steps):
            errors.append(self._transition())
            draws.append(self._x)
            if adapt:
                rate = float(errors[-1].clamp_min(0).neg().exp().mean())
                self._step *= math.exp(3 * (rate - _ACCEPTANCE) / math.sqrt(1 + t))
        error = torch.stack(errors)
        self.acceptance = float(error.clamp_min(0).neg().exp().mean())
        self._divergent = float(((error > _DIVERGENCE) & error.isfinite()).double().mean())
        return torch.stack(draws)

    def proposal(self) -> Mixture:
        """A t fitted to the warm-up."""
        x = self.warm.flatten(0, 1)
        fitted = Mixture.of(StudentT(x.new_tensor(8.0), x.median(0).values, _scale_root(x)))
        return fitted.refit(x, x.new_ones(len(x))).refit(x, x.new_ones(len(x)))

    def doubt(self) -> str | None:
        """Why the draws may not cover the posterior, if there is a reason."""
        if self._modes > 1:
            return "there are several modes, and the chains may not weigh them rightly"
        if not self._rhat < 1.1:
            return f"the chains disagree (R-hat {self._rhat:.2f}); try another parameterisation"
        distance = (self.warm.flatten(0, 1) - self.warm.flatten(0, 1).median(0).values).abs()
        if (distance.quantile(0.995, dim=0) > _HEAVY_TAIL * distance.median(0).values).any():
            return "the tails are so heavy that the chains explore them slowly; transform them"
        if self._divergent > 0.005:
            return (
                f"{self._divergent:.1%} of trajectories diverged, so a narrow part of the "
                "posterior may be missed; try a non-centred parameterisation"
            )
        return None

    def _transition(self) -> Tensor:
        """One trajectory for each chain. Returns how much their energies rose."""
        x, gradient, root, generator = self._x, self._gradient, self._root, self._generator
        momentum = standard_normal(x.shape, generator)
        energy = momentum.square().sum(-1) / 2 - self._value
        # Steps of many sizes avoid periodic orbits, and let a chain into narrow places.
        step = self._step * torch.empty_like(x[:, :1]).uniform_(0.2, 1.4, generator=generator)
        for _ in range(min(math.ceil(2.5 / self._step), _MOST_STEPS)):
            momentum = momentum + step / 2 * gradient @ root
            x = x + step * momentum @ root.T
            value, gradient = self._density.with_gradient(x)
            momentum = momentum + step / 2 * gradient @ root
        error = (momentum.square().sum(-1) / 2 - value - energy).nan_to_num(math.inf, math.inf)
        accept = error < torch.empty_like(error).exponential_(generator=generator)
        self._x, self._value = x.where(accept[:, None], self._x), value.where(accept, self._value)
        self._gradient = gradient.where(accept[:, None], self._gradient)
        return error


def _scale_root(x: Tensor) -> Tensor:
    """The Cholesky factor of the covariance of `n x d` draws, less the wildest of them."""
    center = x.median(0).values
    reach = 10 * (x - center).abs().median(0).values + 1e-300
    x = center + (x - center) / ((x - center) / reach).abs().amax(1, keepdim=True).clamp_min(1)
    covariance = x.T.cov().reshape(len(center), -1)
    return torch.linalg.cholesky(covariance + (1e-8 * covariance.diagonal() + 1e-300).diag())
