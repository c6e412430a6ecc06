"""From a data file and a preset to a steady-state BVAR."""

from __future__ import annotations

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators.bvar import SteadyStateBVAR


def load_model(
    path: str | Path | None = None,
    preset: str | None = None,
    end: str | None = None,
    lags: int | None = None,
) -> SteadyStateBVAR:
    """Build the model of a preset on a FRED-QD file or, with no file, on the built-in data."""
    if path is None and preset is not None:
        raise ValueError(f"the {preset} preset needs a FRED-QD file: boop bvar FILE --preset ...")
    name = "builtin" if path is None else preset or "medium"
    spec = tomllib.loads((files(__package__) / "presets" / f"{name}.toml").read_text("utf-8"))
    table = _builtin_data() if path is None else _read_fred_qd(path)
    if end is not None:
        table = table.loc[: pd.Period(end, "Q")]

    series = spec["series"]
    data = pd.DataFrame({key: _transformed(table, key, entry) for key, entry in series.items()})
    complete = data.dropna().index
    if complete.empty:
        raise ValueError("there is no quarter in which every series has a value")
    low, high = np.array([entry["steady_state"] for entry in series.values()]).T
    return SteadyStateBVAR(
        data.loc[complete[0] : complete[-1]],
        lags=spec["lags"] if lags is None else lags,
        steady_state_mean=(low + high) / 2,
        steady_state_sd=(high - low) / 2,
        own_lag_mean=np.array([entry.get("own_lag_mean", 0.0) for entry in series.values()]),
    )


def _builtin_data() -> pd.DataFrame:
    from statsmodels.datasets import macrodata

    table = macrodata.load_pandas().data
    first = f"{table.year[0]:.0f}Q{table.quarter[0]:.0f}"
    return table.set_index(pd.period_range(first, periods=len(table), freq="Q"))


def _read_fred_qd(path: str | Path) -> pd.DataFrame:
    table = pd.read_csv(path, index_col=0).dropna(how="all")
    table = table.drop(["factors", "transform"], errors="ignore")
    return table.set_index(pd.to_datetime(table.index, format="%m/%d/%Y").to_period("Q"))


def _transformed(table: pd.DataFrame, name: str, entry: dict[str, Any]) -> pd.Series:
    found = [column for column in (name, *entry.get("aliases", ())) if column in table]
    if not found:
        raise ValueError(f"the file has no column {name}, which the preset needs")
    values = table[found[0]]
    if entry["transform"] == "growth":
        return 400 * np.log(values).diff()
    return values.diff() if entry["transform"] == "diff" else values
