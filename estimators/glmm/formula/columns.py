"""The columns of some terms, made in the same way for the data and for new rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estimators.glmm.formula.factor import Factor
from estimators.glmm.formula.terms import Terms
from estimators.glmm.formula.values import Coded, is_text, is_truth
from estimators.glmm.formula.variable import Variable
from estimators.glmm.inputs import redundant_columns

Frame = Mapping[str, Any]
"""The values of a formula's variables in some rows, by their labels."""


class Columns:
    """formulaic sees each variable only as a ready value, under a stand-in name.

    Attributes:
        factors: The variables that are such, by their labels.
    """

    def __init__(self, terms: Terms, variables: Mapping[str, Variable], frame: Frame) -> None:
        self._names = list(dict.fromkeys(name for term in terms.terms for name in term))
        for name in self._names:
            if name.lower() == "intercept":
                raise ValueError(f"a column cannot be named {name}; rename it")
        self.factors = {
            name: Factor(variables[name], found)
            for name in self._names
            if isinstance(found := frame[name], Coded) or is_text(found) or is_truth(found)
        }
        _require_margins(terms, set(self.factors))
        parts = (":".join(f"_v{self._names.index(name)}_" for name in t) for t in terms.terms)
        self._text = " + ".join([str(int(terms.intercept)), *parts])
        self._dropped: list[str] = []

    def __call__(self, frame: Frame, index: pd.Index) -> tuple[bool, pd.DataFrame]:
        """Whether there is an intercept, and the other columns."""
        import formulaic

        ready = {f"_v{k}_": self._ready(name, frame[name]) for k, name in enumerate(self._names)}
        rows = pd.DataFrame({"row": np.arange(len(index))})
        try:
            matrix = formulaic.model_matrix(self._text, rows, context=ready, na_action="ignore")
        except (formulaic.errors.FormulaicError, TypeError) as error:
            raise ValueError(f"the formula cannot be read: {self._named(str(error))}") from error
        table = pd.DataFrame(matrix).set_axis(index).rename(columns=self._named)
        others = table.drop(columns=["Intercept", *self._dropped], errors="ignore")
        return "Intercept" in table, others.astype(float)

    def drop_redundant(self, frame: Frame, index: pd.Index) -> list[str]:
        intercept, table = self(frame, index)
        columns = np.column_stack([np.ones((len(table), int(intercept))), table.to_numpy()])
        if np.isfinite(columns).all():  # Otherwise the model names the row.
            self._dropped = [table.columns[j - intercept] for j in redundant_columns(columns)]
        return self._dropped

    def _ready(self, name: str, found: Any) -> Any:
        if name in self.factors:
            return self.factors[name](found)
        if isinstance(found, pd.DataFrame):
            return {key: column.to_numpy(float) for key, column in found.items()}
        return found.to_numpy(float)

    def _named(self, text: str) -> str:
        return re.sub(r"(?<!\w)_v(\d+)_(?!\w)", lambda match: self._names[int(match[1])], text)


def _require_margins(terms: Terms, factors: set[str]) -> None:
    """R takes a term to span its parts even if it has a further number, and then fits less."""
    sets = list(map(set, terms.terms))
    for k, term in enumerate(terms.terms):
        for factor in factors.intersection(term) if len(term) > 1 else ():
            margin = [name for name in term if name != factor]
            extras = [earlier.difference(margin) for earlier in sets[:k] if earlier >= set(margin)]
            if extras and not any(extra <= factors for extra in extras):
                raise ValueError(
                    f"R would leave the first level of {factor} out of {':'.join(term)}, with "
                    f"nothing in its place; add the term {':'.join(margin)}"
                )
