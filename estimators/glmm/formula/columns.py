"""The columns of a formula without bars, made in the same way for the data and for new rows."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from estimators.glmm.formula.text import variables
from estimators.glmm.inputs import redundant_columns


class Columns:
    """It learns each factor's levels, and the state of transforms such as `scale`.

    As in R, text and truth values are factors, and arithmetic is in floating point.
    """

    def __init__(self, text: str, data: pd.DataFrame) -> None:
        self._text, self._dropped = text, list[str]()
        self._levels = {name: _levels(name, data[name], text) for name in variables(text)}
        if "Intercept" in self._levels:
            raise ValueError("a column cannot be named Intercept; rename it")
        whole = _matrix(text, self._typed(data))
        self._spec = whole.model_spec
        alone = _matrix(self._spec, self._typed(data[:2]))
        self._by_row = np.allclose(alone, whole[:2], equal_nan=True)

    def __call__(self, data: pd.DataFrame, again: bool = False) -> tuple[bool, pd.DataFrame]:
        """Whether there is an intercept, and the other columns. Rows are new, unless `again`."""
        if not (again or self._by_row):
            raise ValueError(
                f"{self._text} depends on all the rows, so new ones would get other values; use "
                "center() or scale(), or compute the column beforehand"
            )
        table = pd.DataFrame(_matrix(self._spec, self._typed(data))).set_axis(data.index)
        others = table.drop(columns=["Intercept", *self._dropped], errors="ignore")
        return "Intercept" in table, others.astype(float)

    def drop_redundant(self, data: pd.DataFrame) -> list[str]:
        intercept, table = self(data, again=True)
        columns = np.column_stack([np.ones((len(table), int(intercept))), table.to_numpy()])
        if np.isfinite(columns).all():  # Otherwise the model names the row.
            self._dropped = [table.columns[j - intercept] for j in redundant_columns(columns)]
        return self._dropped

    def _typed(self, data: pd.DataFrame) -> pd.DataFrame:
        typed = {}
        for name, levels in self._levels.items():
            if levels is None:
                typed[name] = data[name].to_numpy(float)
                continue
            known = {_label(level): level for level in levels}
            labels = [_label(each) for each in data[name]]
            if unseen := set(labels) - set(known):
                raise ValueError(f"{name} has levels that the model has not seen: {min(unseen)}")
            values = [known[label] for label in labels]
            is_number = pd.api.types.is_numeric_dtype(levels) and _is_converted(name, self._text)
            typed[name] = values if is_number else pd.Categorical(values, levels)
        return pd.DataFrame(typed, pd.RangeIndex(len(data)))


def require_columns(data: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if (count := list(data.columns).count(name)) != 1:
            have = ", ".join(map(str, data.columns))
            raise ValueError(
                f"the data have {count or 'no'} column{'s' * (count > 1)} {name}; they have {have}"
            )


def _levels(name: str, values: pd.Series, text: str) -> pd.Index | None:
    """A factor's levels, or None for numbers."""
    converted = _is_converted(name, text)
    if values.dtype.kind in "mM" and not converted:
        raise ValueError(f"{name} holds dates or times; make them numbers or a factor")
    values = values.infer_objects()
    if pd.api.types.is_bool_dtype(values) and not converted:
        if re.search(rf"[\w.]\([^()]*(?<![\w.]){re.escape(name)}(?![\w.])", text):
            return None
    elif pd.api.types.is_numeric_dtype(values) and not converted:
        return None
    return pd.Index(list(pd.factorize(values, sort=True)[1]))


def _is_converted(name: str, text: str) -> bool:
    return re.search(rf"\b(C|factor)\(`?{re.escape(name)}`?\s*[,)]", text) is not None


def _label(value: object) -> str:
    return str(value).removesuffix(".0")


def _matrix(spec: Any, data: pd.DataFrame) -> Any:
    import formulaic
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.transforms import C

    functions = {"factor": C, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
    functions |= {"sin": np.sin, "cos": np.cos}
    table = data.assign(_row=0)  # formulaic needs a column to count the rows by.
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return formulaic.model_matrix(spec, table, context=functions, na_action="ignore")
    except DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise ValueError(
            f"a factor has levels that the model has not seen: {levels[0] if levels else warning}"
        ) from None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"the formula cannot be read: {error}") from error
