"""What λ2 ≠ 1 changes in the coefficients' conditional. `coefficients` has the notation."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from estimators.distributions import half_log_det, standard_normal


class OneRatio:
    """One λ2 for all series, given P (``batch x k x k``) and E'μ (``batch x k x 1``).

    Attributes:
        log_factor: What it adds to log p(y | Σ, Ψ), ``batch``.
    """

    def __init__(self, lambda2: float, block: Tensor, mean: Tensor) -> None:
        self._delta, self._root = lambda2**2 - 1, torch.linalg.cholesky(block)
        self._white: Tensor = solve_triangular(self._root, mean, upper=False)
        squares = self._delta * self._white.square().sum((1, 2))
        self.log_factor = mean.shape[1] * math.log(lambda2) - half_log_det(self._root) - squares / 2

    def shift(self, drawn: Callable[[], Tensor], generator: torch.Generator) -> Tensor:
        """ξ, for a draw of N(μ, C) whose own lags are ``drawn()``."""
        delta, root = self._delta, self._root
        noise = math.sqrt(abs(delta)) * standard_normal(self._white.shape, generator)
        if delta > 0:  # The own lags' extra precision is a noisy observation that they are zero.
            return torch.cholesky_solve(noise - delta * drawn(), root)
        # Their extra variance is a latent shift ξ ~ N(-δ P⁻¹ E'μ, -δ P⁻¹).
        shift: Tensor = solve_triangular(root.mT, noise - delta * self._white, upper=True)
        return shift

    def weights(self) -> Tensor:
        """P⁻¹ δ."""
        return self._delta * torch.cholesky_inverse(self._root)


class ManyRatios:
    """The same for a λ2 in each row (``k x 1``), given I − E'CE in place of P."""

    def __init__(self, lambda2: Tensor, learnt: Tensor, mean: Tensor) -> None:
        self._delta, self._mean = lambda2**2 - 1, mean
        self._before = torch.eye(len(lambda2)).to(learnt) - learnt
        factors, pivots = torch.linalg.lu_factor(
            lambda2[:, 0].square().diag() - self._delta * learnt
        )
        unit = torch.eye(len(lambda2)).to(learnt).expand_as(learnt)
        self._inverse: Tensor = torch.linalg.lu_solve(factors, pivots, unit)
        squares = (mean * (self._inverse @ (self._delta * mean))).sum((1, 2))
        self.log_factor = lambda2.log().sum() - half_log_det(factors.abs()) / 2 - squares / 2

    def shift(self, drawn: Callable[[], Tensor], generator: torch.Generator) -> Tensor:
        """The other coefficients, given the own lags, do not depend on δ. So those are redrawn."""
        root = torch.linalg.cholesky(self._before @ self._inverse)
        own = self._inverse.mT @ self._mean + root @ standard_normal(self._mean.shape, generator)
        return torch.cholesky_solve(own - drawn(), torch.linalg.cholesky(self._before))

    def weights(self) -> Tensor:
        return self._inverse * self._delta.mT
