"""From a table and a model file to a steady-state BVAR."""

from __future__ import annotations

from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch

from botorch_boop.cli.bvar.model_file import ModelSpec, SeriesSpec, parse_model, preset_text
from botorch_boop.tables import Table, read_table
from botorch_boop.tables.counting import COUNTER
from botorch_boop.tables.names import among
from botorch_boop.tables.sample import (
    between,
    complete_sample,
    every_period,
    from_complete_rows,
    is_dummy,
    warn_of_partial,
    without_holidays,
)
from botorch_boop.tables.terms import deterministic_terms
from estimators.bvar import SteadyStateBVAR, select_lags
from estimators.bvar.calendar import periods_a_year
from estimators.bvar.inputs import require_size
from estimators.bvar.model import with_levels
from estimators.bvar.panel import too_few_rows
from estimators.bvar.priors import default_priors, trending
from estimators.bvar.units import DIFFERENCED, transformed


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


def build_model(
    table: Table, spec: ModelSpec, plain: bool = False, checked: bool = True
) -> SteadyStateBVAR:
    """Build the model. What `spec` leaves open is filled in, and said in the table's notes.

    A `plain` reading takes complete rows alone, and dummies as series. Unless `checked`, trends
    are not looked for.
    """
    spec.series = spec.series or _default_series(table, spec, plain)
    for name in spec.deterministic:
        if name.casefold() in {
            each.casefold() for each in ("constant", *spec.series, *spec.regimes)
        }:
            raise ValueError(f"{name} cannot be both a deterministic column and something else")
    require_size(len(spec.series), spec.lags if isinstance(spec.lags, int) else 1)
    levels = _levels(table, spec)
    transforms = {name: entry.transform for name, entry in spec.series.items()}
    columns = {
        name: transformed(levels[name].rename(name), each) for name, each in transforms.items()
    }
    differenced = any(each in DIFFERENCED for each in transforms.values())
    data = complete_sample(table, columns, spec.start, spec.end, differenced, gaps=not plain)
    if not isinstance(spec.lags, int):
        terms = deterministic_terms(table, spec.regimes, spec.deterministic, data.index)
        spec.lags = select_lags(data, terms, most=13 if periods_a_year(data.index) == 12 else 8)
        table.notes.append(f"Hannan and Quinn's criterion chooses {spec.lags} lags")
    data = from_complete_rows(data, spec.lags, table)
    warn_of_partial(table, (str(each.name) for each in levels.values()), data.index[0], spec.end)
    terms = deterministic_terms(table, spec.regimes, spec.deterministic, data.index)
    values, size = torch.tensor(data.to_numpy()), (terms.shape[1], spec.lags)
    if spec.sigma_prior is None and too_few_rows(values, *size):
        spec.sigma_prior = "proper"
        table.notes.append(
            "the sample is too short for the improper prior of Σ, so the proper one is used"
        )
    spec.foreign = [among(name, spec.series, "foreign") for name in spec.foreign]

    usual, sds = (
        default_priors(data),
        [_half_width(each.coverage or spec.coverage) for each in spec.series.values()],
    )
    priors = [
        _priors(usual.loc[name], entry, terms, sd, table.notes)
        for (name, entry), sd in zip(spec.series.items(), sds, strict=True)
    ]
    low, high = np.array(priors).transpose(2, 0, 1)
    model = SteadyStateBVAR(
        data,
        lags=spec.lags,
        steady_state_mean=(low + high) / 2,
        steady_state_sd=(high - low) / 2 / np.array(sds)[:, None],
        own_lag_mean=np.array([entry.own_lag_mean for entry in spec.series.values()]),
        deterministic=terms,
        errors="normal" if spec.errors in (None, "auto") else str(spec.errors),
        sigma_prior=spec.sigma_prior or "improper",
        foreign=spec.foreign,
    )
    if checked and (drifting := trending(data, terms, spec.lags)):
        table.notes.append(
            f"boop: warning: {', '.join(drifting)} may be non-stationary, with a trend, and a "
            'steady state then means little; consider transform = "growth" in a --model file'
        )
    return with_levels(model, pd.DataFrame(levels), transforms)


def _default_series(table: Table, spec: ModelSpec, plain: bool) -> dict[str, SeriesSpec]:
    """Every column of numbers, but for dummies, which become deterministic terms."""
    counters = [
        k for k, why in table.aside.items() if why == COUNTER and k not in spec.deterministic
    ]
    if counters:
        table.notes.append(f"to use {', '.join(counters)} as a trend, pass --deterministic")
    spec.deterministic = [str(table.series(name).name) for name in spec.deterministic]
    series = {}
    for name in (name for name in table.numeric if name not in spec.deterministic):
        if plain or not is_dummy(values := table.series(name)):
            series[name] = SeriesSpec()
        elif values[between(values.index, spec.start, spec.end)].fillna(0).nunique() < 2:
            table.notes.append(f"skipping {name}, which never changes")
        else:
            spec.deterministic.append(name)
            table.notes.append(f"{name} holds only 0 and 1, so it is a dummy, and is not forecast")
    if not series:
        raise ValueError(
            "the table has no series, other than dummies and counters; name some with --columns"
        )
    return series


def _levels(table: Table, spec: ModelSpec) -> dict[str, pd.Series]:
    levels = {
        name: every_period(table.series(next(filter(table.has, [name, *entry.aliases]), name)))
        for name, entry in spec.series.items()
    }
    levels = without_holidays(table, levels)
    for name, values in levels.items():
        if (transform := spec.series[name].transform) in ("log", "dlog", "growth"):
            needed = between(values.index, spec.start, spec.end)
            needed[:-1] |= needed[1:] & (transform != "log")
            for label, value in values[needed & (values <= 0)].items():
                raise ValueError(f"{name} is {value:g} at {table.where(label)}, which has no log")
    return levels


def _half_width(coverage: float | None) -> float:
    """How many sds a prior's interval reaches on each side."""
    return 1.0 if coverage is None else NormalDist().inv_cdf((1 + coverage) / 2)


def _priors(
    usual: pd.Series, entry: SeriesSpec, terms: pd.DataFrame, sds: float, notes: list[str]
) -> list[tuple[float, float]]:
    """Fill in a series' defaults, and return its interval for each deterministic term."""
    (mean, sd, own_lag), chosen = map(float, usual), []
    if entry.steady_state is None:
        entry.steady_state = (mean - sds * sd, mean + sds * sd)
        chosen.append(f"steady state {mean:.4g} ± {sd:.3g}, the sample's mean and sd")
    if entry.own_lag_mean is None:
        entry.own_lag_mean = own_lag
        chosen.append(f"own lag mean {own_lag:g}")
    for term in (name for name in terms.columns[1:] if name not in entry.shifts):
        reach = sd / float(np.ptp(terms[term])) * (1 if is_dummy(terms[term]) else 4)
        entry.shifts[term] = (-sds * reach, sds * reach)
        chosen.append(f"shift in {term} 0 ± {reach:.3g}")
    if chosen:
        notes.append(f"default prior for {usual.name}: {'; '.join(chosen)}")
    return [entry.steady_state, *(entry.shifts[term] for term in terms.columns[1:])]
