"""Lining up the rows of the data and of the deterministic terms by their dates."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

from estimators._checks import Numbers, as_tensor
from estimators.bvar.calendar import every_period, hidden_jump, is_dated, rows_at


def with_every_period(
    data: Numbers, deterministic: Numbers | None
) -> tuple[Numbers, Numbers | None]:
    """Give absent months, quarters or years rows of NaN, so that no lag jumps over them."""
    if not isinstance(data, pd.DataFrame):
        return data, deterministic
    index = whole = data.index
    if is_dated(index):
        if not (index.is_monotonic_increasing and index.is_unique):
            raise ValueError("the dates must increase, each once; use data.sort_index()")
        whole = every_period(index)
        deterministic = by_dates(deterministic, whole, index)
    if (label := hidden_jump(whole)) is not None:
        advice = (
            "add the absent rows as NaN, or start there"
            if is_dated(index)
            else "give the data a PeriodIndex or a DatetimeIndex"
        )
        message = f"the dates jump at {label}, but the rows are taken as consecutive; {advice}"
        warnings.warn(message, stacklevel=3)
    if len(whole) == len(index):
        return data, deterministic
    first = _show(whole.difference(index)[0])
    if deterministic is not None and len(deterministic) == len(index):  # type: ignore[arg-type]
        deterministic = _carried(deterministic, index, whole, first)
    count = len(whole) - len(index)
    message = f"{count} periods from {first} on have no row, so their values are unknowns"
    warnings.warn(message, stacklevel=3)
    return data.reindex(whole), deterministic


def by_dates(terms: Any, *choices: pd.Index) -> Any:
    """The rows of dated terms at the first choice of dates that they cover. Others are kept."""
    if not (isinstance(terms, pd.DataFrame | pd.Series) and is_dated(terms.index)):
        return terms
    for dates in filter(is_dated, choices):
        if ((rows := rows_at(dates, terms.index)) >= 0).all():
            return terms.iloc[rows]
        if len(terms) == len(dates):
            warnings.warn(
                f"deterministic has no row for {_show(dates[rows.argmin()])}, so its dates are "
                "ignored and its rows are taken in order",
                stacklevel=4,
            )
            break
    return terms


def _carried(terms: Numbers, index: pd.Index, whole: pd.Index, first: str) -> Numbers:
    """The terms in the absent periods too, if they are the same on both sides of each gap."""
    named = isinstance(terms, pd.DataFrame)
    table = pd.DataFrame(terms if named else as_tensor("deterministic", terms).cpu().numpy())
    table = table.set_axis(index).reindex(whole)
    if not table.ffill().equals(table.bfill()):
        raise ValueError(f"the dates lack {first}; give deterministic a row for it too")
    return table.ffill() if named else table.ffill().to_numpy()


def _show(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")
