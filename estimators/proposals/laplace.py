"""The normal approximation at a mode."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators._checks import Numbers, require_positive
from estimators.density import Density, LogDensity
from estimators.distributions import StudentT, half_log_det
from estimators.estimate import DoubtfulEstimateWarning


@dataclass(frozen=True, eq=False)
class Laplace:
    """A normal approximation: its `mode` (`d`), `covariance` (`d x d`) and `log_evidence`.

    `repaired` says whether the Hessian had to be made negative definite.

    Example:
        >>> laplace(lambda x: -x.square().sum(-1) / 8, [0.0]).covariance.item()
        4.0
    """

    mode: Tensor
    covariance: Tensor
    log_evidence: float
    repaired: bool

    @property
    def root(self) -> Tensor:
        """The lower Cholesky factor of the covariance."""
        return torch.linalg.cholesky(self.covariance)

    def student(self, df: float) -> StudentT:
        """The multivariate t with this location and scale."""
        require_positive(df=df)
        return StudentT(self.mode.new_tensor(df), self.mode, self.root)


def laplace(log_density: LogDensity, mode: Numbers) -> Laplace:
    """Approximate a density by its curvature at `mode`, which autograd finds.

    Args:
        log_density: Maps `... x d` tensors to `...`.
        mode: `d` numbers, as from `find_mode`.

    Warns:
        DoubtfulEstimateWarning: If the Hessian is not negative definite. Directions that curve
            upward then have their sign changed, and flat ones are given a little curvature.

    Example:
        >>> round(laplace(lambda x: -x.square().sum(-1) / 2, [0.0, 0.0]).log_evidence, 4)  # log 2π
        1.8379
    """
    density = Density(log_density)
    approximation = approximate(density, density.start(mode, torch.Generator()))
    if approximation.repaired:
        warnings.warn(
            "the Hessian is not negative definite, so it was repaired: this point is no mode, or a "
            "parameter is not identified",
            DoubtfulEstimateWarning,
            stacklevel=2,
        )
    return approximation


@torch.no_grad()
def approximate(density: Density, mode: Tensor) -> Laplace:
    """`laplace`, for a caller that checks the result in its own way."""
    precision = -density.hessian(mode)
    finite = bool(precision.isfinite().all())
    precision = precision.nan_to_num(0.0, 0.0, 0.0)
    # On the scale of correlations, the repair does not depend on the parameters' units.
    scale = precision.diagonal().abs().sqrt()
    scale = torch.outer(*[scale.where(scale > 0, 1.0)] * 2)
    values, vectors = torch.linalg.eigh(precision / scale)
    repaired = not (finite and values.min() > 1e-12)
    if repaired:
        values = values.abs().where(values.abs() > 1e-12, 1.0).clamp_min(1e-4)
    covariance = (vectors / values) @ vectors.T / scale
    covariance = (covariance + covariance.T) / 2
    volume = half_log_det(torch.linalg.cholesky(covariance)) + len(mode) * math.log(2 * math.pi) / 2
    return Laplace(mode, covariance, float(density(mode) + volume), repaired)
