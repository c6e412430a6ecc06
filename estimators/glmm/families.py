"""The likelihoods of the coefficients u, given a design A with the linear predictor η = A u."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from estimators._checks import row_name

# Linear predictors that are held at once. More would fall out of the processor's cache.
_CACHE = 2**17
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Expansion(NamedTuple):
    """log likelihood ≈ `value` + `gradient`·v − v·`curvature`·v / 2, with v = u − `center`.

    For lognormal data it is exact, and is that of −(sum of squares) / 2.
    """

    center: Tensor
    value: float
    gradient: Tensor
    curvature: Tensor


class Counts:
    """Binomial or Poisson data. Rows with the same design are merged into one cell.

    In both, a cell's log likelihood is y η − m b(η), with m the trials or the exposure.
    """

    def __init__(
        self, family: str, y: Tensor, size: Tensor, design: Tensor, labels: Sequence[Any] | None
    ) -> None:
        self._binomial = family == "binomial"
        require((y >= 0) & (y == y.round()), y, "y must be a count", labels)
        if self._binomial:
            require((size >= 0) & (size == size.round()), size, "trials must be a count", labels)
            require(y <= size, y, "y must not exceed its trials, which are 1 by default", labels)
            constant = (size + 1).lgamma() - (size - y + 1).lgamma()
        else:
            require(size > 0, size, "exposure must be positive", labels)
            constant = y * size.log()
        self._constant = float((constant - (y + 1).lgamma()).sum())
        # Rows are equal just if their bytes are, and sorting those is far quicker.
        rows = np.ascontiguousarray(design.numpy() + 0.0).view(f"V{8 * design.shape[1]}")[:, 0]
        _, first, cell = np.unique(rows, return_index=True, return_inverse=True)
        self.design = design[first]
        self.y, self.size = (torch.bincount(torch.from_numpy(cell), each) for each in (y, size))
        self._statistic = self.y @ self.design

    def log_prob(self, u: Tensor, log_variance: Tensor | None = None) -> Tensor:
        """Map `... x D` coefficients to `...` log likelihoods."""
        parts = u.reshape(-1, u.shape[-1]).split(max(8, _CACHE // len(self.y)))
        cumulants = torch.cat([self._cumulant(part @ self.design.T) @ self.size for part in parts])
        return self._constant + u @ self._statistic - cumulants.view(u.shape[:-1])

    def expand(self, center: Tensor, precision_root: Tensor | None = None) -> Expansion:
        """The Taylor expansion; or, given a normal's precision, its average under that normal."""
        eta, weights = (self.design @ center)[None], center.new_ones(1)
        if precision_root is not None:
            white = torch.linalg.solve_triangular(precision_root, self.design.T, upper=False)
            eta = eta + center.new_tensor(_NODES)[:, None] * white.square().sum(0).sqrt()
            weights = center.new_tensor(_WEIGHTS / _WEIGHTS.sum())
        mean = eta.sigmoid() if self._binomial else eta.exp()
        variance = mean * (1 - mean) if self._binomial else mean
        return Expansion(
            center,
            float(center @ self._statistic - weights @ self._cumulant(eta) @ self.size),
            (self.y - self.size * (weights @ mean)) @ self.design,
            self.design.T * (self.size * (weights @ variance)) @ self.design,
        )

    def _cumulant(self, eta: Tensor) -> Tensor:
        return softplus(eta, threshold=40) if self._binomial else eta.exp()


class LogNormal:
    """log y ~ N(η, φ²). The data enter through their cross-products about a least-squares fit."""

    def __init__(self, y: Tensor, design: Tensor, labels: Sequence[Any] | None) -> None:
        require(y > 0, y, "lognormal data must be positive", labels)
        self.rows, gram = len(y), design.T @ design
        center = torch.linalg.pinv(gram, hermitian=True) @ (y.log() @ design)
        residual = y.log() - design @ center
        self._exact = Expansion(center, -float(residual @ residual) / 2, residual @ design, gram)
        self._constant = -float(y.log().sum()) - len(y) * math.log(2 * math.pi) / 2

    def squares(self, u: Tensor) -> Tensor:
        """Map `... x D` coefficients to `...` sums of squared residuals."""
        center, value, gradient, curvature = self._exact
        v = u - center
        return (v @ curvature * v).sum(-1) - 2 * (value + v @ gradient)

    def log_prob(self, u: Tensor, log_variance: Tensor) -> Tensor:
        """Map `... x D` coefficients and `...` values of log φ² to `...` log likelihoods."""
        return (
            self._constant - (self.rows * log_variance + self.squares(u) / log_variance.exp()) / 2
        )

    def expand(self, center: Tensor, precision_root: Tensor | None = None) -> Expansion:
        return self._exact


def require(valid: Tensor, values: Tensor, rule: str, labels: Sequence[Any] | None) -> None:
    """Raise a ValueError that names the first row that breaks the rule."""
    if not valid.all():
        row = int((~valid).nonzero()[0])
        raise ValueError(f"{rule}, but is {float(values[row]):g} in {row_name(row, labels)}")
