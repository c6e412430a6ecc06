"""The posterior at given hyperparameters: its densities and full conditionals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from estimators.bvar.coefficients import (
    CoefficientConditional,
    FixedRegression,
    MinnesotaPrior,
    lag_polynomial,
)
from estimators.bvar.dense import DenseConditional
from estimators.bvar.panel import Panel
from estimators.distributions import InverseWishart, Normal

Conditional = CoefficientConditional | DenseConditional


@dataclass(frozen=True)
class Posterior:
    """The posterior of (B, Σ, Ψ) in the panel's standard units.

    Everything is batched: B is ``batch x k x n``, Σ is ``batch x n x n`` and Ψ is flattened to
    ``batch x nq``. Densities of y are in the data's own units. The ``proper`` prior of Σ is inverse
    Wishart with n + 2 degrees of freedom, and in standard units its mean is I.
    """

    panel: Panel
    coefficient_prior: MinnesotaPrior
    steady_state_prior: Normal
    proper: bool = False

    @property
    def degrees(self) -> int:
        """Of Σ's full conditional."""
        return self.panel.observations + self.proper * (len(self.panel.scale) + 2)

    def rows(self, steady_state: Tensor) -> Tensor:
        """Return the few rows of Z through which alone B and Σ depend on Ψ."""
        return self.panel.moving_rows(steady_state.view(-1, *self.panel.centre.shape))

    def coefficients(self, covariance: Tensor, rows: Tensor) -> Conditional:
        """Return p(B | Σ, Ψ, y)."""
        if (free := self.coefficient_prior.free) is not None:
            return DenseConditional(self._fixed, rows, covariance, free)
        return CoefficientConditional(self._fixed, rows, covariance)

    def covariance(self, coefficients: Tensor, rows: Tensor) -> InverseWishart:
        """Return p(Σ | B, Ψ, y), whose scale is the residuals' cross-product."""
        squares = self._squares(coefficients, rows)
        squares.diagonal(dim1=-2, dim2=-1).add_(self.proper)
        return InverseWishart(squares.new_tensor(self.degrees), torch.linalg.cholesky(squares))

    def steady_state(self, coefficients: Tensor, covariance: Tensor) -> Normal:
        """Return p(Ψ | B, Σ, y): a regression of Π(L) y_t on Π(L) Ψ x_t, with white noise."""
        panel, prior = self.panel, self.steady_state_prior
        batch, (n, q) = len(coefficients), panel.centre.shape
        white = whitener(coefficients, covariance)
        response = (panel.rotated_series @ white).view(batch, -1, 1)
        by_lag = white.unflatten(1, (-1, n))
        design = torch.einsum("...jlc,...lir->...icjr", panel.rotated_terms, by_lag)
        design = design.reshape(batch, n * q, -1)

        prior_precision = prior.precision_root.square()  # It is diagonal.
        root = torch.linalg.cholesky(torch.baddbmm(prior_precision, design, design.mT))
        score = torch.baddbmm(prior_precision @ prior.mean[:, None], design, response)
        return Normal(torch.cholesky_solve(score, root)[..., 0], root)

    def log_collapsed(self, conditional: Conditional, steady_state: Tensor) -> Tensor:
        """Return log p(y, Σ, Ψ), given the conditional of B at that Σ and Ψ."""
        return conditional.log_likelihood + self.log_rest(
            conditional.log_det_covariance, conditional.trace_precision, steady_state
        )

    def log_joint(self, coefficients: Tensor, covariance: Tensor, steady_state: Tensor) -> Tensor:
        """Return log p(y, B, Σ, Ψ)."""
        squares = self._squares(coefficients, self.rows(steady_state))
        inverse = torch.linalg.inv(covariance)
        trace: Tensor = (squares * inverse).sum((1, 2))
        log_det, n = covariance.logdet(), covariance.shape[-1]
        deviance = trace + self.panel.observations * (log_det + n * math.log(2 * math.pi))
        log_prior = self.coefficient_prior.log_prob(coefficients)
        rest = self.log_rest(log_det, inverse.diagonal(dim1=1, dim2=2).sum(1), steady_state)
        return log_prior - deviance / 2 + rest

    def log_rest(self, log_det: Tensor, trace_precision: Tensor, steady_state: Tensor) -> Tensor:
        """Return log p(Σ) p(Ψ) and the Jacobian of y's units; p(Σ) dΣ is free of units."""
        scale, n = self.panel.scale, len(self.panel.scale)
        rest = (
            self.steady_state_prior.log_prob(steady_state)
            - (n + 1) / 2 * log_det
            - self.panel.observations * scale.log().sum()
        )
        if self.proper:
            half = scale.new_tensor(n / 2 + 1)
            rest -= half * (log_det + n * math.log(2)) + half.mvlgamma(n) + trace_precision / 2
        return rest

    def start(self, steady_state: Tensor) -> tuple[Tensor, Tensor]:
        """Return B of the series' own autoregressions, and Σ of their residuals at Ψ."""
        coefficients = self.coefficient_prior.is_own * self.panel.own_lags.reshape(-1, 1)
        coefficients = coefficients.expand(len(steady_state), -1, -1)
        root = self.covariance(coefficients, self.rows(steady_state)).scale_root
        return coefficients, root @ root.mT / self.degrees

    @cached_property
    def _fixed(self) -> FixedRegression:
        panel = self.panel
        return FixedRegression(self.coefficient_prior, panel.fixed_moments, panel.observations)

    def _squares(self, coefficients: Tensor, rows: Tensor) -> Tensor:
        polynomial = lag_polynomial(coefficients)
        residuals = rows @ polynomial
        fixed = polynomial.mT @ self.panel.fixed_moments @ polynomial
        return fixed.baddbmm_(residuals.mT, residuals)


def whitener(coefficients: Tensor, covariance: Tensor) -> Tensor:
    """The ``batch x (n + k) x n`` matrix that maps a row of Z to independent unit shocks."""
    root, polynomial = torch.linalg.cholesky(covariance), lag_polynomial(coefficients)
    white: Tensor = torch.linalg.solve_triangular(root.mT, polynomial, upper=True, left=False)
    return white
