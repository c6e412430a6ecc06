"""The posterior at given hyperparameters: its densities and full conditionals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.bvar.coefficients import CoefficientConditional, MinnesotaPrior
from estimators.bvar.panel import Panel
from estimators.distributions import InverseWishart, Normal


@dataclass(frozen=True)
class Posterior:
    """The posterior of (B, Σ, Ψ) in the panel's standard units.

    Everything is batched: B is ``batch x k x n``, Σ is ``batch x n x n`` and Ψ is flattened to
    ``batch x nq``. Densities of y are in the data's own units.
    """

    panel: Panel
    coefficient_prior: MinnesotaPrior
    steady_state_prior: Normal

    def moments(self, steady_state: Tensor) -> Tensor:
        """Return Z'Z, through which alone B and Σ depend on Ψ."""
        return self.panel.moments(steady_state.view(-1, *self.panel.centre.shape))

    def coefficients(self, covariance: Tensor, moments: Tensor) -> CoefficientConditional:
        """Return p(B | Σ, Ψ, y)."""
        prior, observations = self.coefficient_prior, self.panel.observations
        return CoefficientConditional(prior, moments, covariance, observations)

    def covariance(self, coefficients: Tensor, moments: Tensor) -> InverseWishart:
        """Return p(Σ | B, Ψ, y), whose scale is the residuals' cross-product."""
        polynomial = _lag_polynomial(coefficients)
        root = torch.linalg.cholesky(polynomial.mT @ moments @ polynomial)
        return InverseWishart(root.new_tensor(self.panel.observations), root)

    def steady_state(self, coefficients: Tensor, covariance: Tensor) -> Normal:
        """Return p(Ψ | B, Σ, y): a regression of Π(L) y_t on Π(L) Ψ x_t, with white noise."""
        panel, prior = self.panel, self.steady_state_prior
        batch, (n, q) = len(coefficients), panel.centre.shape
        white = torch.linalg.solve_triangular(
            torch.linalg.cholesky(covariance).mT,
            _lag_polynomial(coefficients),
            upper=True,
            left=False,
        )
        response = (panel.rotated_series @ white).view(batch, -1, 1)
        design = torch.einsum("jlc,blir->bicjr", panel.rotated_terms, white.unflatten(1, (-1, n)))
        design = design.reshape(batch, n * q, -1)

        prior_precision = prior.precision_root.square()  # It is diagonal.
        root = torch.linalg.cholesky(torch.baddbmm(prior_precision, design, design.mT))
        score = torch.baddbmm(prior_precision @ prior.mean[:, None], design, response)
        return Normal(torch.cholesky_solve(score, root)[..., 0], root)

    def log_collapsed(self, conditional: CoefficientConditional, steady_state: Tensor) -> Tensor:
        """Return log p(y, Σ, Ψ), given the conditional of B at that Σ and Ψ."""
        return conditional.log_likelihood + self._log_rest(
            conditional.log_det_covariance, steady_state
        )

    def log_joint(self, coefficients: Tensor, covariance: Tensor, steady_state: Tensor) -> Tensor:
        """Return log p(y, B, Σ, Ψ)."""
        polynomial = _lag_polynomial(coefficients)
        squares = polynomial.mT @ self.moments(steady_state) @ polynomial
        trace: Tensor = (squares * torch.linalg.inv(covariance)).sum((1, 2))
        log_det, n = covariance.logdet(), covariance.shape[-1]
        deviance = trace + self.panel.observations * (log_det + n * math.log(2 * math.pi))
        log_prior = self.coefficient_prior.log_prob(coefficients)
        return log_prior - deviance / 2 + self._log_rest(log_det, steady_state)

    def start(self, steady_state: Tensor) -> tuple[Tensor, Tensor]:
        """Return B of the series' own autoregressions, and Σ of their residuals at Ψ."""
        coefficients = self.coefficient_prior.is_own * self.panel.own_lags.reshape(-1, 1)
        coefficients = coefficients.expand(len(steady_state), -1, -1)
        root = self.covariance(coefficients, self.moments(steady_state)).scale_root
        return coefficients, root @ root.mT / self.panel.observations

    def _log_rest(self, log_det_covariance: Tensor, steady_state: Tensor) -> Tensor:
        """Return log p(Σ) p(Ψ) and the Jacobian of y's units; p(Σ) dΣ is free of units."""
        scale = self.panel.scale
        return (
            self.steady_state_prior.log_prob(steady_state)
            - (len(scale) + 1) / 2 * log_det_covariance
            - self.panel.observations * scale.log().sum()
        )


def _lag_polynomial(coefficients: Tensor) -> Tensor:
    """Stack I on -B, so that Z times the result is the residuals."""
    polynomial = torch.nn.functional.pad(-coefficients, (0, 0, coefficients.shape[-1], 0))
    polynomial.diagonal(dim1=-2, dim2=-1).fill_(1)
    return polynomial
