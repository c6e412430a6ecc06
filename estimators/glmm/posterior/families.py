"""The likelihoods of the coefficients u, given a design A with the linear predictor η = A u."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from estimators.glmm.response import Response

# Linear predictors that are held at once. More would fall out of the processor's cache.
_CACHE = 2**17
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Expansion(NamedTuple):
    """log likelihood ≈ `value` + `gradient`·v − v·`curvature`·v / 2, with v = u − `center`.

    For Gaussian data it is exact, and is that of −(sum of squares) / 2.
    """

    center: Tensor
    value: float
    gradient: Tensor
    curvature: Tensor


class Likelihood(Protocol):
    def log_prob(self, u: Tensor, log_variance: Tensor) -> Tensor:
        """Map `... x D` coefficients and `...` log residual variances to `...` log likelihoods."""

    def expand(self, center: Tensor, precision_root: Tensor | None = None) -> Expansion:
        """The Taylor expansion; or, given a normal's precision, its average under that normal."""


class Counts:
    """Binomial or Poisson data. Rows with the same design are merged into one cell."""

    def __init__(self, response: Response, design: sparse.csr_array) -> None:
        self._cells, first = response.merged(design)
        self._design = torch.from_numpy(design[first].toarray())
        self._statistic = self._cells.y @ self._design

    def log_prob(self, u: Tensor, log_variance: Tensor) -> Tensor:
        cells = self._cells
        parts = u.reshape(-1, u.shape[-1]).split(max(8, _CACHE // len(cells.y)))
        cumulants = torch.cat(
            [cells.cumulant(part @ self._design.T) @ cells.size for part in parts]
        )
        return cells.constant + u @ self._statistic - cumulants.view(u.shape[:-1])

    def expand(self, center: Tensor, precision_root: Tensor | None = None) -> Expansion:
        cells, design = self._cells, self._design
        eta, weights = (design @ center)[None], center.new_ones(1)
        if precision_root is not None:
            white = torch.linalg.solve_triangular(precision_root, design.T, upper=False)
            eta = eta + center.new_tensor(_NODES)[:, None] * white.square().sum(0).sqrt()
            weights = center.new_tensor(_WEIGHTS / _WEIGHTS.sum())
        slope, curvature = (weights @ each for each in cells.slopes(eta))
        value = float((weights @ cells.log_terms(eta)).sum())
        return Expansion(center, value, slope @ design, design.T * curvature @ design)


class Gaussian:
    """y ~ N(η, φ²). The data enter through their cross-products about a least-squares fit."""

    def __init__(self, response: Response, design: sparse.csr_array) -> None:
        y, self.rows, self._constant = response.y.numpy(), len(response.y), response.constant
        gram = torch.from_numpy((design.T @ design).toarray())
        center = torch.linalg.pinv(gram, hermitian=True) @ torch.from_numpy(design.T @ y)
        residual = y - design @ center.numpy()
        gradient = torch.from_numpy(design.T @ residual)
        self._exact = Expansion(center, -float(residual @ residual) / 2, gradient, gram)

    def squares(self, u: Tensor) -> Tensor:
        """Map `... x D` coefficients to `...` sums of squared residuals."""
        center, value, gradient, curvature = self._exact
        v = u - center
        return (v @ curvature * v).sum(-1) - 2 * (value + v @ gradient)

    def log_prob(self, u: Tensor, log_variance: Tensor) -> Tensor:
        return (
            self._constant - (self.rows * log_variance + self.squares(u) / log_variance.exp()) / 2
        )

    def expand(self, center: Tensor, precision_root: Tensor | None = None) -> Expansion:
        return self._exact
