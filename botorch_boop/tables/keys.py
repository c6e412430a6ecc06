"""The columns that say which series a row belongs to, in a table with a row for each value."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from botorch_boop.tables.counting import FEWEST, Steps, what_it_counts
from botorch_boop.tables.names import fold, show
from botorch_boop.tables.numbers import carried, is_missing, mostly_numbers, rough_values

VALUE = re.compile(r"(obs(ervation)?[_ ]?)?values?|valeur|valor|värde|wert", re.I)
_REMARK = re.compile(r"status|flag|note|comment|source|quality|conf", re.I)
# Dates repeat by design, and not by a slip, if more than this share of them do.
_STACKED = 0.25
# A step this many times the usual one, just where a label changes, is a change of series.
_JUMP = 8.0


def find_keys(body: pd.DataFrame, orientation: str | None) -> list[str]:
    """The keys of a table whose index is (moment, grain). A wide table has none."""
    if orientation not in (None, "long") or not body.columns.is_unique:
        return []
    labels = body.drop(columns=[k for k in body if VALUE.fullmatch(k)][:1])
    words = labels[[k for k in labels if not mostly_numbers(labels[k])]]
    if body.index.duplicated().mean() > _STACKED or orientation == "long":
        keys = fewest_keys(words, [body.index])
        if len(set(zip(body.index, *(words[k] for k in keys), strict=True))) < len(body):
            keys = fewest_keys(labels, [body.index])
        if orientation == "long":
            return keys or [k for k in words if 1 < words[k].nunique() < len(body)][:1]
        for key in keys:
            _refuse_calendar(body, key, keys)
        return keys
    runs = [k for k in words if _comes_in_runs(body[k]) and not _REMARK.search(k)]
    return [key for key in runs[:1] if _parts_series(body, key)]


def with_labels_carried(body: pd.DataFrame) -> pd.DataFrame:
    """Where dates repeat, a label before the numbers may be given only in its first row."""
    if body.index.duplicated().mean() <= _STACKED:
        return body
    body = body.copy()
    for j, (_, cells) in enumerate(body.items()):
        if mostly_numbers(cells):
            break
        if cells.iloc[0] != "" and (cells == "").mean() > 0.5:
            body.iloc[:, j] = carried(cells)
    return body


def refuse_stacked(body: pd.DataFrame) -> None:
    """Without dates, series that stand one below another cannot be put side by side."""
    rows = pd.MultiIndex.from_product([range(len(body)), [""]])
    for key in find_keys(body.set_axis(rows), None):
        raise ValueError(
            f"{key} seems to name several series, but no dates were found; pass --date-columns, or "
            "--orientation down if the rows are one series"
        )


def fewest_keys(labels: pd.DataFrame, known: list[pd.Index]) -> list[str]:
    """The fewest columns that, with what is `known`, tell the rows apart. Left ones come first."""
    keys: list[str] = []
    choices = [k for k in labels if not known or 3 * labels[k].nunique() <= len(labels)]

    def distinct(*more: str) -> int:
        columns = [*known, *(labels[k].tolist() for k in [*keys, *more])]
        return len(set(zip(*columns, strict=True)))

    while choices and distinct(best := max(choices, key=distinct)) > distinct():
        keys.append(best)
    return [k for k in labels if k in keys]


def joined(labels: pd.DataFrame, keys: list[str]) -> pd.Index:
    """Each row's series."""
    return pd.Index([" ".join(map(show, row)).strip() for row in labels[keys].to_numpy()])


def spelt_alike(series: pd.Index, dates: pd.Index) -> pd.Index:
    """Names that differ only in case or by a full stop are one, unless they share a date."""
    usual: dict[str, str] = {}
    spelling = {k: usual.setdefault(fold(k).rstrip("."), k) for k in series.value_counts().index}
    alike = series.map(spelling)
    return series if len(set(zip(alike, dates, strict=True))) < len(alike) else alike


def doubts_of_halves(body: pd.DataFrame, keys: list[str], values: list[str]) -> list[str]:
    """Notes on two labels a year. No shape tells two series from the halves of a noisy one."""
    notes = []
    yearly = (body.index.get_level_values(1) == "Y").all()
    for key in (k for k in keys if yearly and body[k].nunique() == 2):
        rows = _first_series(body, key, keys)
        apart = all(_steps(rows, key, column).stand_apart for column in values)
        first, second = map(show, body[key].unique())
        notes.append(
            f"{'' if apart else 'boop: warning: '}{first} and {second} in {key} are read as "
            "different yearly series; if they are half-years, list them in order with --months"
        )
    return notes


