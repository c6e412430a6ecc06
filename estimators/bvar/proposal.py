"""An inverse-Wishart x Student-t approximation to the posterior of (Σ, Ψ), learnt from chains."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from estimators.bvar.chains import Draws
from estimators.bvar.posterior import Posterior
from estimators.distributions import InverseWishart, StudentT, half_log_det

_T_DEGREES = (3.0, 4.0, 6.0, 10.0, 20.0, 50.0, 200.0)
# Proposals are scored in batches whose cross-products hold about this many numbers.
_WORKSPACE = 2**16


class ChainProposal(NamedTuple):
    """Independent distributions of Σ and Ψ, one pair for each chain."""

    posterior: Posterior
    covariance: InverseWishart
    steady_state: StudentT

    def ratios(self, draws: Draws) -> Tensor:
        """The log ratios of posterior to proposal, ``steps x chains``."""
        return draws.log_collapsed - self._log_prob(draws.covariance, draws.steady_state)

    def propose(self, steps: int, generator: torch.Generator) -> Tensor:
        """The log ratios at ``steps`` fresh draws from each chain's proposal."""
        posterior = self.posterior
        covariance = self.covariance.sample(generator, (steps,))
        steady_state = self.steady_state.sample(generator, (steps,))
        size = max(1, _WORKSPACE // posterior.panel.fixed_moments.numel())
        log_collapsed = [
            posterior.log_collapsed(posterior.coefficients(sigma, posterior.rows(psi)), psi)
            for sigma, psi in zip(
                covariance.flatten(0, 1).split(size),
                steady_state.flatten(0, 1).split(size),
                strict=True,
            )
        ]
        return torch.cat(log_collapsed) - self._log_prob(covariance, steady_state).flatten()

    def _log_prob(self, covariance: Tensor, steady_state: Tensor) -> Tensor:
        return self.covariance.log_prob(covariance) + self.steady_state.log_prob(steady_state)


class ProposalFitter:
    """Running Rao-Blackwellised moments of (Σ, Ψ), and the proposal that matches them.

    A proposal fitted to a chain's past lies too close to that chain's future, which biases the
    bridge downward. So each chain gets its own, fitted to all the *other* chains.
    """

    def __init__(self, posterior: Posterior, pilot: Draws) -> None:
        self._posterior = posterior
        # Second moments are taken about a point near the mean, so that they do not cancel.
        self._origin = pilot.steady_state_mean.mean((0, 1))
        self._sums = self._conditional_moments(pilot)
        self._steps = len(pilot.steady_state)
        self._latest = pilot.steady_state

    def add(self, draws: Draws) -> None:
        """Learn from more sweeps."""
        sums = self._conditional_moments(draws)
        self._sums = [old + new for old, new in zip(self._sums, sums, strict=True)]
        self._steps += len(draws.steady_state)
        self._latest = draws.steady_state

    def fit(self) -> ChainProposal:
        """Return the proposal for each chain's next sweeps."""
        others = self._steps * (self._latest.shape[1] - 1)
        precision, log_det, shift, square = ((s.sum(0) - s) / others for s in self._sums)
        covariance = square - shift[:, :, None] * shift[:, None]
        return ChainProposal(
            self._posterior,
            _match_wishart(precision, log_det),
            _match_student(self._origin + shift, covariance, self._latest),
        )

    def _conditional_moments(self, draws: Draws) -> list[Tensor]:
        """Sum over steps the conditional means of Σ⁻¹, log|Σ⁻¹|, Ψ and ΨΨ'."""
        root = draws.covariance_scale_root
        df = root.new_tensor(self._posterior.degrees)
        precision = df * torch.cholesky_inverse(root)
        n = root.shape[-1]
        log_det = n * df.log() - 2 * half_log_det(root) + _jensen_gap(df, n)
        shift = draws.steady_state_mean - self._origin
        square = torch.cholesky_inverse(draws.steady_state_precision_root)
        square = square + shift[..., None] * shift[..., None, :]
        return [moment.sum(0) for moment in (precision, log_det, shift, square)]


def _jensen_gap(df: Tensor, n: int) -> Tensor:
    """E log|W| - log|E W| for an n x n Wishart matrix: about -n (n + 1) / (2 df)."""
    halves = (df[..., None] - torch.arange(n, device=df.device)) / 2
    return halves.digamma().sum(-1) - n * (df / 2).log()


def _match_wishart(precision: Tensor, log_det: Tensor) -> InverseWishart:
    """Match E Σ⁻¹ and E log|Σ⁻¹|, which is maximum likelihood in this family."""
    n = precision.shape[-1]
    root = torch.linalg.cholesky(precision)
    gap = log_det - 2 * half_log_det(root)
    # The gap is nearly inversely proportional to df - (n - 1), so rescaling that converges fast.
    excess = -n * (n + 1) / (2 * gap)
    for _ in range(6):
        excess = excess * _jensen_gap(excess + n - 1, n) / gap
    df = excess + n - 1
    scale = df[:, None, None] * torch.cholesky_inverse(root)
    return InverseWishart(df, torch.linalg.cholesky(scale))


def _match_student(mean: Tensor, covariance: Tensor, draws: Tensor) -> StudentT:
    """Match the mean and covariance, with the tails under which ``draws`` are most likely."""
    df = mean.new_tensor(_T_DEGREES)[:, None]
    roots = torch.linalg.cholesky(covariance) * (1 - 2 / df).sqrt()[..., None, None]
    best = StudentT(df, mean, roots).log_prob(draws[-8:, None]).sum((0, 2)).argmax()
    return StudentT(df[best].expand(len(mean)), mean, roots[best])
