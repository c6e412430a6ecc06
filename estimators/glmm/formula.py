"""lme4's formulas. The bars are read here, and formulaic makes the columns of each part."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators._checks import row_name
from estimators.glmm.effects import Effect
from estimators.glmm.inputs import redundant_columns

# A name in backticks; a quoted string; or a plain name that is not called.
_WORD = re.compile(r"`([^`]*)`|'[^']*'|\"[^\"]*\"|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\()")


class _Bar(NamedTuple):
    """`(columns | groups)`, or with two bars if the effects are not `correlated`."""

    columns: _Columns
    groups: tuple[str, ...]
    correlated: bool


class Formula:
    """A formula, with the levels and transforms that it learnt from the data.

    Args:
        columns: Further arguments of the model, such as `trials`, each as a column's name.

    Attributes:
        training: The model's arguments, from the complete rows of the data.
        notes: What was left out.
    """

    def __init__(
        self, text: str, data: pd.DataFrame, family: str, columns: Mapping[str, str]
    ) -> None:
        if not isinstance(data, pd.DataFrame):
            data = pd.DataFrame(data)
        self.text, self._family, self._extras = text, family, dict(columns)
        sides = _split(_in_python(text, data.columns), "~")
        if len(sides) != 2 or not sides[0][1]:
            raise ValueError(f"a formula has the form y ~ x + (1 | group), not {text!r}")
        (_, self._response), (_, right) = sides
        self._predictors = _variables(right)
        self.notes: list[str] = []
        data = self._complete_rows(data)

        fixed, self._offsets, self._bars = "", list[str](), list[_Bar]()
        for sign, term in _split(right, "+-"):
            if bars := list(_read_bars(term, data)):
                self._bars += bars
            elif (inside := _call("offset", term)) is not None:
                self._offsets.append(f"{sign}({inside})")
            elif len(_split(term, "|")) > 1:
                raise ValueError(f"put {term} in parentheses")
            elif term:
                fixed += f" {sign or '+'} {term}"
            if bars and sign == "-":
                raise ValueError(f"{term} cannot be subtracted")
        self._fixed = _Columns("1" + fixed, data)
        if dropped := self._fixed.drop_redundant(data):
            self.notes.append(f"dropped {', '.join(dropped)}, which other columns already make up")
        self.training = self.arguments(data) | self._responses(data)
        for name, effect in self.training["effects"].items():
            if effect.design.nunique() < 2:
                raise ValueError(f"{name} has only one group, so it has no variance")

    def arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        """The model's arguments for these rows, without the response."""
        wanted = self._predictors + [v for k, v in self._extras.items() if k != "trials"]
        _require_columns(data, wanted)
        if (missing := data[wanted].isna()).any(axis=None):
            row, column = np.argwhere(missing.to_numpy())[0]
            raise ValueError(f"{wanted[column]} is missing in {row_name(row, data.index)}")
        intercept, fixed = self._fixed(data)
        arguments = {name: data[column] for name, column in self._extras.items() if column in data}
        if self._offsets:
            arguments["offset"] = _value(" ".join(self._offsets), data)
        if _call("cbind", self._response) and set(_variables(self._response)) <= set(data):
            arguments["trials"] = self._responses(data)["trials"]
        return {"intercept": intercept, "fixed": fixed, "effects": self._effects(data), **arguments}

    def _complete_rows(self, data: pd.DataFrame) -> pd.DataFrame:
        used = [*_variables(self._response), *self._predictors, *self._extras.values()]
        _require_columns(data, used := list(dict.fromkeys(used)))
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
        if (inside := _call("cbind", self._response)) is not None:
            sides = [_value(text, data) for _, text in _split(inside, ",")]
            if self._family != "binomial" or len(sides) != 2 or "trials" in self._extras:
                raise ValueError(
                    'cbind(successes, failures) needs family="binomial", and no trials'
                )
            return {"y": sides[0], "trials": sides[0] + sides[1]}
        y = _value(self._response, data)
        if pd.api.types.is_numeric_dtype(y):
            return {"y": y}
        codes, levels = pd.factorize(y, sort=True)
        if self._family != "binomial" or len(levels) != 2:
            raise ValueError(f"{self._response} must be numbers, or two labels for a binomial")
        return {"y": pd.Series(codes, data.index)}  # As in R, the first level is the failure.

    def _effects(self, data: pd.DataFrame) -> dict[str, Effect]:
        """A grouping's first effect has its name. A later one adds the name of its first column."""
        effects: dict[str, Effect] = {}
        seen: set[tuple[frozenset[str], str]] = set()
        for bar in self._bars:
            labels, (intercept, slopes) = _labels(bar.groups, data), bar.columns(data)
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


