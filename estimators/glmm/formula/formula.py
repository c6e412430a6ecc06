"""From a whole formula and a table to the arguments of a model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators._checks import row_name
from estimators.glmm.effects import Effect
from estimators.glmm.formula.columns import Columns, require_columns
from estimators.glmm.formula.text import in_python, inside_call, not_keyword, split, variables
from estimators.glmm.formula.variable import NUMBERS

# A share times its trials may miss a whole number by this much, since shares are often rounded.
_NEARLY_WHOLE = 0.05


class _Bar(NamedTuple):
    """`(columns | groups)`, or with two bars if the effects are not `correlated`."""

    columns: Columns
    groups: tuple[str, ...]
    correlated: bool


class Formula:
    """A formula, with the levels and transforms that it learnt from the data.

    Args:
        columns: Further arguments of the model, such as `trials`, each as a column's name.

    Attributes:
        training: The model's arguments, from the complete rows of the data.
        notes: What was left out, or read in a way that the user may not expect.
        success: The label that counts as a success, if the response has labels.
    """

    def __init__(
        self, text: str, data: pd.DataFrame, family: str, columns: Mapping[str, str]
    ) -> None:
        if not isinstance(data, pd.DataFrame):
            data = pd.DataFrame(data)
        self.text, self._family, self._extras = (
            text,
            family,
            {k: not_keyword(v) for k, v in columns.items()},
        )
        sides = split(in_python(text, data.columns), "~")
        if len(sides) != 2 or not sides[0][1]:
            raise ValueError(f"a formula has the form y ~ x + (1 | group), not {text!r}")
        (_, self._response), (_, right) = sides
        self._predictors = variables(right)
        self.notes: list[str] = []
        self.success: str | None = None
        data = self._complete_rows(data.rename(columns=not_keyword))

        fixed, offsets, self._bars = "", list[str](), list[_Bar]()
        for sign, term in split(right, "+-"):
            if bars := list(_read_bars(term, data)):
                self._bars += bars
            elif (inside := inside_call("offset", term)) is not None:
                offsets.append(f"{sign}({inside})")
            elif len(split(term, "|")) > 1:
                raise ValueError(f"put {term} in parentheses")
            elif re.match(r"(ar1|cs|diag|ou|toep|us)\(.*\|", term):
                raise ValueError(f"{term} is not supported; write (x | group) or (x || group)")
            elif term == ".":
                raise ValueError("name the covariates; a dot for all the others is not supported")
            elif term:
                fixed += f" {sign or '+'} {term}"
            if bars and sign == "-":
                raise ValueError(f"{term} cannot be subtracted")
        self._offset = Columns(f"0 + as_numeric({' '.join(offsets)})", data) if offsets else None
        self._fixed = Columns("1" + fixed, data)
        read = [self._fixed, *(bar.columns for bar in self._bars)]
        self.notes += dict.fromkeys(note for each in read for note in each.notes)
        if dropped := self._fixed.drop_redundant(data):
            self.notes.append(f"dropped {', '.join(dropped)}, which other columns already make up")
        self.training = self.arguments(data, again=True) | self._responses(data)
        for name, effect in self.training["effects"].items():
            if effect.design.nunique() < 2:
                raise ValueError(f"{name} has only one group, so it has no variance")

    def arguments(self, data: pd.DataFrame, again: bool = False) -> dict[str, Any]:
        """The model's arguments without the response, for rows that are new unless `again`."""
        data = data.rename(columns=not_keyword)
        wanted = self._predictors + [v for k, v in self._extras.items() if k != "trials"]
        require_columns(data, wanted)
        if len(data) == 0:
            raise ValueError("the data have no rows")
        if (missing := data[wanted].isna()).any(axis=None):
            row, column = np.argwhere(missing.to_numpy())[0]
            raise ValueError(f"{wanted[column]} is missing in {row_name(row, data.index)}")
        intercept, fixed = self._fixed(data, again)
        arguments = {name: data[column] for name, column in self._extras.items() if column in data}
        if self._offset is not None:
            arguments["offset"] = self._offset(data, again)[1]
        if inside_call("cbind", self._response) and set(variables(self._response)) <= set(data):
            arguments["trials"] = self._responses(data)["trials"]
        if "trials" in arguments and arguments["trials"].hasnans:  # A mean needs none.
            del arguments["trials"]
        return {
            "intercept": intercept,
            "fixed": fixed,
            "effects": self._effects(data, again),
            **arguments,
        }

    def _complete_rows(self, data: pd.DataFrame) -> pd.DataFrame:
        used = [*variables(self._response), *self._predictors, *self._extras.values()]
        require_columns(data, used := list(dict.fromkeys(used)))
        missing = data[used].isna()
        kept = data.loc[~missing.any(axis=1).to_numpy(), used].copy()
        if gaps := ", ".join(map(str, missing.columns[missing.any()])):
            self.notes.append(
                f"dropped {len(data) - len(kept)} of {len(data)} rows, which lack {gaps}"
            )
        if kept.empty:
            raise ValueError(
                f"no row is left: {'each lacks one of ' + gaps if gaps else 'the data are empty'}"
            )
        for name in kept.select_dtypes("category"):
            kept[name] = kept[name].cat.remove_unused_categories()
        return kept

    def _responses(self, data: pd.DataFrame) -> dict[str, pd.Series]:
        if (inside := inside_call("cbind", self._response)) is not None:
            sides = [_value(text, data) for _, text in split(inside, ",")]
            if self._family != "binomial" or len(sides) != 2 or "trials" in self._extras:
                raise ValueError(
                    'cbind(successes, failures) needs family="binomial", and no trials'
                )
            return {"y": sides[0], "trials": sides[0] + sides[1]}
        y = _value(inside_call("factor", self._response) or self._response, data)
        if pd.api.types.is_numeric_dtype(y) and not inside_call("factor", self._response):
            return {
                "y": _successes(y, data[self._extras["trials"]]) if "trials" in self._extras else y
            }
        levels = list(pd.factorize(y, sort=True)[1])
        if self._family != "binomial" or len(levels) != 2:
            raise ValueError(f"{self._response} must be numbers, or two labels for a binomial")
        if pd.api.types.infer_dtype(y) == "string":  # As in R, "no" comes before "Yes".
            levels.sort(key=str.casefold)
        self.success = str(levels[1])
        return {"y": (y == levels[1]).astype(float)}

    def _effects(self, data: pd.DataFrame, again: bool) -> dict[str, Effect]:
        """A grouping's first effect has its name. A later one adds the name of its first column."""
        effects: dict[str, Effect] = {}
        seen: set[tuple[frozenset[str], str]] = set()
        for bar in self._bars:
            labels, (intercept, slopes) = _labels(bar.groups, data), bar.columns(data, again)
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


