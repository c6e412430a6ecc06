"""From a whole formula and a table to the arguments of a model."""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from estimators._checks import row_name
from estimators.glmm.effects import Effect
from estimators.glmm.formula.columns import Columns, Frame
from estimators.glmm.formula.outcome import Outcome, as_numbers
from estimators.glmm.formula.syntax import Known, columns_in, not_keyword, parse
from estimators.glmm.formula.terms import Terms
from estimators.glmm.formula.values import Coded
from estimators.glmm.formula.variable import Variable

# These say only how a response is drawn, so new rows may lack them.
_OPTIONAL = "trials", "weights"


class Formula:
    """A formula, with the levels and transforms that it learnt from the data.

    As in R, each variable is computed on all rows. Those in which any is missing are then dropped.

    Args:
        columns: Further arguments of the model, such as `trials`, each as a column's name.

    Attributes:
        training: The model's arguments, from the complete rows of the data.
        notes: What was left out, or read in a way that the user may not expect.
        remarks: Where R would code the same model otherwise.
        success: The label that counts as a success, if the response has labels.
    """

    def __init__(
        self, text: str, data: pd.DataFrame, family: str, columns: Mapping[str, str]
    ) -> None:
        data = pd.DataFrame(data).rename(columns=not_keyword)
        self.text, self._extras = text, {k: not_keyword(v) for k, v in columns.items()}
        left, right = parse(text, data.columns)
        self._outcome, self._terms = Outcome(left, family, "trials" in columns), Terms(right)
        sides = [self._terms, *(bar.effects for bar in self._terms.bars)]
        self._predictors = {name: node for side in sides for name, node in side.variables.items()}
        self._predictors |= {name: node for name, (node, _) in self._terms.offsets.items()}
        nodes = self._outcome.parts | self._predictors
        self._variables = {name: Variable(node) for name, node in nodes.items()}
        self._groups = [name for bar in self._terms.bars for name in bar.groups]
        self.notes: list[str] = []

        used = [*columns_in(*nodes.values()), *self._groups, *self._extras.values()]
        _require_columns(data, used)
        self._data = data[list(dict.fromkeys(used))].copy()
        frame, data = self._complete_rows(self._data)
        self._fixed, *self._random = read = [Columns(k, self._variables, frame) for k in sides]
        factors = [each for part in read for each in part.factors.values()]
        self.notes += sorted({note for each in self._variables.values() for note in each.notes})
        self.notes += dict.fromkeys(note for each in factors for note in each.notes)
        self.remarks = list(dict.fromkeys(remark for each in factors for remark in each.remarks))
        if any(sign < 0 for _, sign in self._terms.offsets.values()):
            self.remarks.append("an offset after a minus is subtracted; R would add it")
        if dropped := self._fixed.drop_redundant(frame, data.index):
            self.notes.append(f"dropped {', '.join(dropped)}, which other columns already make up")

        self.training = self._arguments(frame, data)
        responses = {name: _labelled(frame[name], data.index) for name in self._outcome.parts}
        self.training |= self._outcome.read(responses, self.training)
        if self.training.get("weights", 0) is None:
            self._extras["trials"] = self._extras.pop("weights")
        self.success, self.notes = self._outcome.success, self.notes + self._outcome.notes
        for name, effect in self.training["effects"].items():
            if effect.design.nunique() < 2:
                raise ValueError(f"{name} has only one group, so it has no variance")

    def arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        """The model's arguments without the response, for new rows."""
        data = data.rename(columns=not_keyword)
        plain = [*self._groups, *(v for k, v in self._extras.items() if k not in _OPTIONAL)]
        _require_columns(data, [*columns_in(*self._predictors.values()), *plain])
        if len(data) == 0:
            raise ValueError("the data have no rows")
        frame = self._frame(data, self._predictors)
        if (missing := self._missing(frame, data, plain)).any(axis=None):
            row, column = np.argwhere(missing.to_numpy())[0]
            raise ValueError(f"{missing.columns[column]} is missing in {row_name(row, data.index)}")
        self._require_row_by_row(frame, data)
        parts = self._outcome.parts
        if len(parts) == 2 and set(columns_in(*parts.values())) <= set(data):
            frame |= self._frame(data, parts)
        arguments = self._arguments(frame, data)
        return {k: v for k, v in arguments.items() if not (k in _OPTIONAL and v.hasnans)}

    def _frame(self, data: pd.DataFrame, names: Iterable[str]) -> dict[str, Any]:
        counted = data.reset_index(drop=True)
        return {name: self._variables[name](counted) for name in names}

    def _missing(self, frame: Frame, data: pd.DataFrame, plain: list[str]) -> pd.DataFrame:
        """Which rows lack each variable or `plain` column. A gap in the data gets the blame."""
        gaps: dict[str, Any] = defaultdict(bool)
        for name, found in frame.items():
            lacking = left = _table(found).isna().any(axis=1).to_numpy()
            for column in columns_in(self._variables[name].node):
                gaps[column] |= lacking & data[column].isna().to_numpy()
                left = left & data[column].notna().to_numpy()
            gaps[name] |= left
        for column in plain:
            gaps[column] |= data[column].isna().to_numpy()
        return pd.DataFrame(gaps, range(len(data)), dtype=bool)

    def _complete_rows(self, data: pd.DataFrame) -> tuple[Frame, pd.DataFrame]:
        if data.empty:
            raise ValueError("no row is left: the data are empty")
        frame = self._frame(data, self._variables)
        plain = list(dict.fromkeys([*self._groups, *self._extras.values()]))
        missing = self._missing(frame, data, plain)
        kept, gaps = ~missing.any(axis=1).to_numpy(), ", ".join(missing.columns[missing.any()])
        if not kept.any():
            raise ValueError(f"no row is left: each lacks one of {gaps}")
        if gaps:
            self.notes.append(f"dropped {(~kept).sum()} of {len(data)} rows, which lack {gaps}")
        data = data.loc[kept, plain].copy()
        for name in data.select_dtypes("category"):
            data[name] = data[name].cat.remove_unused_categories()
        return {name: _rows(found, kept) for name, found in frame.items()}, data

    def _require_row_by_row(self, frame: Frame, new: pd.DataFrame) -> None:
        """Old rows and new must get the same values together as they do apart."""
        for name, node in self._predictors.items():
            if not any(map(_may_summarise, ast.walk(node))):
                continue
            both = pd.concat([each[columns_in(node)] for each in (self._data, new)])
            together, old = (self._frame(rows, [name])[name] for rows in (both, self._data))
            if not _are_alike(together, pd.concat([_table(old), _table(frame[name])])):
                raise ValueError(
                    f"{name} depends on all the rows, so new ones would get other values; use "
                    "mean(), min(), scale() and the like, which remember the model's rows"
                )

    def _arguments(self, frame: Frame, data: pd.DataFrame) -> dict[str, Any]:
        intercept, fixed = self._fixed(frame, data.index)
        arguments = {name: data[column] for name, column in self._extras.items() if column in data}
        if offsets := self._terms.offsets:
            total = sum(sign * as_numbers(name, frame) for name, (_, sign) in offsets.items())
            arguments["offset"] = _labelled(total, data.index)
        if (trials := self._outcome.trials(frame)) is not None:
            arguments["trials"] = _labelled(trials, data.index)
        effects = self._effects(frame, data)
        return {"intercept": intercept, "fixed": fixed, "effects": effects, **arguments}

    def _effects(self, frame: Frame, data: pd.DataFrame) -> dict[str, Effect]:
        """A grouping's first effect has its name. A later one adds the name of its first column."""
        effects: dict[str, Effect] = {}
        seen: set[tuple[frozenset[str], str]] = set()
        for bar, columns in zip(self._terms.bars, self._random, strict=True):
            labels, (intercept, slopes) = _labels(bar.groups, data), columns(frame, data.index)
            group, made = ":".join(bar.groups), []
            for column in ["intercept"] * intercept + list(slopes):
                if (key := (frozenset(bar.groups), column)) in seen:
                    raise ValueError(
                        f"the formula gives {group} the effect {column} more than once"
                    )
                seen.add(key)
            if bar.correlated and intercept + slopes.shape[1] > 1:
                first = "intercept" if intercept else slopes.columns[0]
                kind = Effect(labels, slope=slopes, covariance="correlated", intercept=intercept)
                made.append((first, kind))
            else:
                made += [("intercept", Effect(labels))] * intercept
                made += [(name, Effect(labels, slope=slopes[[name]])) for name in slopes]
            for first, effect in made:
                effects[f"{group}_{first}" if group in effects else group] = effect
        return effects


