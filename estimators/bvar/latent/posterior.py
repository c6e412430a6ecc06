"""The posterior of (B, Σ, Ψ) and the missing cells, with the rows' scales integrated out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.bvar.errors import Errors
from estimators.bvar.latent.scales import RowScales
from estimators.bvar.posterior import Posterior, whitener
from estimators.distributions import Normal


class Point(NamedTuple):
    """A batch of values of the unknowns. The fills are added to the panel's guesses."""

    coefficients: Tensor
    covariance: Tensor
    steady_state: Tensor
    fills: Tensor


@dataclass(frozen=True)
class LatentPosterior:
    """The ``constant`` model, with other ``errors`` or with cells missing."""

    constant: Posterior
    errors: Errors

    def given(self, weights: Tensor, fills: Tensor) -> Posterior:
        """The posterior given ``batch x T`` weights exp(-h) / τ, and the cells."""
        return replace(self.constant, panel=self.constant.panel.weighted(weights, fills))

    def at(self, point: Point) -> tuple[Tensor, RowScales]:
        """The joint log density of the data and the point, and the scales' posterior there."""
        coefficients, covariance, steady_state, fills = point
        constant, panel = self.constant, self.constant.panel
        shocks = panel.all_rows(fills, steady_state) @ whitener(coefficients, covariance)
        scales = RowScales(self.errors, shocks.square().sum(2), shocks.shape[2])
        log_det = covariance.logdet()
        log_density = (
            scales.log_likelihood
            - panel.observations * log_det / 2
            + constant.coefficient_prior.log_prob(coefficients)
            + constant.log_rest(log_det, trace_precision(covariance), steady_state)
            + panel.scale[panel.missing[1]].log().sum()  # The fills are in standard units.
        )
        return log_density, scales

    def cells(
        self, coefficients: Tensor, covariance: Tensor, steady_state: Tensor, weights: Tensor
    ) -> Normal:
        """The fills' full conditional. A cell enters its own row, and the next p as a lag."""
        panel, (cell, row, column), (first, second) = self.constant.panel, *self._appearances
        batch, count = len(weights), panel.missing.shape[1]
        pull, precision = weights.new_zeros(batch, count), weights.new_zeros(batch, count * count)
        if not count:
            return Normal(pull, precision.view(batch, 0, 0))
        white = whitener(coefficients, covariance)
        shocks = panel.all_rows(pull, steady_state)[:, row] @ white
        pull.index_add_(1, cell, -weights[:, row] * (shocks * white[:, column]).sum(2))
        products = (white @ white.mT)[:, column[first], column[second]] * weights[:, row[first]]
        precision.index_add_(1, cell[first] * count + cell[second], products)
        root = torch.linalg.cholesky(precision.view(batch, count, count))
        return Normal(torch.cholesky_solve(pull[..., None], root)[..., 0], root)

    @cached_property
    def _appearances(self) -> tuple[Tensor, Tensor]:
        """Each place in Z of a missing cell, as (cell, row, column), and the pairs in one row."""
        panel = self.constant.panel
        (lags, n), (when, series) = panel.own_lags.shape, panel.missing
        reached = when[:, None] - lags + torch.arange(lags + 1).to(when)
        cell, lag = (reached < panel.observations).nonzero().T
        row = reached[cell, lag]
        return torch.stack([cell, row, lag * n + series[cell]]), (row == row[:, None]).nonzero().T


def trace_precision(covariance: Tensor) -> Tensor:
    trace: Tensor = torch.linalg.inv(covariance).diagonal(dim1=-2, dim2=-1).sum(-1)
    return trace
