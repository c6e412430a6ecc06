"""Choosing the order of the VAR."""

from __future__ import annotations

import math

import torch

from estimators._checks import Numbers, read_table, whole_number
from estimators.bvar.inputs import MOST_COEFFICIENTS
from estimators.bvar.panel import interpolated, least_squares, windows


def select_lags(data: Numbers, deterministic: Numbers | None = None, *, most: int = 8) -> int:
    """The order, from 1 to ``most``, whose OLS fit minimises Hannan and Quinn's criterion.

    Orders with more regressors than half the rows are not tried: near a perfect fit the
    criterion falls without limit.

    Args:
        data, deterministic: As for ``SteadyStateBVAR``.

    Example:
        >>> select_lags(torch.randn(200, 2, generator=torch.Generator().manual_seed(0)))
        1
    """
    y, _ = read_table("data", data, prefix="y", gaps_from=1)
    y = interpolated(y)
    x = (
        y.new_ones(len(y), 1)
        if deterministic is None
        else read_table("deterministic", deterministic, prefix="x")[0].to(y)
    )
    rows, n = y.shape
    most = min(
        whole_number("most", most, 1), rows // (2 * (n + x.shape[1]) + 1), MOST_COEFFICIENTS // n**2
    )
    if most <= 1:
        return 1
    series = windows((y - y.mean(0)) / y.std(0).clamp_min(1e-300), most)
    now, count = series[:, 0], len(series)

    def criterion(lags: int) -> float:
        regressors = torch.cat([x[most:], series[:, 1 : lags + 1].flatten(1)], 1)
        shocks = now - regressors @ least_squares(regressors, now)
        return (
            float((shocks.T @ shocks).logdet())
            + 2 * math.log(math.log(count)) * lags * n * n / count
        )

    return min(range(1, most + 1), key=criterion)
