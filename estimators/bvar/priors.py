"""Priors that follow from the data, for those who have none; and a check for trends."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

# A series trends if a unit root is not rejected at this level, and its drift is so many errors.
_UNIT_ROOT, _DRIFT = 0.1, 3.0


def default_priors(data: pd.DataFrame) -> pd.DataFrame:
    """A row for each series, with columns that are arguments of ``SteadyStateBVAR``.

    The steady state is the sample's mean ± its sd. The own lag's mean is 0.9 if the first
    autocorrelation exceeds 0.85, 0.6 if it exceeds 0.5, and otherwise 0.

    Example:
        >>> default_priors(pd.DataFrame({"a": [1.0, 3, 1, 3, 2]})).loc["a"].tolist()
        [2.0, 1.0, 0.0]
    """
    rows = []
    for _, values in data.items():
        # A constant or very short series is named by the model, which needs a valid prior first.
        sd = float(values.std()) if values.nunique() > 1 else 1.0
        centred = (values - values.mean()).fillna(0).to_numpy() / sd
        persistence = centred[1:] @ centred[:-1] / len(centred)
        rows.append((values.mean(), sd, 0.9 if persistence > 0.85 else 0.6 * (persistence > 0.5)))
    columns = ["steady_state_mean", "steady_state_sd", "own_lag_mean"]
    return pd.DataFrame(rows, data.columns, columns)


def trending(data: pd.DataFrame, terms: pd.DataFrame, lags: int) -> list[str]:
    """The series that drift one way, beyond what the deterministic terms explain.

    A policy rate wanders as a unit root would, but it has a steady state, and no drift.
    """
    from statsmodels.tsa.stattools import adfuller

    if len(data) < 2 * lags + 10:
        return []
    data = data.interpolate()
    rest = data - terms.to_numpy() @ np.linalg.lstsq(terms, data, rcond=None)[0]
    changes = rest.diff().iloc[1:]
    with warnings.catch_warnings(action="ignore"):
        memory = changes.apply(pd.Series.autocorr).fillna(0).clip(0, 0.9)
        drift = changes.mean() / changes.sem() * np.sqrt((1 - memory) / (1 + memory))
        drifting = drift.index[drift.abs() > _DRIFT]
        return [k for k in drifting if adfuller(rest[k] / rest[k].std(), lags)[1] > _UNIT_ROOT]
