"""What each shock does: responses, shares of the forecast variance, and the sample's history."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from estimators.bvar import paths
from estimators.bvar.parameters import Parameters

# About this many numbers are worked on at once.
_CHUNK = 4_000_000


def responses(
    draws: Parameters, impact: Tensor, count: int, summed: Mapping[int, float]
) -> Iterator[Tensor]:
    """For each period, ``draws x shocks x n``. The `summed` series are cumulated, and scaled."""
    total = torch.zeros_like(impact)
    for response in paths.response_steps(draws.coefficients, impact, count):
        total, shown = total + response, response.clone()
        for series, scale in summed.items():
            shown[:, series] = scale * total[:, series]
        yield shown.mT


def variance_shares(draws: Parameters, horizon: int) -> Iterator[Tensor]:
    """For each horizon, ``draws x shocks x n`` shares: of each named shock, and of any others."""
    named, variances = len(draws.shocks), torch.zeros_like(draws.impact)
    for response in paths.response_steps(draws.coefficients, draws.impact, horizon):
        variances += response.square()
        shares = (variances / variances.sum(-1, keepdim=True)).mT
        others = [shares[:, named:].sum(1, keepdim=True)] * (named < shares.shape[1])
        yield torch.cat([shares[:, :named], *others], 1)


def past_shocks(draws: Parameters) -> Tensor:
    """The shocks behind the sample, ``draws x T x n``, in the units of ``impact``."""
    return torch.cat([_shocks(part)[1] for part in _chunks(draws)])


def history(draws: Parameters) -> Tensor:
    """The mean part of each series that is due to each cause, ``n x T x causes``.

    The causes are the named shocks, any others together, the steady state and the first rows.
    """
    model, named = draws.model, len(draws.shocks)
    total = torch.zeros(())
    n, lags = len(model.names), model.lags
    for part in _chunks(draws, n + 1):
        deviations, shocks = _shocks(part)
        # The last cause starts from the first rows, and gets no shock.
        parts = deviations.new_zeros(*deviations.shape, n + 1)
        parts[:, :lags, :, -1] = deviations[:, :lags]
        parts[:, lags:, :, :-1] = part.impact[:, None] * shocks[:, :, None]
        # One product a row takes half the time of `paths.propagate`, which makes one a lag.
        oldest_first = part.coefficients.flip(1).transpose(1, 2).flatten(2)
        for row in range(lags, len(model.data)):
            parts[:, row] += oldest_first @ parts[:, row - lags : row].flatten(1, 2)
        total = total + parts[:, lags:].sum(0).transpose(0, 1) / len(draws.covariance)
    others = [total[..., named:-1].sum(-1, keepdim=True)] if named < n else []
    steady_state = draws.steady_state.mean(0) @ model.deterministic[model.lags :].T
    return torch.cat([total[..., :named], *others, steady_state[..., None], total[..., -1:]], -1)


def _shocks(draws: Parameters) -> tuple[Tensor, Tensor]:
    """The deviations from the steady state in all rows, and the shocks after the first ones."""
    model, lags = draws.model, draws.model.lags
    deviations = draws.filled(len(model.data)) - model.deterministic @ draws.steady_state.mT
    errors = deviations[:, lags:].clone()
    for lag, matrix in enumerate(draws.coefficients.unbind(1), 1):
        errors -= deviations[:, lags - lag : -lag] @ matrix.mT
    return deviations, torch.linalg.solve(draws.impact, errors.mT).mT


def _chunks(draws: Parameters, copies: int = 1) -> Iterator[Parameters]:
    size = max(1, _CHUNK // (copies * draws.model.data.numel()))
    return map(draws.take, torch.arange(len(draws.covariance)).split(size))
