"""Scores of forecasts that are mixtures of normals, and tests of their differences."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from scipy import stats
from scipy.special import logsumexp, ndtr

COLUMNS = ("forecast", "log_score", "crps", "pit")


def score(mean: ndarray, sd: ndarray, outcome: ndarray) -> ndarray:
    """The ``COLUMNS`` on a last axis, for ``components x ...`` normals and ``...`` outcomes.

    The point forecast is the median of the means, which explosive draws cannot ruin.
    """
    z, other = (outcome - mean) / sd, np.roll(np.arange(len(mean)), len(mean) // 2)
    log_score = logsumexp(stats.norm.logpdf(z) - np.log(sd), 0) - math.log(len(mean))
    spread = _mean_distance(mean - mean[other], np.hypot(sd, sd[other]))
    crps = (_mean_distance(outcome - mean, sd) - spread / 2).mean(0)
    return np.stack([np.median(mean, 0), log_score, crps, ndtr(z).mean(0)], -1)


def autoregression(values: ndarray, lags: int, horizon: int) -> tuple[ndarray, ndarray]:
    """The means and sds of the forecasts of an AR with an intercept, by least squares."""
    windows = np.lib.stride_tricks.sliding_window_view(values, lags + 1)
    X, y = np.column_stack([np.ones(len(windows)), windows[:, :-1]]), windows[:, -1]
    beta = np.linalg.lstsq(X, y, rcond=None)[0]
    variance = np.square(y - X @ beta).sum() / max(1, len(y) - lags - 1)
    path, response = list(values[-lags:]), [0.0] * (lags - 1) + [1.0]
    for _ in range(horizon):
        path.append(beta[0] + beta[1:] @ path[-lags:])
        response.append(beta[1:] @ response[-lags:])
    return np.array(path[lags:]), np.sqrt(variance * np.square(response[lags - 1 : -1]).cumsum())


def random_walk(values: ndarray, horizon: int) -> tuple[ndarray, ndarray]:
    variance = np.square(np.diff(values)).mean()
    return np.full(horizon, values[-1]), np.sqrt(variance * np.arange(1, horizon + 1))


def diebold_mariano(differences: ndarray, horizon: int) -> float:
    """The two-sided p-value that losses differ, with the small-sample correction of Harvey,
    Leybourne and Newbold (1997). Bartlett's weights stand in if the variance is not positive."""
    n, centred = len(differences), differences - differences.mean()
    if n <= 2 * horizon or not centred.any():
        return math.nan
    lagged = np.array([centred[k:] @ centred[: n - k] / n for k in range(horizon)])
    if (variance := 2 * lagged.sum() - lagged[0]) <= 0:
        variance = 2 * (1 - np.arange(horizon) / horizon) @ lagged - lagged[0]
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    statistic = differences.mean() * math.sqrt(n * correction / variance)
    return float(2 * stats.t.sf(abs(statistic), n - 1))


def _mean_distance(mean: ndarray, sd: ndarray) -> ndarray:
    """E|X| for a normal X."""
    return mean * (2 * ndtr(mean / sd) - 1) + 2 * sd * stats.norm.pdf(mean / sd)
