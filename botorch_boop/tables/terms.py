"""A model's deterministic terms: a constant, regimes, and columns of the file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from botorch_boop.tables.names import show
from botorch_boop.tables.sample import between, is_dummy
from botorch_boop.tables.table import Table


@dataclass
class Regime:
    """A dummy that is one from `start` to `end`."""

    start: str | None = None
    end: str | None = None


def deterministic_terms(
    table: Table,
    regimes: Mapping[str, Regime],
    columns: Sequence[str],
    sample: pd.Index,
    *after: pd.Index,
) -> pd.DataFrame:
    """The terms in the sample, and at any dates `after` it.

    A column that is no dummy is centred, so the constant stays the average steady state.
    """
    index = sample.append(list(after))
    terms = {name: between(index, each.start, each.end) for name, each in regimes.items()}
    for name, values in terms.items():
        if len(set(values[: len(sample)])) == 1:
            raise ValueError(f"the regime {name} must cover some of the sample, but not all of it")
    for name in columns:
        values = table.series(name).reindex(index)
        past = values.iloc[: len(sample)]
        if is_dummy(past):  # A dummy is often left blank where it is zero.
            past = past.fillna(0)
        for label in past.index[past.isna()]:
            raise ValueError(f"{name} has no value for {table.where(label)}; fill it in")
        if past.nunique() == 1:
            raise ValueError(
                f"{name} is constant in the sample, so it cannot move the steady state"
            )
        known = pd.concat([past, values.iloc[len(sample) :]])
        terms[name] = _continued(known, table.notes) - (0 if is_dummy(past) else past.mean())
    return pd.DataFrame({"constant": 1, **terms}, index, dtype=float)


def _continued(values: pd.Series, notes: list[str]) -> np.ndarray:
    """With the future that the file lacks, if the past has a pattern."""
    if not values.isna().any():
        return values.to_numpy()
    count = int(values.isna().argmax())
    past, steps = values.to_numpy()[:count], np.arange(len(values))
    season = next((p for p in range(2, count // 3 + 1) if np.array_equal(past[p:], past[:-p])), 0)
    if season:
        how, guess = f"repeats every {season} periods", past[steps % season]
    elif np.allclose(np.diff(past), past[1] - past[0]):
        how, guess = "goes on as a trend", past[0] + steps * (past[1] - past[0])
    elif is_dummy(values) or (np.diff(past) != 0).mean() < 0.1:
        how, guess = f"stays at {past[-1]:g}", values.ffill().to_numpy()
    else:
        raise ValueError(
            f"the forecasts need {values.name} up to {show(values.index[-1])}; add rows with its "
            "values alone to the file, or lower --horizon"
        )
    notes.append(f"from {show(values.index[count])} on, {values.name} {how}")
    return np.where(values.isna(), guess, values)