def _read_bars(term: str, data: pd.DataFrame) -> Iterator[_Bar]:
    """A bar for each grouping in a term, of which `(1 | a / b)` has two."""
    import formulaic

    sides = [text for _, text in split(inside_call("", term) or "", "|")]
    if len(sides) < 2:
        return
    if len(sides) > 3 or any(sides[1:-1]) or not (sides[0] and sides[-1]):
        raise ValueError(f"a random effect has the form (x | group) or (x || group), not {term}")
    columns = Columns(sides[0], data)
    if not ((found := columns(data, again=True))[0] or found[1].shape[1]):
        raise ValueError(f"{term} has no effect in it")
    plain = re.sub(r"\b(?:factor|C)\(([^()]*)\)", r"\1", sides[-1])
    for each in formulaic.Formula(f"0 + {plain}"):
        groups = tuple(factor.expr for factor in each.factors)
        require_columns(data, list(groups))
        yield _Bar(columns, groups, len(sides) == 2)


def _labels(groups: tuple[str, ...], data: pd.DataFrame) -> pd.Series:
    if len(groups) == 1:
        return data[groups[0]]
    first, *others = (data[name].map(str).astype(str).to_numpy(object) for name in groups)
    for other in others:
        first = first + ":" + other
    return pd.Series(first, data.index)


def _successes(y: pd.Series, trials: pd.Series) -> pd.Series:
    """Counts, also from the shares of the trials that lme4 takes with its `weights`."""
    if not (y.between(0, 1).all() and (y % 1).any() and pd.api.types.is_numeric_dtype(trials)):
        return y
    counts = y * trials
    return counts.round().where((counts - counts.round()).abs() < _NEARLY_WHOLE, counts)


def _value(text: str, data: pd.DataFrame) -> pd.Series:
    """A column, or arithmetic on some."""
    if (name := text.strip("`")) in data:
        is_number = pd.api.types.infer_dtype(data[name]) in ("boolean", *NUMBERS)
        return data[name].astype(float) if is_number else data[name]
    table = Columns(f"0 + as_numeric({text})", data)(data, again=True)[1]
    if table.shape[1] != 1:
        raise ValueError(f"{text} must be one column of numbers")
    return table.iloc[:, 0].rename(text)
