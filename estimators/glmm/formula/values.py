"""What an expression can be, and R's rules for turning one kind into another.

A column is a Series of floats, of nullable truth values, of text or of categories. Anything else is
a Python scalar, a list, or a table of several columns.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

NUMERAL = re.compile(r"[-+$\s]*\.?\d[-+\d.,/:%eET\s]*")


class Coded(NamedTuple):
    """A factor, and the contrasts of formulaic that it is to have."""

    values: pd.Series
    contrasts: Any


def is_truth(x: Any) -> bool:
    return isinstance(x, bool) or str(getattr(x, "dtype", "")) in ("bool", "boolean")


def is_text(x: Any) -> bool:
    """Whether it is a string, or a column of labels."""
    is_column = isinstance(x, pd.Series)
    return isinstance(x, str) or (is_column and not pd.api.types.is_numeric_dtype(x))


def numbers(x: Any) -> Any:
    """A truth value counts as 0 or 1."""
    if is_text(x) or isinstance(x, Coded):
        raise ValueError(f"a factor is no number{stray(x)}; make a column of the numbers you mean")
    if isinstance(x, list):
        raise ValueError("a list of values cannot stand for a column; did you mean %in%?")
    return x.astype(float) if isinstance(x, pd.Series | pd.DataFrame) else np.float64(x)


def truths(x: Any) -> Any:
    """Any number but 0 is true, and a missing one stays so."""
    if not isinstance(x := numbers(x), pd.Series):
        return bool(x)
    return (x != 0).astype("boolean").mask(x.isna())


def compared(how: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    _require_comparable(left, right)
    _require_comparable(right, left)
    if is_text(left) or is_text(right):
        if how not in (operator.eq, operator.ne):
            raise ValueError("labels have no order here; use %in%, or a column of numbers")
        found = how(_as_text(left), _as_text(right))
    else:
        found = how(numbers(left), numbers(right))
    if not isinstance(found, pd.Series):
        return bool(found)
    return found.astype("boolean").mask(found & False | pd.isna(left) | pd.isna(right))


def is_among(x: pd.Series, values: Any) -> pd.Series:
    """As in R, a missing value is among none."""
    values = [values] if np.ndim(values) == 0 else list(values)
    for each in values:
        _require_comparable(x, each)
    convert = _as_text if is_text(x) or any(map(is_text, values)) else numbers
    return (convert(x).isin(list(map(convert, values))) & x.notna()).astype("boolean")


def levels_of(x: pd.Series) -> pd.Index:
    """Those that occur, in order."""
    return pd.Index(list(pd.factorize(x.dropna().infer_objects(), sort=True)[1]))


def in_rs_order(x: pd.Series) -> list[Any]:
    """The levels as R has them in most locales, where "no" comes before "Yes"."""
    levels = list(levels_of(x))
    if pd.api.types.infer_dtype(x) == "string":
        levels.sort(key=lambda level: (level.casefold(), level.swapcase()))
    return levels


def places_among(labels: list[str], seen: list[str]) -> list[int]:
    """Each label's place among those seen, or −1. A gap makes pandas write 308 as 308.0."""

    def plain(label: str) -> str:
        return ":".join(part.removesuffix(".0") for part in label.split(":"))

    exact = {label: i for i, label in enumerate(seen)}
    loose = {plain(label): i for label, i in exact.items()}
    return [exact[label] if label in exact else loose.get(plain(label), -1) for label in labels]


def _require_comparable(column: Any, other: Any) -> None:
    """Numbers, of which dates are some, never equal a word."""
    if isinstance(column, pd.Series) and not is_text(column) and isinstance(other, str):
        form = "TRUE|FALSE" if is_truth(column) else r"-?\d+(\.\d+)?"
        if not re.fullmatch(form, other):
            raise ValueError(
                f"numbers, dates and truth values cannot be compared with {other!r}; make a "
                "column of the comparison"
            )


def _as_text(x: Any) -> Any:
    if isinstance(x, pd.Series):
        return x.astype(object).map(_as_text)
    if isinstance(x, list):
        numbers(x)
    if isinstance(x, bool | np.bool_):
        return str(x).upper()
    return x if isinstance(x, str) else str(x).removesuffix(".0")


def stray(x: Any) -> str:
    labels = list(map(str, x.dropna().unique())) if isinstance(x, pd.Series) else []
    words = [each for each in labels if not NUMERAL.fullmatch(each)]
    return f", and this one holds {words[0]!r}" if 0 < len(words) < len(labels) / 2 else ""
