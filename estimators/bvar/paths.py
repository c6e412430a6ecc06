"""Running the VAR forward."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Future(NamedTuple):
    """Some draws' laws of the simulated rows.

    Attributes:
        coefficients: `draws x lags x n x n`.
        impact: `draws x n x n`, with a column a shock.
        recent: `draws x lags x n` deviations from the steady state, before the first row.
        steady_state: `draws x n x steps`.
        scales: `draws x steps`, of all the shocks.
    """

    coefficients: Tensor
    impact: Tensor
    recent: Tensor
    steady_state: Tensor
    scales: Tensor

    def split(self, size: int) -> Iterator[Future]:
        """So many draws at a time."""
        return map(Future._make, zip(*(each.split(size) for each in self), strict=True))

    def paths(self, noise: Tensor) -> Tensor:
        """`steps x draws x n x m` standard shocks give `draws x n x m x steps` values."""
        # A plain product would copy the impact for every step.
        shocks = torch.einsum("dij,tdjm->tdim", self.impact, noise * self.scales.T[..., None, None])
        past = list(self.recent[..., None].unbind(1))
        return propagate(self.coefficients, past, shocks) + self.steady_state[:, :, None]

    def effects(self, weights: Tensor) -> Tensor:
        """The gradients by the shocks of k weighted sums of the values, in the shapes of `paths`.

        One run of the transposed VAR, backward in time, gives them all.
        """
        rest = [torch.zeros_like(weights[..., 0])] * self.coefficients.shape[1]
        totals = torch.stack([*steps(self.coefficients.mT, rest, weights.flip(-1).unbind(-1))])
        effects = torch.einsum("dij,tdik->tdjk", self.impact, totals.flip(0))
        return effects * self.scales.T[..., None, None]


def steps(coefficients: Tensor, past: list[Tensor], shocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Run the VAR on from ``draws x n x m`` deviations, a period for each of the shocks."""
    matrices = coefficients.unbind(1)
    for shock in shocks:
        past = [
            *past[1:],
            sum((matrix @ past[-lag] for lag, matrix in enumerate(matrices, 1)), shock),
        ]
        yield past[-1]


def propagate(coefficients: Tensor, past: list[Tensor], shocks: Iterable[Tensor]) -> Tensor:
    """All the `steps`, ``draws x n x m x steps``."""
    return torch.stack([*steps(coefficients, past, shocks)], -1)


def response_steps(coefficients: Tensor, impact: Tensor, count: int) -> Iterator[Tensor]:
    """The path from rest after one ``draws x n x m`` impact, a period at a time."""
    rest = torch.zeros_like(impact)
    return steps(coefficients, [rest] * coefficients.shape[1], [impact, *[rest] * (count - 1)])


def responses(coefficients: Tensor, impact: Tensor, count: int) -> Tensor:
    """All the `response_steps`, ``draws x n x m x count``."""
    return torch.stack([*response_steps(coefficients, impact, count)], -1)