def _require_columns(data: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if (count := list(data.columns).count(name)) != 1:
            have = ", ".join(map(str, data.columns))
            raise ValueError(
                f"the data have {count or 'no'} column{'s' * (count > 1)} {name}; they have {have}"
            )


def _may_summarise(node: ast.AST) -> bool:
    """NumPy's functions and pandas' methods remember nothing, and nor does `x %in% column`."""
    if isinstance(node, ast.Compare):
        return isinstance(node.ops[0], ast.In) and bool(columns_in(*node.comparators))
    return isinstance(node, ast.Attribute) or (isinstance(node, Known) and node.id[:3] == "np.")


def _table(found: Any) -> pd.DataFrame:
    return pd.DataFrame(found.values if isinstance(found, Coded) else found)


def _rows(found: Any, kept: np.ndarray) -> Any:
    if isinstance(found, Coded):
        return found._replace(values=_rows(found.values, kept))
    return found[kept].reset_index(drop=True)


def _labelled(found: Any, index: pd.Index) -> Any:
    return (found.values if isinstance(found, Coded) else found).set_axis(index)


def _are_alike(first: Any, second: Any) -> bool:
    """Up to rounding. A label may have become a float."""
    try:
        a, b = (_table(each).astype(float).to_numpy() for each in (first, second))
    except (TypeError, ValueError):
        a, b = (_table(each).astype(object).fillna("").to_numpy(str) for each in (first, second))
        return bool((a == b).all())
    return np.allclose(
        a, b, rtol=0, atol=1e-12 * abs(a[np.isfinite(a)]).max(initial=0), equal_nan=True
    )


def _labels(groups: tuple[str, ...], data: pd.DataFrame) -> pd.Series:
    if len(groups) == 1:
        return data[groups[0]]
    first, *others = (data[name].map(str).astype(str).to_numpy(object) for name in groups)
    for other in others:
        first = first + ":" + other
    return pd.Series(first, data.index)
