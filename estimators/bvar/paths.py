"""Running the VAR forward, freely or through given values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor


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


def read_conditions(
    conditions: Mapping[str, Numbers], names: Sequence[str], horizon: int
) -> Tensor:
    """Return ``n x horizon`` values, with NaN where there is none."""
    wanted = torch.full((len(names), horizon), torch.nan, dtype=torch.float64)
    for name, values in conditions.items():
        if name not in names:
            raise ValueError(
                f"there is a condition on {name}, which is not among {', '.join(names)}"
            )
        path = torch.atleast_1d(as_tensor(f"the path of {name}", values))
        if path.ndim != 1 or len(path) > horizon or path.isinf().any():
            raise ValueError(
                f"the path of {name} must be finite numbers, no more than the horizon of {horizon}"
            )
        wanted[names.index(name), : len(path)] = path
    return wanted


def least_change(coefficients: Tensor, root: Tensor, scales: Tensor, misses: Tensor) -> Tensor:
    """What to add to standard normal noise so that the paths move by ``misses``.

    By Matheron's rule, the sum is a draw of the noise given the conditions.

    Args:
        coefficients, root: The VAR, and the Cholesky factor of its Σ.
        scales: Of the shocks, ``horizon x draws``.
        misses: ``draws x n x horizon``, with NaN where a path is free.

    Returns:
        ``horizon x draws x n``.
    """
    (series, when), (_, n, horizon) = (~misses[0].isnan()).nonzero().T, misses.shape
    held, place = series.unique(return_inverse=True)
    gap = when[:, None] - torch.arange(horizon).to(when)
    size, changes = max(1, 2**22 // (len(when) * horizon * n)), []
    for part in (slice(i, i + size) for i in range(0, len(root), size)):
        # The transposed VAR gives rows of the responses, of which only a few are needed.
        picks = torch.eye(n).to(root)[:, held].expand(len(root[part]), -1, -1)
        rows = responses(coefficients[part].mT, picks, horizon).permute(0, 2, 3, 1)
        effects = (rows @ root[part, None])[:, place[:, None], gap.clamp_min(0)]
        effects = (effects * ((gap >= 0) * scales.T[part, None])[..., None]).flatten(2)
        basis, triangle = torch.linalg.qr(effects.mT)
        wanted = misses[part, series, when, None]
        changes.append(basis @ torch.linalg.solve_triangular(triangle.mT, wanted, upper=False))
    return torch.cat(changes).view(-1, horizon, n).transpose(0, 1)
