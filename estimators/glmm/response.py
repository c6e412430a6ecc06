"""The responses, and each one's log likelihood as a function of its linear predictor η."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import softplus

from estimators._checks import row_name

# A negative binomial with a smaller dispersion is a Poisson, and its formula loses its digits.
LEAST_DISPERSION = -16.0


@dataclass(frozen=True)
class Response:
    """The data of one family. Lognormal data are held as their logs, and are then normal.

    The *dispersion* is the log of a residual variance, or of 1 / size for a negative binomial.
    Other families ignore it. It must broadcast against η.

    Attributes:
        y: The n responses.
        size: Binomial trials, or a Poisson exposure. Otherwise it is 1, and 0 for padding. It is
            multiplied by any weights, and so is a count.
        offset: The known part of η. Whoever computes η adds it.
        constants: The terms of each row's log likelihood that no parameter moves.
    """

    family: str
    y: Tensor
    size: Tensor
    offset: Tensor
    constants: Tensor

    @classmethod
    def checked(
        cls, family: str, y: Tensor, size: Tensor, offset: Tensor, labels: Sequence[Any] | None
    ) -> Response:
        if family in ("normal", "lognormal"):
            constants = torch.full_like(y, -math.log(2 * math.pi) / 2)
            if family == "normal":
                return cls("normal", y, size, offset, constants)
            _require(y > 0, y, "lognormal data must be positive", labels)
            return cls("normal", y.log(), size, offset, constants - y.log())
        _require((y >= 0) & (y == y.round()), y, "y must be a count", labels)
        constants = -(y + 1).lgamma()
        if family == "binomial":
            _require((size >= 0) & (size == size.round()), size, "trials must be a count", labels)
            _require(y <= size, y, "y must not exceed its trials, which are 1 by default", labels)
            constants += (size + 1).lgamma() - (size - y + 1).lgamma()
            return cls(family, y, size, offset, constants)
        _require(size > 0, size, "exposure must be positive", labels)
        if family == "poisson":
            return cls(family, y, size, offset, constants + y * size.log())
        return cls(family, y, torch.ones_like(y), offset + size.log(), constants)

    def weighted(self, weights: Tensor, labels: Sequence[Any] | None) -> Response:
        """As in lme4, weights divide a normal's variance, and multiply a count's log likelihood."""
        if self.is_gaussian:
            _require(weights > 0, weights, "a weight must be positive", labels)
            return replace(self, size=weights, constants=self.constants + weights.log() / 2)
        _require(weights >= 0, weights, "a weight must not be negative", labels)
        y, size, constants = (weights * each for each in (self.y, self.size, self.constants))
        return replace(self, y=y, size=size, constants=constants)

    @property
    def is_gaussian(self) -> bool:
        return self.family == "normal"

    @property
    def is_negative_binomial(self) -> bool:
        return self.family == "negative_binomial"

    @property
    def has_dispersion(self) -> bool:
        return self.is_gaussian or self.is_negative_binomial

    def merged(self, design: sparse.csr_array) -> tuple[Response, np.ndarray]:
        """Counts with the same design and offset as one cell, and a row for each cell."""
        if self.has_dispersion:
            return self, np.arange(len(self.y))
        design = sparse.hstack([design, sparse.csr_array(self.offset[:, None].tolist())], "csr")
        # Equal rows have equal random projections, and others all but surely do not.
        sizes = abs(design).max(0).toarray().ravel().clip(1e-300)
        keys = design @ (np.random.default_rng(0).normal(size=(len(sizes), 2)) / sizes[:, None])
        _, first, cell = np.unique(keys @ [1, 1j], return_index=True, return_inverse=True)
        y, size = (torch.bincount(torch.from_numpy(cell), each) for each in (self.y, self.size))
        return replace(self, y=y, size=size, offset=self.offset[first]), first

    def cumulant(self, eta: Tensor) -> Tensor:
        """b(η), where a binomial or Poisson count has the terms y η − size · b(η)."""
        if self.family == "poisson":
            return eta.exp()
        if eta.requires_grad:
            return softplus(eta, threshold=40)
        # The same, a third quicker. It is half of all the time that a large model takes.
        return eta.clamp_max(40).exp_().add_(1).log_().maximum(eta)

    def log_terms(self, eta: Tensor, dispersion: Tensor) -> Tensor:
        """The part of each count's log likelihood that depends on η."""
        eta, size = self._as_binomial(eta, dispersion)
        return torch.addcmul(self.y * eta, size, self.cumulant(eta), value=-1)

    def slopes(self, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of `log_terms` by η, and minus their second derivatives."""
        eta, size = self._as_binomial(eta, dispersion)
        if self.family == "poisson":
            return self.y - (total := size * eta.exp()), total
        total = size * (chance := eta.sigmoid())
        return self.y - total, total * (1 - chance)

    def by_dispersion(self, eta: Tensor, dispersion: Tensor) -> Tensor:
        """The derivatives of a negative binomial's `log_terms` by the dispersion."""
        shifted, size = self._as_binomial(eta, dispersion)
        slope = self.slopes(eta, dispersion)[0] + (size - self.y) * self.cumulant(shifted)
        return slope * (dispersion > LEAST_DISPERSION)

    def rest(self, dispersion: Tensor) -> Tensor:
        """The sum of all the terms that are free of η, for each of `...` dispersions."""
        constant = self._constant.expand_as(dispersion)
        if self.is_gaussian:
            return constant - len(self.y) * dispersion / 2
        if not self.is_negative_binomial:
            return constant
        values, counts = self._distinct
        return constant + _log_rising(values, dispersion[..., None]) @ counts

    def pointwise(self, eta: Tensor, dispersion: Tensor) -> Tensor:
        """Each row's whole log likelihood."""
        if self.is_gaussian:
            squares = self.size * (self.y - eta).square()
            return self.constants - (dispersion + squares / dispersion.exp()) / 2
        terms = self.constants + self.log_terms(eta, dispersion)
        if self.is_negative_binomial:
            return terms + self.size * _log_rising(self._unweighted, dispersion)
        return terms

    def _as_binomial(self, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor]:
        """In η, a negative binomial of size k is a binomial of y + k trials, at η − log k."""
        if not self.is_negative_binomial:
            return eta, self.size
        dispersion = dispersion.clamp_min(LEAST_DISPERSION)
        return eta + dispersion, self.y + self.size / dispersion.exp()

    @cached_property
    def _constant(self) -> Tensor:
        return self.constants.sum()

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor]:
        values, places = self._unweighted.unique(return_inverse=True)
        return values, torch.bincount(places, self.size)

    @property
    def _unweighted(self) -> Tensor:
        """A negative binomial's counts."""
        return (self.y / self.size).nan_to_num().round()


def _log_rising(y: Tensor, dispersion: Tensor) -> Tensor:
    """log Γ(y + k) − log Γ(k), for a negative binomial's size k."""
    k = (-dispersion.clamp_min(LEAST_DISPERSION)).exp()
    return (y + k).lgamma() - k.lgamma()


def _require(valid: Tensor, values: Tensor, rule: str, labels: Sequence[Any] | None) -> None:
    """Raise a ValueError that names the first row that breaks the rule."""
    if not valid.all():
        row = int((~valid).nonzero()[0])
        raise ValueError(f"{rule}, but is {float(values[row]):g} in {row_name(row, labels)}")
