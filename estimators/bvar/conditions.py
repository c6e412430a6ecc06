"""Reading the conditions of a forecast: on which series, in which units, and at which dates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import as_tensor
from estimators.bvar.calendar import place
from estimators.bvar.units import TOTAL, YEARLY, Timeline

# A key is a series' name, or that and its units.
Conditions: TypeAlias = Mapping[Any, Any]


class Target(NamedTuple):
    """The `values` that `Timeline.state` must have at some `places`."""

    series: int
    units: str
    places: Tensor
    values: Tensor


def known_changes(timeline: Timeline) -> list[Target]:
    """The changes across a missing level: the simulated rows lack them, but their sum is known."""
    targets = []
    for series, column in enumerate(timeline.data.T):
        totals = timeline.known_totals(series)
        ends = (totals.isfinite() & column.isnan()).nonzero()[:, 0]
        ends = ends[ends >= timeline.start]
        targets += [Target(series, TOTAL, ends, totals[ends])] if len(ends) else []
    return targets


def read_conditions(
    conditions: Conditions | None, timeline: Timeline, horizon: int
) -> list[Target]:
    names, targets = list(timeline.transforms), []
    for key, given in ({} if conditions is None else conditions).items():
        name, units = key if isinstance(key, tuple) and len(key) == 2 else (key, "model")
        if name not in names:
            raise ValueError(
                f"there is a condition on {name}, which is not among {', '.join(names)}"
            )
        series, labels = names.index(name), timeline.labels(units)
        first = first_place(timeline, units, horizon)
        places, values = _placed(name, given, labels, first, horizon)
        places, values = places[~values.isnan()], values[~values.isnan()].to(timeline.data)
        state = timeline.to_state(values, series, units)
        if not state.isfinite().all():
            raise ValueError(f"the path of {name} has a value that no positive level gives")
        known = timeline.view(timeline.data[timeline.start :, series], series, units).isfinite()
        for each in places[known.cpu()[places]].tolist():
            raise ValueError(f"{name} is known already in {labels[each]}, so it takes no condition")
        blank = timeline.state(torch.zeros_like(timeline.data[timeline.start :, 0]), series, units)
        for each in places[blank.isnan().cpu()[places]].tolist():
            raise ValueError(
                f"the condition on {name} in {labels[each]} needs data that are missing"
            )
        targets += [Target(series, units, places, state)] if len(places) else []
    return targets


def first_place(timeline: Timeline, units: str, horizon: int) -> int:
    """The place of the period after the data's last row, or of its year."""
    row = len(timeline.index) - horizon
    return (
        int((timeline.labels(units) < timeline.index[row].year).sum()) if units in YEARLY else row
    )


def _placed(
    name: str, given: Any, labels: pd.Index, first: int, horizon: int
) -> tuple[Tensor, Tensor]:
    """A plain list starts at `first`. A dict, or a Series with dates, goes by its labels."""
    counted = isinstance(given, pd.Series) and given.index.equals(pd.RangeIndex(len(given)))
    dated = dict(given.items()) if isinstance(given, Mapping | pd.Series) and not counted else None
    values = as_tensor(f"the path of {name}", given if dated is None else list(dated.values()))
    values = torch.atleast_1d(values).cpu()
    if (
        values.ndim != 1
        or values.isinf().any()
        or (dated is None and first + len(values) > len(labels))
    ):
        raise ValueError(
            f"the path of {name} must be finite numbers, within the horizon of {horizon}"
        )
    if dated is None:
        return torch.arange(first, first + len(values)), values
    places = []
    for label, value in zip(dated, values, strict=True):
        if (found := place(label, labels)) is None and not value.isnan():
            raise ValueError(
                f"the path of {name} has the date {label}, which is not one period of a forecast "
                f"that ends in {labels[-1]}"
            )
        places.append(found or 0)
    return torch.tensor(places, dtype=torch.long), values
