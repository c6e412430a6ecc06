"""The columns of a formula without bars, made in the same way for the data and for new rows."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from estimators.glmm.formula.functions import functions
from estimators.glmm.formula.text import variables
from estimators.glmm.formula.variable import Variable
from estimators.glmm.inputs import redundant_columns

# Two values of a column are the same if they differ by less than this share of its largest.
_ROUNDING = 1e-12


class Columns:
    """It learns each factor's levels, and the state of transforms such as `scale`.

    Attributes:
        notes: What the user may not expect of the way in which a variable is read.
    """

    def __init__(self, text: str, data: pd.DataFrame) -> None:
        self._text, self._dropped = text, list[str]()
        self._variables = {name: Variable(name, data[name], text) for name in variables(text)}
        self.notes = [each.note for each in self._variables.values() if each.note]
        for name in self._variables:
            if name.lower() == "intercept":
                raise ValueError(f"a column cannot be named {name}; rename it")
        self._training = self._typed(data)
        self._spec = _matrix(text, self._training).model_spec

    def __call__(self, data: pd.DataFrame, again: bool = False) -> tuple[bool, pd.DataFrame]:
        """Whether there is an intercept, and the other columns. Rows are new, unless `again`."""
        typed = self._typed(data)
        table = pd.DataFrame(_matrix(self._spec, typed)).set_axis(data.index)
        if not again and "(" in self._text:
            self._require_row_by_row(typed, table.to_numpy(float))
        others = table.drop(columns=["Intercept", *self._dropped], errors="ignore")
        return "Intercept" in table, others.astype(float)

    def drop_redundant(self, data: pd.DataFrame) -> list[str]:
        intercept, table = self(data, again=True)
        columns = np.column_stack([np.ones((len(table), int(intercept))), table.to_numpy()])
        if np.isfinite(columns).all():  # Otherwise the model names the row.
            self._dropped = [table.columns[j - intercept] for j in redundant_columns(columns)]
        return self._dropped

    def _typed(self, data: pd.DataFrame) -> pd.DataFrame:
        typed = {name: variable(data[name]) for name, variable in self._variables.items()}
        return pd.DataFrame(typed, pd.RangeIndex(len(data)))

    def _require_row_by_row(self, new: pd.DataFrame, values: np.ndarray) -> None:
        """Old rows and new must get the same values together as they do apart."""
        apart = np.vstack([_matrix(self._spec, self._training).to_numpy(float), values])
        both = pd.concat([self._training, new], ignore_index=True)
        gaps = abs(_matrix(self._spec, both).to_numpy(float) - apart)
        if (gaps > _ROUNDING * np.nanmax(abs(apart), axis=0)).any():
            raise ValueError(
                f"{self._text} depends on all the rows, so new ones would get other values; use "
                "mean(), min(), scale() and the like, which remember the model's rows"
            )


def require_columns(data: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if (count := list(data.columns).count(name)) != 1:
            have = ", ".join(map(str, data.columns))
            raise ValueError(
                f"the data have {count or 'no'} column{'s' * (count > 1)} {name}; they have {have}"
            )


def _matrix(spec: Any, data: pd.DataFrame) -> Any:
    import formulaic
    from formulaic.errors import DataMismatchWarning, FormulaicError

    table = data.assign(_row=0)  # formulaic needs a column to count the rows by.
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return formulaic.model_matrix(spec, table, context=functions(), na_action="ignore")
    except DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise ValueError(
            f"a factor has levels that the model has not seen: {levels[0] if levels else warning}"
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"the formula cannot be read: {error}") from error