def _refuse_calendar(body: pd.DataFrame, name: str, keys: list[str]) -> None:
    """Numbers from 1, or twelve labels in each year, may well be parts of the date."""
    key, dates = body[name], body.index
    labels, yearly = key.map(show), (dates.get_level_values(1) == "Y").all()
    count = labels.nunique()
    figures = labels.drop_duplicates().str.extract(r"^\D*(\d{1,2})\D*$")[0].astype(float)
    counts = sorted(figures) in (list(range(count)), list(range(1, count + 1)))
    # Months change faster than years do. A flag on one of them makes a thirteenth label.
    changes = [(each[1:] != each[:-1]).sum() for each in (labels.to_numpy(), dates.to_numpy())]
    monthly = count in (12, 13) and changes[0] > 3 * changes[1]
    within = count == 12 and labels.groupby(dates).nunique().max() == 3  # Months, in quarters.
    if (
        within
        or (counts and mostly_numbers(key))
        or (
            yearly
            and (monthly or (count in (2, 4, 12) and (counts or _may_be_one(body, name, keys))))
        )
    ):
        raise ValueError(
            f"{key.name} counts as a calendar does, so it may be part of the date; if so pass "
            f"--date-columns with the year's column and {key.name}, or --months; or else "
            "--orientation long"
        )


def _may_be_one(body: pd.DataFrame, name: str, keys: list[str]) -> bool:
    """Whether the values under a key's labels might be one series, whose years they divide."""
    rows = _first_series(body, name, keys)
    for column in (k for k in rows if k not in keys and mostly_numbers(rows[k])):
        if rows[column].nunique() > rows[name].nunique() and not what_it_counts(rows[column]):
            steps = _steps(rows, name, column)
            return steps.run_on or (rows[name].nunique() > 2 and steps.along < 1.5 * steps.down)
    return False


def _first_series(body: pd.DataFrame, name: str, keys: list[str]) -> pd.DataFrame:
    """The rows that agree with the first in every key but `name`."""
    others = joined(body, [k for k in keys if k != name])
    return body[others == others[0]]


def _steps(rows: pd.DataFrame, key: str, column: str) -> Steps:
    """A column's steps, with the years down and the key's labels across."""
    values = rough_values(rows[column]).groupby([rows.index.get_level_values(0), rows[key]])
    return Steps.of(values.first().unstack().reindex(columns=rows[key].unique()).to_numpy())


def _comes_in_runs(labels: pd.Series) -> bool:
    """Whether each of a few labels covers its own unbroken stretch of the dates."""
    counts, ranks = labels.value_counts(), labels.index.get_level_values(0).factorize(sort=True)[0]
    if len(counts) < 2 or labels.map(is_missing).any() or counts.median() < FEWEST / 2:
        return False
    spans = pd.Series(ranks).groupby(labels.to_numpy()).agg(["min", "max", "nunique"])
    return bool((spans["max"] - spans["min"] + 1 == spans["nunique"]).all())


def _parts_series(body: pd.DataFrame, key: str) -> bool:
    """Whether a label that comes in runs names series, or only remarks on one, as a regime does."""
    values = [k for k in body if mostly_numbers(body[k]) and what_it_counts(body[k]) != "constant"]
    leads = len(values) == 1 and body.columns.get_loc(key) < body.columns.get_loc(values[0])
    if body.index.has_duplicates:
        return True
    ordered = body.sort_index()
    changes = ordered[key].ne(ordered[key].shift()).to_numpy()[1:]
    steps = [np.abs(np.diff(rough_values(ordered[name]).to_numpy())) for name in values]
    jumps = any((s[changes] > _JUMP * np.median(s[s > 0])).any() for s in steps if (s > 0).any())
    if leads and (jumps or VALUE.fullmatch(values[0])):
        return True
    if (
        leads
        or jumps
        or (len(values) == 1 and body[key].value_counts(normalize=True).max() < 1 - _STACKED)
    ):
        raise ValueError(
            f"{key} changes from {show(ordered[key].iloc[0])} to {show(ordered[key].iloc[-1])}, so "
            "the rows may belong to different series; pass --orientation long if they do, and "
            "--orientation down if not"
        )
    return False
