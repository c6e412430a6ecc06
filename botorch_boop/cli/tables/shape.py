"""From any shape to one row for each date, oldest first, and one column for each series."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from botorch_boop.cli.names import show
from botorch_boop.cli.tables.clock import as_dates, under_years
from botorch_boop.cli.tables.dates import MONTHS, is_date, periods
from botorch_boop.cli.tables.numbers import is_missing, is_number, mostly_numbers

_VALUE = re.compile(r"(obs(ervation)?[_ ]?)?values?|valeur|valor|värde|wert", re.I)


def turned(grid: pd.DataFrame, left_out: list[str]) -> pd.DataFrame | None:
    """If the dates run across a row, the grid with them running down its first column."""
    grid = grid.where(grid.notna(), "")
    down = max(len(set(filter(is_date, set(c.iloc[:300])))) for _, c in grid.iloc[:, :30].items())
    for i, (_, row) in enumerate(grid.iloc[:30].iterrows()):
        if (
            i + 1 < len(grid)
            and (both := under_years(row, grid.iloc[i + 1])).map(is_date).sum() > 3
        ):
            row = both
        dated = row.map(is_date)
        if not dated.any() and (numbers := row.map(is_number)).sum() > 4:
            dated = numbers & (as_dates(row[numbers]) is not None)
        if row[dated].nunique() > max(down, 3):
            rows = grid.iloc[i + 1 :]
            rows = rows[rows.loc[:, dated].map(is_number).any(axis=1)]
            labels = rows.loc[:, ~dated].map(show)
            words = labels[[k for k in labels if not mostly_numbers(labels[k])]]
            names = _joined(labels, _keys(words, []) or _keys(labels, []) or list(words)[:1])
            names = names.where(names != "", rows.index)
            left_out += list(grid.index.drop([grid.index[i], *rows.index]))
            cells = np.column_stack([row[dated], rows.loc[:, dated].T])
            places = ["the names", *(f"column {j + 1}" for j in row.index[dated])]
            return pd.DataFrame([["date", *names], *cells], places, dtype=object)
    return None


def unfolded(body: pd.DataFrame) -> pd.DataFrame:
    """A row for each year and a column for each quarter or month, as one series."""
    parts = [k for k in body.columns[1:] if is_date(f"2000 {k}")]
    if len(parts) not in (4, 12) or not body.iloc[:, 0].map(show).str.fullmatch(r"\d{4}").all():
        return body
    dates = [f"{show(year)} {part}" for year in body.iloc[:, 0] for part in parts]
    cells = {"date": dates, "value": body[parts].to_numpy().ravel()}
    return pd.DataFrame(cells, body.index.repeat(len(parts)), dtype=object)


def arranged(
    body: pd.DataFrame, when: pd.DataFrame, name: str, left_out: list[str], notes: list[str]
) -> tuple[pd.DataFrame, pd.Series, bool]:
    """The cells by date, each date's place in the file, and whether the file was in long form."""
    body = body.set_axis(pd.MultiIndex.from_frame(when))
    places = pd.Series(when.index, body.index)
    values = [k for k in body if _VALUE.fullmatch(k)][:1]
    stacked = body.columns.is_unique and when.duplicated().mean() > 0.25
    keys = _keys(body.drop(columns=values), [body.index]) if stacked else []
    if long := bool(keys) or (bool(values) and not all(mostly_numbers(c) for _, c in body.items())):
        values = values or [k for k in body.columns.drop(keys) if mostly_numbers(body[k])]
        rest = [k for k in body if k not in values + keys and (keys or body[k].nunique() < 2)]
        left_out += rest
        body = body.drop(columns=rest)
    series = _joined(body, keys)
    _refuse_repeats(places, name, series)
    if keys:
        body = body[values].set_index(series, append=True).unstack(fill_value="")
        order = [(value, each) for each in series.unique() for value in values]
        names = [each if len(values) == 1 else f"{each} {value}" for value, each in order]
        body, places = body[order].set_axis(names, axis=1), pd.Series("", body.index)
    if when["grain"].nunique() > 1:
        months = body.index.get_level_values(1).map(lambda grain: MONTHS.get(grain, 0)).to_numpy()
        held = np.where(body.map(is_missing), np.inf, months[:, None])
        finest = (held == held.min(axis=0)) & (held < np.inf)
        left_out += [f"{(~finest.any(axis=1)).sum()} rows of longer periods"]
        body = body.where(finest)[finest.any(axis=1)].groupby(level=0).first().fillna("")
        places = places[finest.any(axis=1)].groupby(level=0).first()
    index = periods(body.index.get_level_values(0)).rename(name)
    body, places = body.set_axis(index), places.set_axis(index)
    _refuse_repeats(places, name)
    if not (long or when.index.has_duplicates) and _newest_first(places):
        notes.append("the newest row comes first, so the order is reversed")
    return body.sort_index(), places.sort_index(), bool(keys)


def _keys(labels: pd.DataFrame, known: list[pd.Index]) -> list[str]:
    """The fewest columns that, with what is `known`, tell the rows apart. Left ones come first."""
    keys: list[str] = []
    choices = [k for k in labels if not known or 3 * labels[k].nunique() <= len(labels)]

    def distinct(*more: str) -> int:
        columns = [*known, *(labels[k].tolist() for k in [*keys, *more])]
        return len(set(zip(*columns, strict=True)))

    while choices and distinct(best := max(choices, key=distinct)) > distinct():
        keys.append(best)
    return [k for k in labels if k in keys]


def _joined(labels: pd.DataFrame, keys: list[str]) -> pd.Index:
    return pd.Index([" ".join(map(show, row)).strip() for row in labels[keys].to_numpy()])


def _refuse_repeats(places: pd.Series, name: str, series: pd.Index | None = None) -> None:
    seen: dict[object, str] = {}
    for i, (label, place) in enumerate(places.items()):
        if (key := (label, series is not None and series[i])) in seen:
            moment, grain = label if isinstance(label, tuple) else (label, "")
            date = pd.Period(moment, grain) if grain else moment
            raise ValueError(f"{name} has {show(date)} twice, in {seen[key]} and {place}")
        seen[key] = place


def _newest_first(places: pd.Series) -> bool:
    """Which way the dates run. They must all run that way."""
    rising = np.asarray(places.index[1:] > places.index[:-1])
    backward = 2 * rising.sum() < len(rising)
    for i in np.flatnonzero(rising == backward) + 1:
        raise ValueError(
            f"{places.index.name} has {show(places.index[i])} in {places.iloc[i]}, "
            f"after {show(places.index[i - 1])}; sort the rows"
        )
    return bool(backward)
