"""How a series is transformed to be modelled, and how its paths are turned back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators._checks import require_choice
from estimators.bvar.calendar import periods_a_year

TRANSFORMS = ("level", "diff", "log", "dlog", "growth")
DIFFERENCED, _LOGGED = ("diff", "dlog", "growth"), ("log", "dlog", "growth")
UNITS = ("model", "level", "yoy", "annual", "annual_growth")
YEARLY = ("annual", "annual_growth")
# Not for users: the running sum of the simulated rows.
TOTAL = "total"
_AS_MODELLED = {"diff": "change", "log": "log", "dlog": "per cent", "growth": "per cent a year"}


def transformed(levels: pd.Series, transform: str) -> pd.Series:
    """The series as it is modelled. A value that has no log gives NaN."""
    require_choice("a transform", transform, TRANSFORMS)
    values = np.log(levels.where(levels > 0)) if transform in _LOGGED else levels
    if transform not in DIFFERENCED:
        return values
    return values.diff() * factor(transform, levels.index, str(levels.name))


def factor(transform: str, index: pd.Index, name: str) -> float:
    """What a difference is multiplied by."""
    if transform != "growth":
        return 100.0 if transform == "dlog" else 1.0
    if (year := periods_a_year(index)) is None:
        raise ValueError(
            f'the growth of {name} needs monthly, quarterly or yearly dates; use "dlog"'
        )
    return 100.0 * year


def describe(transform: str, units: str) -> str:
    """The units in words, as for an axis."""
    change = "per cent" if transform in _LOGGED else "change"
    return {
        "model": _AS_MODELLED.get(transform, ""),
        "level": "level",
        "yoy": f"{change} over a year",
        "annual": "year's average level",
        "annual_growth": f"{change} in the year's average",
    }[units]


@dataclass(frozen=True)
class Timeline:
    """Rows of data and then simulated ones, which the views of a path join.

    Attributes:
        index: The labels of all the rows.
        start: The first row that is simulated.
        data, levels: `rows x n`, as modelled and untransformed, with NaN where none is known.
        transforms: One for each series.
    """

    index: pd.Index
    start: int
    data: Tensor
    levels: Tensor
    transforms: Mapping[str, str]

    def labels(self, units: str) -> pd.Index:
        """Those of the values that `view` gives."""
        require_choice("units", units, UNITS)
        if units not in YEARLY:
            return self.index
        return pd.Index(self.index.year[self._whole_years()][:: self._year(units)], name="date")

    def view(self, paths: Tensor, series: int, units: str) -> Tensor:
        """One series' `... x steps` paths in these units, after its past."""
        if units == "model":
            return _joined(self.data[: self.start, series], paths)
        return self.from_state(self.state(paths, series, units), series, units)

    def state(self, paths: Tensor, series: int, units: str) -> Tensor:
        """The same in logs, if the series is modelled in logs. That is linear, or nearly."""
        if units == "model":
            return self.view(paths, series, units)
        if units == TOTAL:
            return _joined(paths.new_zeros(self.start), paths.cumsum(-1))
        state = self._log_levels(paths, series)
        if units in YEARLY:
            years = state[..., torch.as_tensor(self._whole_years())].unflatten(
                -1, (-1, self._year(units))
            )
            logged = self._transform(series) in _LOGGED
            state = years.logsumexp(-1) - np.log(years.shape[-1]) if logged else years.mean(-1)
        if lag := {"yoy": self._year(units), "annual_growth": 1}.get(units):
            unknown = torch.full_like(state[..., :lag], torch.nan)
            state = torch.cat([unknown, state[..., lag:] - state[..., :-lag]], -1)
        return state

    def is_curved(self, series: int, units: str) -> bool:
        """Whether the `state` is not linear in the paths."""
        return units in YEARLY and self._transform(series) in _LOGGED

    def known_totals(self, series: int) -> Tensor:
        """The `TOTAL`s of a differenced series that its released levels give; NaN elsewhere."""
        transform, known = self._transform(series), self.levels[:, series]
        if transform not in DIFFERENCED:
            return torch.full_like(known, torch.nan)
        known = known.log() if transform in _LOGGED else known
        scale = factor(transform, self.index, list(self.transforms)[series])
        return scale * (known - known[self.start - 1])

    def from_state(self, state: Tensor, series: int, units: str) -> Tensor:
        if units == "model" or self._transform(series) not in _LOGGED:
            return state
        return state.exp() if units in ("level", "annual") else 100 * state.expm1()

    def to_state(self, values: Tensor, series: int, units: str) -> Tensor:
        if units == "model" or self._transform(series) not in _LOGGED:
            return values
        return values.log() if units in ("level", "annual") else (values / 100).log1p()

    def _log_levels(self, paths: Tensor, series: int) -> Tensor:
        transform, known = self._transform(series), self.levels[:, series]
        known = known.log() if transform in _LOGGED else known
        if transform in DIFFERENCED:
            name = list(self.transforms)[series]
            sums = _joined(known.new_zeros(self.start), paths / factor(transform, self.index, name))
            # The sums go on from the last level that has been released.
            last = max([self.start - 1, *known.isfinite().nonzero()[:, 0].tolist()])
            sums = sums.cumsum(-1)
            paths = (sums - sums[..., [last]] + known[last])[..., self.start :]
        joined = _joined(known[: self.start], paths)
        return joined.where(known.isnan(), known)

    def _transform(self, series: int) -> str:
        return list(self.transforms.values())[series]

    def _year(self, units: str) -> int:
        if (year := periods_a_year(self.index)) is None and units not in ("model", "level"):
            raise ValueError(f'the units "{units}" need monthly, quarterly or yearly dates')
        return year or 1

    def _whole_years(self) -> np.ndarray:
        """Which rows lie in a calendar year that has all its periods here."""
        year = self._year("annual")
        places, counts = np.unique(self.index.year, return_inverse=True, return_counts=True)[1:]
        return counts[places] == year


def _joined(past: Tensor, paths: Tensor) -> Tensor:
    return torch.cat([past.expand(*paths.shape[:-1], -1), paths], -1)
