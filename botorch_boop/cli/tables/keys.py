"""The columns that say which series a row belongs to, in a table with a row for each value."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from botorch_boop.cli.names import show
from botorch_boop.cli.tables.counting import FEWEST, what_it_counts
from botorch_boop.cli.tables.numbers import is_missing, mostly_numbers, rough_values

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
        if pd.MultiIndex.from_arrays(
            [body.index, *(words[k].tolist() for k in keys)]
        ).has_duplicates:
            keys = fewest_keys(labels, [body.index])
        if orientation == "long":
            return keys or [k for k in words if 1 < words[k].nunique() < len(body)][:1]
        for key in keys:
            _refuse_calendar(body[key], body.index)
        return keys
    runs = [k for k in words if _comes_in_runs(body[k]) and not _REMARK.search(k)]
    return [key for key in runs[:1] if _parts_series(body, key)]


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


def _refuse_calendar(key: pd.Series, dates: pd.Index) -> None:
    """Numbers from 1, or twelve labels in each year, may well be parts of the date."""
    labels, yearly = key.map(show), (dates.get_level_values(1) == "Y").all()
    count = labels.nunique()
    figures = labels.drop_duplicates().str.extract(r"^\D*(\d{1,2})\D*$")[0].astype(float)
    counts = sorted(figures) in (list(range(count)), list(range(1, count + 1)))
    # Months change faster than years do. A flag on one of them makes a thirteenth label.
    changes = [(each[1:] != each[:-1]).sum() for each in (labels.to_numpy(), dates.to_numpy())]
    monthly = count in (12, 13) and changes[0] > 3 * changes[1]
    if (counts and mostly_numbers(key)) or (
        yearly and (monthly or (counts and count in (2, 4, 12)))
    ):
        raise ValueError(
            f"{key.name} counts as a calendar does, so it may be part of the date; if so pass "
            f"--date-columns with the year's column and {key.name}, or else --orientation long"
        )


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
