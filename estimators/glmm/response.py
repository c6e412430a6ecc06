"""The responses, and each one's log likelihood as a function of its linear predictor η."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import softplus

from estimators._checks import row_name


@dataclass(frozen=True)
class Response:
    """A count has the log likelihood y η − size · b(η), where size is its trials or exposure.

    A Gaussian value has −size · (y − η)² / 2 at unit variance, and size is 1. Lognormal data are
    held as their logs. `constant` is the rest of the whole log likelihood.
    """

    family: str
    y: Tensor
    size: Tensor
    constant: float

    @classmethod
    def checked(
        cls, family: str, y: Tensor, size: Tensor, labels: Sequence[Any] | None
    ) -> Response:
        if family in ("normal", "lognormal"):
            constant = -len(y) * math.log(2 * math.pi) / 2
            if family == "normal":
                return cls("normal", y, size, constant)
            _require(y > 0, y, "lognormal data must be positive", labels)
            return cls("normal", y.log(), size, constant - float(y.log().sum()))
        _require((y >= 0) & (y == y.round()), y, "y must be a count", labels)
        if family == "binomial":
            _require((size >= 0) & (size == size.round()), size, "trials must be a count", labels)
            _require(y <= size, y, "y must not exceed its trials, which are 1 by default", labels)
            terms = (size + 1).lgamma() - (size - y + 1).lgamma()
        else:
            _require(size > 0, size, "exposure must be positive", labels)
            terms = y * size.log()
        return cls(family, y, size, float((terms - (y + 1).lgamma()).sum()))

    @property
    def is_gaussian(self) -> bool:
        return self.family == "normal"

    def merged(self, design: sparse.csr_array) -> tuple[Response, np.ndarray]:
        """Counts with the same row of the design as one cell, and a row for each cell."""
        if self.is_gaussian:
            return self, np.arange(len(self.y))
        # Equal rows have equal random projections, and others all but surely do not.
        sizes = abs(design).max(0).toarray().ravel().clip(1e-300)
        keys = design @ (np.random.default_rng(0).normal(size=(len(sizes), 2)) / sizes[:, None])
        _, first, cell = np.unique(keys @ [1, 1j], return_index=True, return_inverse=True)
        y, size = (torch.bincount(torch.from_numpy(cell), each) for each in (self.y, self.size))
        return replace(self, y=y, size=size), first

    def cumulant(self, eta: Tensor) -> Tensor:
        """b(η), for counts."""
        if self.family != "binomial":
            return eta.exp()
        if eta.requires_grad:
            return softplus(eta, threshold=40)
        # The same, a third quicker. It is half of all the time that a large model takes.
        return eta.clamp_max(40).exp_().add_(1).log_().maximum(eta)

    def log_terms(self, eta: Tensor) -> Tensor:
        if self.is_gaussian:
            return (eta - self.y).square_().mul_(self.size / -2)
        return self.cumulant(eta).mul_(-self.size).addcmul_(self.y, eta)

    def slopes(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The terms' derivatives, and minus their second derivatives."""
        if self.is_gaussian:
            return self.size * (self.y - eta), self.size.expand_as(eta)
        mean = eta.sigmoid() if self.family == "binomial" else eta.exp()
        total = self.size * mean
        return self.y - total, total * (1 - mean) if self.family == "binomial" else total


def _require(valid: Tensor, values: Tensor, rule: str, labels: Sequence[Any] | None) -> None:
    """Raise a ValueError that names the first row that breaks the rule."""
    if not valid.all():
        row = int((~valid).nonzero()[0])
        raise ValueError(f"{rule}, but is {float(values[row]):g} in {row_name(row, labels)}")
