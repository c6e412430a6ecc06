"""Running the VAR forward."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor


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