class _Columns:
    """One side of a formula without bars."""

    def __init__(self, text: str, data: pd.DataFrame) -> None:
        self._variables, self._dropped = _variables(text), list[str]()
        for name in self._variables:
            if data[name].dtype.kind in "mM" and not re.search(
                rf"(C|factor)\(`?{re.escape(name)}", text
            ):
                raise ValueError(f"{name} holds dates or times; make them numbers or a factor")
        self._spec = _matrix(text, data[self._variables]).model_spec

    def __call__(self, data: pd.DataFrame) -> tuple[bool, pd.DataFrame]:
        """Whether there is an intercept, and the other columns."""
        table = pd.DataFrame(_matrix(self._spec, data[self._variables])).set_axis(data.index)
        others = table.drop(columns=["Intercept", *self._dropped], errors="ignore")
        return "Intercept" in table, others.astype(float)

    def drop_redundant(self, data: pd.DataFrame) -> list[str]:
        intercept, table = self(data)
        columns = np.column_stack([np.ones((len(table), int(intercept))), table.to_numpy()])
        if np.isfinite(columns).all():  # Otherwise the model names the row.
            self._dropped = [table.columns[j - intercept] for j in redundant_columns(columns)]
        return self._dropped


def _matrix(spec: Any, data: pd.DataFrame) -> Any:
    import formulaic
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.transforms import C

    functions = {"factor": C, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
    functions |= {"sin": np.sin, "cos": np.cos, "pi": np.pi}
    # formulaic needs a column to count the rows by, and an index without repeats.
    table = data.reset_index(drop=True).assign(_row=0)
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


def _read_bars(term: str, data: pd.DataFrame) -> Iterator[_Bar]:
    """A bar for each grouping in a term, of which `(1 | a / b)` has two."""
    import formulaic

    sides = [text for _, text in _split(_call("", term) or "", "|")]
    if len(sides) < 2:
        return
    if len(sides) > 3 or any(sides[1:-1]) or not (sides[0] and sides[-1]):
        raise ValueError(f"a random effect has the form (x | group) or (x || group), not {term}")
    columns = _Columns(sides[0], data)
    plain = re.sub(r"\b(?:factor|C)\(([^()]*)\)", r"\1", sides[-1])
    for each in formulaic.Formula(f"0 + {plain}"):
        groups = tuple(factor.expr for factor in each.factors)
        _require_columns(data, list(groups))
        yield _Bar(columns, groups, len(sides) == 2)


def _labels(groups: tuple[str, ...], data: pd.DataFrame) -> pd.Series:
    if len(groups) == 1:
        return data[groups[0]]
    first, *others = (data[name].map(str).astype(str).to_numpy(object) for name in groups)
    for other in others:
        first = first + ":" + other
    return pd.Series(first, data.index)


def _value(text: str, data: pd.DataFrame) -> pd.Series:
    """A column, or arithmetic on some."""
    if (name := text.strip("`")) in data:
        return data[name]
    table = _matrix(f"0 + I({text})", data[_variables(text)])
    if table.shape[1] != 1:
        raise ValueError(f"{text} must be one column of numbers")
    return pd.Series(table.to_numpy()[:, 0], data.index, name=text)


def _in_python(text: str, columns: pd.Index) -> str:
    """R's powers and dotted names, as formulaic reads them. In Python, x ^ 2 is no square."""
    parts = re.split(r"(`[^`]*`|'[^']*'|\"[^\"]*\")", " ".join(text.split("\n")))
    parts[::2] = [
        _WORD.sub(
            lambda word: f"`{word[0]}`" if "." in word[0] and word[0] in columns else word[0],
            part.replace("^", "**").replace("as.factor(", "factor("),
        )
        for part in parts[::2]
    ]
    return "".join(parts)


def _variables(text: str) -> list[str]:
    """The names that must be columns. Keywords, as in `degree=2`, and constants are not."""
    names = (
        word[1] or word[2]
        for word in _WORD.finditer(text)
        if (word[1] or word[2]) and not re.match(r"\s*=(?!=)", text[word.end() :])
    )
    constants = re.compile(r"pi|True|False|None|(np|contr)\..*")
    return [name for name in dict.fromkeys(names) if not constants.fullmatch(name)]


def _require_columns(data: pd.DataFrame, names: list[str]) -> None:
    for name in names:
        if (count := list(data.columns).count(name)) != 1:
            have = ", ".join(map(str, data.columns))
            raise ValueError(
                f"the data have {count or 'no'} column{'s' * (count > 1)} {name}; they have {have}"
            )


def _call(function: str, text: str) -> str | None:
    """What stands inside, if the text is `function(...)` and no more."""
    if not (found := re.fullmatch(rf"{function}\s*\((.*)\)", text)):
        return None
    return found[1] if min(_depths(found[1]), default=0) >= 0 else None


def _split(text: str, marks: str) -> list[tuple[str, str]]:
    """The pieces between those of the `marks` that no bracket encloses, each with its mark."""
    if min(depths := list(_depths(text)), default=0) < 0 or any(depths[-1:]):
        raise ValueError(f"the brackets or quotes in {text} do not match")
    cuts = [i for i, depth in enumerate(depths) if depth == 0 and text[i] in marks]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : end].strip())
        for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)
    ]


def _depths(text: str) -> Iterator[int]:
    """How many brackets and quotes are open after each character."""
    depth, quote = 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        else:
            depth += (character in "([{") - (character in ")]}")
        yield depth + bool(quote)
