"""From a table and a model file to a steady-state BVAR."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from botorch_boop.cli.model_file import ModelSpec, SeriesSpec, parse_model, preset_text
from botorch_boop.cli.tables import Table, read_table
from botorch_boop.cli.tables.sample import between, complete_sample, every_period, periods_a_year
from estimators.bvar import SteadyStateBVAR, select_lags
from estimators.bvar.inputs import require_size


def load_model(
    path: str | Path | None = None,
    preset: str = "builtin",
    end: str | None = None,
    lags: int | None = None,
) -> SteadyStateBVAR:
    """A preset's model on a FRED-QD file, or the one for the built-in data."""
    spec = parse_model(preset_text(preset))
    spec.end, spec.lags = end, lags or spec.lags
    return build_model(builtin_table() if path is None else read_table(path), spec)


def builtin_table() -> Table:
    from statsmodels.datasets import macrodata

    frame = macrodata.load_pandas().data
    first = f"{frame.year[0]:.0f}Q{frame.quarter[0]:.0f}"
    dates = pd.period_range(first, periods=len(frame), freq="Q", name="date")
    return Table.of(frame.drop(columns=["year", "quarter"]).set_index(dates))


def build_model(table: Table, spec: ModelSpec) -> SteadyStateBVAR:
    """Build the model. What `spec` leaves open is filled in, and said in the table's notes."""
    if not spec.series:
        spec.series = {name: SeriesSpec() for name in table.numeric}
        if others := [name for name, _ in table.columns if name not in spec.series]:
            table.notes.append(f"skipping {', '.join(others)}, which hold no numbers")
        if not spec.series:
            raise ValueError("the table has no column of numbers")
    try:
        require_size(len(spec.series), spec.lags if isinstance(spec.lags, int) else 1)
    except ValueError as error:
        raise ValueError(f"{error}, with --columns, --preset or --model") from None
    columns = {name: _transformed(table, name, entry, spec) for name, entry in spec.series.items()}
    differenced = any(entry.transform not in ("level", "log") for entry in spec.series.values())
    data = complete_sample(table, columns, spec.start, spec.end, differenced)
    terms = deterministic_terms(data.index, spec)
    for name in spec.regimes:
        if terms[name].nunique() == 1:
            raise ValueError(f"the regime {name} must cover some of the sample, but not all of it")
    if not isinstance(spec.lags, int):
        spec.lags = select_lags(data, terms, most=13 if periods_a_year(data.index) == 12 else 8)
        table.notes.append(f"Hannan and Quinn's criterion chooses {spec.lags} lags")

    priors = [_priors(data[name], entry, spec, table.notes) for name, entry in spec.series.items()]
    low, high = np.array(priors).transpose(2, 0, 1)
    model = SteadyStateBVAR(
        data,
        lags=spec.lags,
        steady_state_mean=(low + high) / 2,
        steady_state_sd=(high - low) / 2,
        own_lag_mean=np.array([entry.own_lag_mean for entry in spec.series.values()]),
        deterministic=terms,
    )
    if wandering := _with_unit_roots(data, terms, spec.lags):
        table.notes.append(
            f"boop: warning: {', '.join(wandering)} may be non-stationary (ADF p > 0.1), and a "
            'steady state then means little; consider transform = "diff" or "growth"'
        )
    return model


def deterministic_terms(index: pd.Index, spec: ModelSpec) -> pd.DataFrame:
    """The constant and the regime dummies at any dates, past or future."""
    dummies = {name: between(index, each.start, each.end) for name, each in spec.regimes.items()}
    return pd.DataFrame({"constant": 1, **dummies}, index, dtype=float)


def _transformed(table: Table, name: str, entry: SeriesSpec, spec: ModelSpec) -> pd.Series:
    values = every_period(table.series(next(filter(table.has, [name, *entry.aliases]), name)))
    if entry.transform in ("log", "dlog", "growth"):
        needed = between(values.index, spec.start, spec.end)
        needed[:-1] |= needed[1:] & (entry.transform != "log")
        for label, value in values[needed & (values <= 0)].items():
            raise ValueError(f"{name} is {value:g} at {table.where(label)}, which has no log")
        values = np.log(values.where(values > 0))
    if entry.transform in ("level", "log"):
        return values
    if (year := periods_a_year(values.index)) is None and entry.transform == "growth":
        raise ValueError(
            f'the growth of {name} needs monthly, quarterly or yearly dates; use "dlog"'
        )
    return values.diff() * {"diff": 1, "dlog": 100, "growth": 100 * (year or 1)}[entry.transform]


def _priors(
    values: pd.Series, entry: SeriesSpec, spec: ModelSpec, notes: list[str]
) -> list[tuple[float, float]]:
    """Fill in a series' defaults, and return its interval for each deterministic term."""
    # A constant or very short series is named by the model, which needs a valid prior first.
    sd, chosen = float(values.std()) if values.nunique() > 1 else 1.0, []
    if entry.steady_state is None:
        entry.steady_state = (float(values.mean() - sd), float(values.mean() + sd))
        chosen.append(f"steady state {values.mean():.4g} ± {sd:.3g}, the sample's mean and sd")
    if entry.own_lag_mean is None:
        centred = (values - values.mean()).to_numpy() / sd
        persistence = centred[1:] @ centred[:-1] / len(centred)
        entry.own_lag_mean = 0.9 if persistence > 0.85 else 0.6 if persistence > 0.5 else 0.0
        chosen.append(f"own lag mean {entry.own_lag_mean:g}")
    for regime in (name for name in spec.regimes if name not in entry.shifts):
        entry.shifts[regime] = (-sd, sd)
        chosen.append(f"shift in {regime} 0 ± {sd:.3g}")
    if chosen:
        notes.append(f"default prior for {values.name}: {'; '.join(chosen)}")
    return [entry.steady_state, *(entry.shifts[regime] for regime in spec.regimes)]


def _with_unit_roots(data: pd.DataFrame, terms: pd.DataFrame, lags: int) -> list[str]:
    from statsmodels.tsa.stattools import adfuller

    rest = data - terms.to_numpy() @ np.linalg.lstsq(terms, data, rcond=None)[0]
    if len(data) < 2 * lags + 10:
        return []
    with warnings.catch_warnings(action="ignore"):
        return [name for name in data if adfuller(rest[name] / rest[name].std(), lags)[1] > 0.1]
