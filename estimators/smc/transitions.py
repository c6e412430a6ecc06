"""A discretely observed path, checked and cut into its transitions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from estimators._checks import Numbers, as_tensor, read_table, row_name
from estimators.smc.diffusion import Diffusion
from estimators.smc.parameters import Theta, describe


@dataclass(frozen=True)
class Transitions:
    """N + 1 observations `x`, the N times `dt` between them, and the rows' labels, if any."""

    x: Tensor
    dt: Tensor
    labels: Sequence[Any] | None

    @classmethod
    def read(
        cls, model: Diffusion, data: Numbers, dt: float | None, times: Numbers | None
    ) -> Transitions:
        """Check a user's data against the model's support, and their times for order."""
        table = data.to_frame() if isinstance(data, pd.Series) else data
        values, _ = read_table("the data", table, prefix="x")
        labels = table.index if isinstance(table, pd.DataFrame) else None
        if values.shape[1] != 1:
            raise ValueError(f"the data must be one series, not {values.shape[1]}")
        x = values[:, 0]
        if len(x) < 2:
            raise ValueError(f"the data need at least two observations, not {len(x)}")
        if (row := _first(~model.contains(x))) is not None:
            low, high = model.support
            rule = "positive" if (low, high) == (0, math.inf) else f"inside ({low:g}, {high:g})"
            raise ValueError(
                f"{row_name(row, labels)} is {float(x[row]):g}, but this process is always {rule}"
            )
        return cls(x, _gaps(x, dt, times, labels), labels)

    @property
    def start(self) -> Tensor:
        return self.x[:-1]

    @property
    def end(self) -> Tensor:
        return self.x[1:]

    def check(self, model: Diffusion, theta: Theta) -> None:
        """Raise a ValueError unless the model is defined at every observation."""
        drift, diffusion = model.coefficients(self.x, theta)
        for what, rule, values, valid in [
            ("drift", "finite", drift, drift.isfinite()),
            ("diffusion", "positive and finite", diffusion, diffusion.isfinite() & (diffusion > 0)),
        ]:
            if (row := _first(~valid)) is not None:
                raise ValueError(
                    f"the {what} must be {rule}, but is {float(values[row]):g} at "
                    f"{row_name(row, self.labels)}, with {describe(theta)}"
                )


def _gaps(
    x: Tensor, dt: float | None, times: Numbers | None, labels: Sequence[Any] | None
) -> Tensor:
    if times is None:
        if dt is None or not 0 < dt < math.inf:
            raise ValueError(f"pass a positive time step dt, or times; dt is {dt}")
        return x.new_full((len(x) - 1,), dt)
    if dt is not None:
        raise ValueError("pass either dt or times, not both")
    if pd.api.types.is_datetime64_any_dtype(times) or pd.api.types.is_timedelta64_dtype(times):
        raise ValueError("times must be numbers in the model's unit, such as years, not dates")
    clock = as_tensor("times", times, x.device)
    if clock.shape != x.shape:
        raise ValueError(f"there are {len(x)} observations, but times has {tuple(clock.shape)}")
    if (row := _first(~clock.isfinite())) is not None:
        raise ValueError(f"the time of {row_name(row, labels)} is {float(clock[row])}")
    gaps = clock.diff()
    if (before := _first(gaps <= 0)) is not None:
        fault = "repeats" if gaps[before] == 0 else "is earlier than"
        raise ValueError(
            f"the time of {row_name(before + 1, labels)}, {float(clock[before + 1]):g}, {fault} "
            "that of the row before; times must increase"
        )
    return gaps


def _first(mask: Tensor) -> int | None:
    return int(mask.nonzero()[0]) if mask.any() else None


def normal_log_density(x: Tensor, mean: Tensor | float, sd: Tensor) -> Tensor:
    """The elementwise log density of N(`mean`, `sd`²)."""
    return -(((x - mean) / sd).square() + math.log(2 * math.pi)) / 2 - sd.log()
