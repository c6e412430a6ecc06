"""R's functions that formulaic lacks, or reads in another way."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "min": np.min,
    "max": np.max,
}


@cache
def functions() -> dict[str, Callable[..., Any]]:
    """Each by its name in a formula."""
    from formulaic.transforms import C

    return {
        **{name: getattr(np, name) for name in ("abs", "sqrt", "log1p", "sin", "cos", "floor")},
        **{name: _remembered(summary) for name, summary in _SUMMARIES.items()},
        "I": _as_is,
        "as_numeric": _as_numeric,
        "c": lambda *values: list(values),
        "factor": lambda x, levels=None: C(x, levels=levels),
        "ifelse": lambda test, yes, no: pd.Series(np.where(test, yes, no)),
        "log": lambda x, base=np.e: np.log(x) / np.log(base),
        "pmax": lambda *columns: reduce(np.maximum, columns),
        "pmin": lambda *columns: reduce(np.minimum, columns),
        "relevel": _relevel,
    }


def _remembered(summary: Callable[..., Any]) -> Any:
    """New rows get the summary of the model's rows, and not their own."""
    from formulaic.transforms import stateful_transform

    def transform(x: Any, _state: dict[str, float]) -> float:
        return _state.setdefault("value", float(summary(x)))

    return stateful_transform(transform)


def _as_is(x: Any) -> Any:
    """A comparison is a factor, so that it has a column for each side where R's has."""
    from formulaic.transforms import C

    return C(x, levels=[False, True]) if pd.api.types.is_bool_dtype(x) else x


def _as_numeric(x: Any) -> Any:
    if not pd.api.types.is_numeric_dtype(np.asarray(x)) or isinstance(
        getattr(x, "dtype", None), pd.CategoricalDtype
    ):
        raise ValueError("a factor is no number; make a column of the numbers that you mean")
    return x * 1.0


def _relevel(x: Any, ref: Any) -> Any:
    from formulaic.transforms import C, ContrastsRegistry

    return C(x, ContrastsRegistry.treatment(base=ref))
