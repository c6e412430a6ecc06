"""From any shape to one row for each date, oldest first, and one column for each series."""

from __future__ import annotations

import numpy as np
import pandas as pd

from botorch_boop.tables.counting import may_be_ids
from botorch_boop.tables.dates import MONTHS, periods
from botorch_boop.tables.keys import (
    VALUE,
    doubts_of_halves,
    find_keys,
    joined,
    spelt_alike,
    with_labels_carried,
)
from botorch_boop.tables.names import show
from botorch_boop.tables.numbers import is_missing, mostly_numbers, rough_values
from botorch_boop.tables.options import Options


def arranged(
    body: pd.DataFrame,
    when: pd.DataFrame,
    name: str,
    options: Options,
    left_out: list[str],
    notes: list[str],
    aside: dict[str, str],
) -> tuple[pd.DataFrame, pd.Series, bool]:
    """The cells by date, each date's place in the file, and whether the file was in long form.

    Columns that only the long form shows to be no series are put in `aside`.
    """
    body = with_labels_carried(body.set_axis(pd.MultiIndex.from_frame(when)))
    places = pd.Series(when.index, body.index)
    values, keys = [k for k in body if VALUE.fullmatch(k)][:1], find_keys(body, options.orientation)
    series = spelt_alike(joined(body, keys), body.index)
    if long := bool(keys) or (bool(values) and not all(mostly_numbers(c) for _, c in body.items())):
        numeric = [k for k in body.columns.drop(keys) if mostly_numbers(body[k])]
        # What is the same throughout each series describes it, as a code for its units does.
        varying = [k for k in numeric if body[k].groupby(series).nunique().max() > 1]
        values = values or varying or numeric
        rest = [k for k in body if k not in values + keys and (keys or body[k].nunique() < 2)]
        left_out += rest
        body = body.drop(columns=rest)
    _refuse_repeats(places, name, series)
    if keys:
        if options.orientation is None:
            notes += doubts_of_halves(body, keys, values)
        ids = _ids(body[values], series)
        body = body[values].set_index(series, append=True).unstack(fill_value="")
        order = [(value, each) for each in series.unique() for value in values]
        names = [each if len(values) == 1 else f"{each} {value}" for value, each in order]
        aside |= {
            k: "random IDs, by their look"
            for k, (v, _) in zip(names, order, strict=True)
            if v in ids
        }
        body, places = body[order].set_axis(names, axis=1), pd.Series("", body.index)
    if when["grain"].nunique() > 1:
        months = body.index.get_level_values(1).map(lambda grain: MONTHS.get(grain, 0)).to_numpy()
        held = np.where(body.map(is_missing), np.inf, months[:, None])
        finest = (held == held.min(axis=0)) & (held < np.inf)
        _refuse_few(places, finest.any(axis=1), name)
        left_out += [f"{(~finest.any(axis=1)).sum()} rows of longer periods"]
        body = body.where(finest)[finest.any(axis=1)].groupby(level=0).first().fillna("")
        places = places[finest.any(axis=1)].groupby(level=0).first()
    index = periods(body.index.get_level_values(0)).rename(name)
    body, places = body.set_axis(index), places.set_axis(index)
    _refuse_repeats(places, name)
    if not (long or when.index.has_duplicates or options.date_columns) and _newest_first(places):
        notes.append("the newest row comes first, so the order is reversed")
    return body.sort_index(), places.sort_index(), bool(keys)


def _ids(values: pd.DataFrame, series: pd.Index) -> list[str]:
    """The columns whose numbers depend on neither the series nor the date, if others do."""
    ordered = values.set_index(series, append=True).sort_index(level=[2, 0])
    found = [k for k in ordered if may_be_ids(rough_values(ordered[k]).reset_index(drop=True))]
    return found if len(found) < values.shape[1] else []


def _refuse_few(places: pd.Series, kept: np.ndarray, name: str) -> None:
    """Many years with the last few quarters are a table of years."""
    grains = places.index.get_level_values(1)
    if kept.any() and not kept.all() and grains[~kept].value_counts().max() > kept.sum():
        raise ValueError(
            f"{name} has {kept.sum()} shorter periods among {(~kept).sum()} longer ones; choose "
            "with --header and --last-row, or with --date-format if the dates run across"
        )


def _refuse_repeats(places: pd.Series, name: str, series: pd.Index | None = None) -> None:
    seen: dict[object, str] = {}
    for i, (label, place) in enumerate(places.items()):
        if (key := (label, series is not None and series[i])) in seen:
            moment, grain = label if isinstance(label, tuple) else (label, "")
            date = pd.Period(moment, grain) if grain else moment
            raise ValueError(
                f"{name} has {show(date)} twice, in {seen[key]} and {place}; correct it, or pass "
                "--date-columns if the date has more parts, or --orientation long if a column "
                "names the series"
            )
        seen[key] = place


def _newest_first(places: pd.Series) -> bool:
    """Which way the dates run. They must all run that way."""
    rising = np.asarray(places.index[1:] > places.index[:-1])
    backward = 2 * rising.sum() < len(rising)
    for i in np.flatnonzero(rising == backward) + 1:
        raise ValueError(
            f"{places.index.name} has {show(places.index[i])} in {places.iloc[i]}, "
            f"after {show(places.index[i - 1])}; correct it, or pass --date-format if the dates "
            "are misread, or else --date-columns, which sorts the rows"
        )
    return bool(backward)
