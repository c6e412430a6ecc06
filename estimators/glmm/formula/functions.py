"""The only functions that a formula may call: R's, and some of NumPy, pandas and formulaic."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from estimators.glmm.formula import values
from estimators.glmm.formula.values import Coded, is_text, is_truth, numbers, truths

METHODS: tuple[str, ...] = ("abs", "between", "clip", "isin", "isna", "notna", "pow", "round")
"""Those of a pandas column."""
METHODS += ("max", "mean", "median", "min", "std", "sum", "var")

_ELEMENTWISE = "abs acos asin atan cos exp exp2 expm1 floor log10 log1p log2 sign sin sqrt tan tanh"
_OF_NUMPY = "around average clip digitize float64 interp max mean median min nan_to_num nanmean "
_OF_NUMPY += "nanmedian nanstd percentile quantile round sinc std sum var"
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
    "sum": np.sum,
    "min": np.min,
    "max": np.max,
}
_TRANSFORMS = "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"
_CONTRASTS = "Diff", "Helmert", "Poly", "Sum", "Treatment"


def known(name: str) -> Any:
    """A function with the keyword `_state` gets a dict, in which it remembers the model's rows."""
    if name not in (table := _table()):
        raise ValueError(f"the formula cannot be read: {name} is not among its functions")
    return table[name]


def is_stateful(function: Any) -> bool:
    plain = function.func if isinstance(function, partial) else function
    return inspect.isfunction(plain) and "_state" in inspect.signature(plain).parameters


@cache
def _table() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, ContrastsRegistry

    ufuncs = {name: each for name, each in vars(np).items() if isinstance(each, np.ufunc)}
    in_r = {name: ufuncs.get(name) or ufuncs[f"arc{name[1:]}"] for name in _ELEMENTWISE.split()}
    in_r |= {"ceiling": np.ceil, "trunc": np.trunc, "pow": np.power, "as_integer": np.trunc}
    of_numpy = {f"np.{name}": each for name, each in ufuncs.items()}
    contrasts = {f"contr.{k}": v for k, v in vars(ContrastsRegistry).items() if k[0] != "_"}
    return {
        **{name: partial(_elementwise, each) for name, each in (in_r | of_numpy).items()},
        **{f"np.{name}": _of_numpy(name) for name in _OF_NUMPY.split()},
        **{name: partial(_summary, summary) for name, summary in _SUMMARIES.items()},
        **{k: partial(_transformed, TRANSFORMS[k]) for k in _TRANSFORMS if k in TRANSFORMS},
        **{name: TRANSFORMS[name] for name in _CONTRASTS},
        **contrasts,
        "C": lambda x, contrasts=None, levels=None: Coded(_factor(x, levels), contrasts),
        "I": lambda x: x,
        "as_logical": truths,
        "as_numeric": numbers,
        "c": lambda *items: [v for each in items for v in np.atleast_1d(each).tolist()],
        "exp10": lambda x: 10 ** numbers(x),
        "factor": _factor,
        "ifelse": _ifelse,
        "is_na": pd.isna,
        "log": lambda x, base=np.e: np.log(numbers(x)) / np.log(base),
        "np.e": np.e,
        "np.inf": np.inf,
        "np.isin": values.is_among,
        "np.nan": np.nan,
        "np.pi": np.pi,
        "np.where": _ifelse,
        "pmax": lambda *columns: reduce(np.maximum, map(numbers, columns)),
        "pmin": lambda *columns: reduce(np.minimum, map(numbers, columns)),
        "relevel": _relevel,
        "round": lambda x, digits=0: np.round(numbers(x), digits),
        "xor": lambda a, b: truths(a) ^ truths(b),
    }


def _elementwise(function: np.ufunc, *arguments: Any) -> Any:
    """A further argument would be an array to write to."""
    if len(arguments) != function.nin:
        raise TypeError(f"it takes {function.nin}, not {len(arguments)} arguments")
    return function(*map(numbers, arguments))


def _of_numpy(name: str) -> Callable[..., Any]:
    function = getattr(np, f"nan{name}", getattr(np, name))

    def called(x: Any, *arguments: Any, **options: Any) -> Any:
        x = np.array(list(map(numbers, x))) if isinstance(x, list) else numbers(x)
        found = function(x, *arguments, **options)
        return pd.Series(found) if np.ndim(found) == 1 else found

    return called


def _summary(summary: Any, *items: Any, _state: dict[str, Any], na_rm: bool = True) -> Any:
    """Of the values that are not missing."""
    if len(items) != 1 and summary not in (np.sum, np.min, np.max):
        raise TypeError("it takes one column")
    if "value" not in _state:
        found = np.hstack([numbers(each) for each in items])
        _state["value"] = summary(found[~np.isnan(found)])
    return _state["value"]


def _transformed(transform: Any, x: Any, *arguments: Any, _state: Any, **options: Any) -> Any:
    """One of formulaic's, on the rows that are not missing."""
    if any(isinstance(each, pd.Series) for each in arguments):
        raise TypeError("it takes one column")
    known = numbers(x).dropna()
    found = transform(known.to_numpy(), *arguments, _state=_state, **options)
    names = getattr(getattr(found, "__formulaic_metadata__", None), "column_names", None)
    found = getattr(found, "__wrapped__", found)
    if isinstance(found, dict):
        return pd.DataFrame(found, known.index).reindex(x.index)
    if found.ndim == 1:
        return pd.Series(found, known.index).reindex(x.index)
    return pd.DataFrame(found, known.index, names).reindex(x.index)


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    if any(isinstance(getattr(each, "dtype", None), pd.CategoricalDtype) for each in (yes, no)):
        raise ValueError("R would take the codes of these categories; make them text or numbers")
    test, are_truths = truths(test), is_truth(yes) and is_truth(no)
    if is_text(yes) or is_text(no):
        yes, no = (np.asarray(each, object) for each in (yes, no))
    else:
        yes, no = numbers(yes), numbers(no)
    found = pd.Series(np.where(test.fillna(False), yes, no)).mask(test.isna())
    return truths(found) if are_truths else found


def _factor(x: pd.Series, levels: list[Any] | None = None) -> pd.Series:
    """As in R, a value that is none of the `levels` is missing."""
    if levels is None:
        return x.astype(object) if not is_text(x) else x
    places = values.places_among(list(map(str, x)), list(map(str, levels)))
    return pd.Series(pd.Categorical.from_codes(places, levels))


def _relevel(x: pd.Series, ref: Any, *, _state: dict[str, Any]) -> pd.Series:
    """A number is a place among the levels, and text is a label."""
    if "first" not in _state:
        levels = list(x.cat.categories) if x.dtype == "category" else values.in_rs_order(x)
        is_label = isinstance(ref, str | bool)
        place = values.places_among([str(ref)], list(map(str, levels)))[0] if is_label else ref - 1
        if place not in range(len(levels)):
            listed = ", ".join(map(str, levels[:10]))
            raise ValueError(f"ref must be a label in quotes, or a place, among {listed}")
        _state["first"] = levels[int(place)]
    levels = list(values.levels_of(x))
    first = values.places_among([str(_state["first"])], list(map(str, levels)))[0]
    return _factor(x, sorted(levels, key=lambda level: first < 0 or level != levels[first]))
