"""How a formula reads one column of the data: as numbers, as dates or as a factor."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from estimators.glmm.formula.text import quoted

_DATES = ("date", "datetime", "datetime64", "period")
_DURATIONS = ("timedelta", "timedelta64")
NUMBERS = ("decimal", "floating", "integer", "mixed-integer-float")
# Text with more labels than this, of which most look like numbers or dates, gets a note.
_MANY_LABELS = 8
_NUMERAL = re.compile(r"[-+$\s]*\d[-+\d.,/:%eET\s]*")


class Variable:
    """A column as it occurs in some `text`. As in R, text and truth values are factors.

    Attributes:
        note: What the user may not expect of this reading, if anything.
    """

    def __init__(self, name: str, values: pd.Series, text: str) -> None:
        self._name, self._kind = name, pd.api.types.infer_dtype(values)
        self._levels: pd.Index | None = None
        self.note: str | None = None
        word = quoted(name)
        self._converted = bool(re.search(rf"\b(C|factor)\(\s*{word}\s*[,)]", text))
        is_computed_with = re.search(rf"[\w.]\([^()]*{word}", text)
        if self._converted:
            self._levels = _levels(values)
        elif self._kind in _DATES:
            self.note = f"{name} is counted in days since 1970"
        elif self._kind in _DURATIONS:
            self.note = f"{name} is counted in days"
        elif not (self._kind in NUMBERS or (self._kind == "boolean" and is_computed_with)):
            self._levels = _levels(values)
            if self._kind != "categorical" and _are_numerals(self._levels):
                self.note = (
                    f"{name} holds text, so it is a factor with {len(self._levels)} levels; make "
                    f"it numbers or dates, or write factor({name})"
                )
        if self._levels is not None and len(self._levels) == 1:
            self.note = f"{name} has only one level, {self._levels[0]}, so it has no effect"

    def __call__(self, values: pd.Series) -> Any:
        """The values of old rows or new ones, in the one type that the formula has learnt."""
        if (levels := self._levels) is None:
            return self._numbers(values)
        places = places_among(list(map(str, values)), list(map(str, levels)))
        if -1 in places:
            unseen = values.iloc[places.index(-1)]
            raise ValueError(f"{self._name} has levels that the model has not seen: {unseen}")
        if self._converted and pd.api.types.is_numeric_dtype(levels):
            return levels[places]  # It may be a number elsewhere in the formula.
        return pd.Categorical.from_codes(places, levels)

    def _numbers(self, values: pd.Series) -> Any:
        kind = pd.api.types.infer_dtype(values)
        if self._kind in _DATES and kind in (*_DATES, "string"):
            dates = pd.PeriodIndex(values).to_timestamp() if kind == "period" else values
            values = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")
        elif self._kind in _DURATIONS and kind in _DURATIONS:
            values = pd.to_timedelta(values)
        elif {self._kind, kind} & {*_DATES, *_DURATIONS}:
            raise ValueError(f"{self._name} must hold {self._kind} values, as the model's did")
        else:
            return values.to_numpy(float)
        return (values / pd.Timedelta(days=1)).to_numpy(float)


def places_among(labels: list[str], seen: list[str]) -> list[int]:
    """Each label's place among those seen, or −1. A gap makes pandas write 308 as 308.0."""

    def plain(label: str) -> str:
        return ":".join(part.removesuffix(".0") for part in label.split(":"))

    exact = {label: i for i, label in enumerate(seen)}
    loose = {plain(label): i for label, i in exact.items()}
    return [exact[label] if label in exact else loose.get(plain(label), -1) for label in labels]


def _levels(values: pd.Series) -> pd.Index:
    return pd.Index(list(pd.factorize(values.infer_objects(), sort=True)[1]))


def _are_numerals(levels: pd.Index) -> bool:
    numerals = sum(_NUMERAL.fullmatch(str(level)) is not None for level in levels)
    return numerals > max(_MANY_LABELS, len(levels) / 2)
