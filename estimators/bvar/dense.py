"""The coefficients given (Σ, Ψ) when some are held at zero, which breaks the Kronecker form."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from estimators.bvar.coefficients import FixedRegression
from estimators.distributions import Normal, half_log_det


class DenseConditional:
    """As `CoefficientConditional`, by one Cholesky factor for all the ``free`` coefficients."""

    def __init__(
        self, fixed: FixedRegression, rows: Tensor, covariance: Tensor, free: Tensor
    ) -> None:
        self._prior, self._free, n = fixed.prior, free, covariance.shape[-1]
        regressor, equation = free.nonzero().T
        self._sd = sd = self._prior.sd[free]
        moments, root = fixed.moments + rows.mT @ rows, torch.linalg.cholesky(covariance)
        inverse = torch.cholesky_inverse(root)
        weighted = moments @ fixed.to_r @ inverse

        precision = moments[:, n + regressor][:, :, n + regressor]
        precision.mul_(inverse[:, equation][:, :, equation]).mul_(sd * sd[:, None])
        precision.diagonal(dim1=1, dim2=2).add_(1)
        factor, pull = torch.linalg.cholesky(precision), weighted[:, n + regressor, equation] * sd
        self._white = Normal(torch.cholesky_solve(pull[..., None], factor)[..., 0], factor)

        self.log_det_covariance = 2 * half_log_det(root)
        self.trace_precision = inverse.diagonal(dim1=1, dim2=2).sum(1)
        twice = (pull * self._white.mean).sum(1) - (fixed.to_r * weighted).sum((1, 2))
        twice -= fixed.observations * (self.log_det_covariance + n * math.log(2 * math.pi))
        self.log_likelihood: Tensor = twice / 2 - half_log_det(factor)

    def sample(self, generator: torch.Generator) -> Tensor:
        white = self._white.sample(generator)
        coefficients = self._prior.mean.repeat(len(white), 1, 1)
        coefficients[:, self._free] += self._sd * white
        return coefficients

    def score(self) -> Tensor:
        variance = torch.cholesky_inverse(self._white.precision_root).diagonal(dim1=1, dim2=2)
        return (self._white.mean.square() + variance - 1) @ self._prior.rates[self._free.flatten()]
