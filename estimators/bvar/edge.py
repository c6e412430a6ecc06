"""The simulated rows that lie within the data, and the shocks that give their released cells.

The shocks of those rows are linear in their missing cells. So the shocks that agree with what is
released are a plane, with a dimension for each missing cell. Projecting standard normal shocks on
it gives a draw given the released cells, at a cost that does not depend on how many those are.
"""

from __future__ import annotations

import torch
from torch import Tensor

from estimators.bvar.paths import Future

# A direction moves no other shocks if their share in its squared length is below this.
_NONE = 1e-13


class Edge:
    """For some draws' `future`, whose first rows have the `data`, `rows x n` with NaN for a gap.

    Its methods take and give shocks that are `steps x draws x n x m`.
    """

    def __init__(self, future: Future, data: Tensor) -> None:
        self._rows, (draws, lags, n) = len(data), future.recent.shape
        row, series = data.isnan().nonzero().T
        # The first column has the data, and each of the others a unit in one missing cell.
        deviations = data.new_zeros(draws, lags + len(data), n, 1 + len(row))
        known = data - future.steady_state[..., : len(data)].mT
        deviations[..., 0] = torch.cat([future.recent, known.where(~data.isnan(), 0)], 1)
        deviations[:, lags + row, series, 1 + torch.arange(len(row))] = 1
        errors = deviations[:, lags:].clone()
        for lag, matrix in enumerate(future.coefficients.unbind(1), 1):
            errors -= torch.einsum("dij,dtjm->dtim", matrix, deviations[:, lags - lag : -lag])
        shocks = torch.einsum("dij,dtjm->dtim", torch.linalg.inv(future.impact), errors)
        shocks = (shocks / future.scales[:, : len(data), None, None]).flatten(1, 2)
        self._point, self._basis = shocks[..., :1], torch.linalg.qr(shocks[..., 1:]).Q

    def released(self, noise: Tensor) -> Tensor:
        """The nearest shocks that give the released cells."""
        offset = self._head(noise) - self._point
        return self._joined(self._point + self._basis @ (self._basis.mT @ offset), noise)

    def possible(self, moves: Tensor, allowed: Tensor) -> Tensor:
        """The part of these moves that changes only `allowed` shocks, and no released cell."""
        basis = self._basis
        if not allowed.all():
            others = basis[:, ~allowed.repeat(self._rows)]
            shares, directions = torch.linalg.eigh(others.mT @ others)
            basis = basis @ (directions * (shares < _NONE)[:, None])
        return self._joined(basis @ (basis.mT @ self._head(moves)), moves * allowed[:, None])

    def _head(self, shocks: Tensor) -> Tensor:
        return shocks[: self._rows].transpose(0, 1).flatten(1, 2)

    def _joined(self, head: Tensor, shocks: Tensor) -> Tensor:
        first = head.unflatten(1, (self._rows, shocks.shape[2])).transpose(0, 1)
        return torch.cat([first, shocks[self._rows :]]) if self._rows else shocks
