"""Rows that normal errors cannot explain, found from the data alone."""

from __future__ import annotations

import pandas as pd
import torch
from scipy import stats

from estimators.advice import advise
from estimators.bvar.panel import Panel, least_squares, windows

# The chance of a false alarm on normal data, were the fit exact.
_FALSE_ALARM = 1e-5
_LISTED = 8


def outlying_rows(panel: Panel) -> list[int]:
    """Those of the T rows that are both beyond chance and harmful.

    A row is harmful if it alone adds half to the variance in its direction, or lies 15 sds out.
    """
    distances, (lags, n), rows = _distances(panel), panel.own_lags.shape, panel.observations
    spare = max(2, rows - 2 * lags - n - 2)
    by_chance = n * stats.f.isf(_FALSE_ALARM / rows, n, spare) * rows / spare
    harmful = 2 * n + min(rows / 2, 15**2)
    return (distances > max(by_chance, harmful)).nonzero()[:, 0].tolist()


def _distances(panel: Panel) -> torch.Tensor:
    """Squared distances of the residuals of own autoregressions, which far rows do not sway."""
    lags, n = panel.own_lags.shape
    rows = windows(panel.series, lags).permute(2, 0, 1)
    # Where the steady state shifts, its rough estimate leaves a jump, which the terms' lags take.
    terms = torch.cat([windows(panel.terms, lags).flatten(1), torch.ones_like(rows[0, :, :1])], 1)
    now, past = rows[..., :1], torch.cat([rows[..., 1:], terms.expand(n, -1, -1)], 2)
    # A far value is also a far regressor, which would draw the fit to itself.
    spread = (rows - rows.median(1, keepdim=True).values).abs().amax(2)
    kept = (spread <= 8 * spread.quantile(0.8, dim=1, keepdim=True)).all(0)[:, None]
    for _ in range(6):
        shocks = (now - past @ least_squares(past * kept, now * kept))[..., 0].T
        squares = (shocks * kept).T @ shocks
        # Shrinking towards the diagonal keeps it invertible in a short sample.
        diagonal = squares.diagonal().clamp_min(1e-2).diag()
        covariance = squares.lerp(diagonal, n / (n + panel.observations)) / kept.sum()
        distances: torch.Tensor = (shocks * torch.linalg.solve(covariance, shocks.T).T).sum(1)
        kept = (distances < stats.chi2.isf(1e-6, n))[:, None]
    return distances


def describe_outliers(labels: pd.Index) -> str:
    names = [str(label).removesuffix(" 00:00:00") for label in labels]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return advise(
        f"the data are far outside the model at {', '.join(names[:_LISTED])}{more}. Under normal "
        "errors such rows widen every band and bend the forecasts",
        errors='use errors="t-sv"',
    )
