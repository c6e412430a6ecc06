"""Running the VAR forward."""

from __future__ import annotations

import torch
from torch import Tensor


def propagate(coefficients: Tensor, past: list[Tensor], shocks: Tensor | list[Tensor]) -> Tensor:
    """Run the VAR on from ``draws x n x m`` deviations, to ``draws x n x m x steps``."""
    for shock in shocks:
        lagged = (matrix @ past[-lag] for lag, matrix in enumerate(coefficients.unbind(1), 1))
        past = [*past, sum(lagged, shock)]
    return torch.stack(past[coefficients.shape[1] :], -1)


def responses(coefficients: Tensor, impact: Tensor, steps: int) -> Tensor:
    """The path from rest after one ``draws x n x m`` impact."""
    rest = torch.zeros_like(impact)
    return propagate(coefficients, [rest] * coefficients.shape[1], [impact, *[rest] * (steps - 1)])
