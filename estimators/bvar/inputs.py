"""The BVAR's priors and hyperparameters as checked values, with errors that name the cause."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor
from estimators.advice import advise
from estimators.bvar.errors import ERRORS, Errors
from estimators.bvar.units import DIFFERENCED, transformed

Prior: TypeAlias = Numbers | Mapping[str, Any]
MOST_COEFFICIENTS, _MOST_REGRESSORS = 15_000, 500
_MOST_DENSE, _MOST_MISSING = 1_500, 500


def read_prior(
    what: str,
    values: Prior,
    names: Sequence[str],
    terms: Sequence[str],
    device: torch.device,
    *,
    positive: bool = False,
) -> Tensor:
    """Return one finite number per series and term, ``n x terms``; a scalar serves for all."""
    prior = as_tensor(what, _by_name(what, values, names, terms), device)
    return _checked(what, prior, names, len(terms), positive)


def _by_name(what: str, values: Prior, names: Sequence[str], terms: Sequence[str]) -> Any:
    """What has labels, in the order of the series and of the terms."""
    if isinstance(values, pd.DataFrame):
        columns = _order(what, values.columns, terms) if len(terms) > 1 else slice(None)
        return values.iloc[_order(what, values.index, names), columns]
    if isinstance(values, pd.Series):
        return values.iloc[_order(what, values.index, names)]
    if isinstance(values, Mapping):
        rows = [
            _by_name(f"{what} of {name}", row, terms, ()) if len(terms) > 1 else row
            for name, row in values.items()
        ]
        return [rows[i] for i in _order(what, pd.Index(list(values)), names, strict=True)]
    return values


def _order(what: str, labels: pd.Index, names: Sequence[str], strict: bool = False) -> Any:
    """Where each name is among the labels. Made-up ones go by their places."""
    given = [str(label) for label in labels]
    made_up = all(re.fullmatch(rf"[xy]{i}", name) for i, name in enumerate(names, 1))
    counted = labels.equals(pd.RangeIndex(len(labels)))
    if not strict and not set(given) & set(names) and (made_up or counted):
        return slice(None)
    for label in (label for label in given if label not in names or given.count(label) > 1):
        fault = "twice" if label in names else f"but it is not among {', '.join(names)}"
        raise ValueError(f"{what} names {label}, {fault}")
    for name in (name for name in names if name not in given):
        raise ValueError(f"{what} has no value for {name}")
    return [given.index(name) for name in names]


def _checked(what: str, prior: Tensor, names: Sequence[str], terms: int, positive: bool) -> Tensor:
    n = len(names)
    if prior.ndim == 0:
        prior = prior.expand(n, terms)
    elif prior.shape == (n,) and terms == 1:
        prior = prior[:, None]
    if prior.shape != (n, terms):
        layout = f"per series ({n})"
        if terms > 1:
            layout = f"per series and deterministic term ({n} x {terms})"
        raise ValueError(f"{what} needs one number {layout}, not shape {tuple(prior.shape)}")
    valid = prior.isfinite() & (prior > 0) if positive else prior.isfinite()
    if not valid.all():
        series, term = (~valid).nonzero()[0].tolist()
        rule = "positive and finite" if positive else "finite"
        raise ValueError(
            f"{what} of {names[series]} must be {rule}, not {float(prior[series, term])}"
        )
    return prior


def read_foreign(foreign: Sequence[str], names: Sequence[str], lags: int) -> tuple[str, ...]:
    """Return the foreign series, in the data's order."""
    foreign = [foreign] if isinstance(foreign, str) else list(foreign)
    for name in foreign:
        if name not in names:
            raise ValueError(f"the foreign series {name} is not among {', '.join(names)}")
    abroad, n = tuple(name for name in names if name in foreign), len(names)
    if len(abroad) == n:
        raise ValueError("every series is foreign; at least one must be domestic")
    if abroad and (free := lags * (n * n - len(abroad) * (n - len(abroad)))) > _MOST_DENSE:
        raise ValueError(
            advise(
                f"with foreign series the limit is {_MOST_DENSE:,} coefficients, and these are "
                f"{free:,}",
                lags_or_series="choose fewer lags or series",
            )
        )
    return abroad


def require_few_gaps(y: Tensor, names: Sequence[str]) -> None:
    gaps = y.isnan().sum(0)
    if gaps.sum() > _MOST_MISSING:
        raise ValueError(
            f"{int(gaps.sum()):,} cells are missing, and the limit is {_MOST_MISSING}; shorten the "
            f"sample, or drop {names[int(gaps.argmax())]}, which lacks {int(gaps.max()):,}"
        )


def read_hyperparameters(x: Numbers, series: int, law: str) -> tuple[list[float], Errors]:
    """Return the λs, and the law of the errors that the numbers after them give."""
    values, more = as_tensor("lambdas", x), ERRORS[law]
    if not more:
        return read_lambdas(values, series), Errors()
    if values.ndim != 1 or len(values) - len(more) not in (3, series + 2):
        raise ValueError(
            f"with {law} errors the hyperparameters are lambda1, lambda2, lambda3, "
            f"{', '.join(more)}, not numbers of shape {tuple(values.shape)}"
        )
    lambdas, rest = values[: -len(more)], values[-len(more) :]
    return read_lambdas(lambdas, series), Errors.of(law, rest.tolist())


def read_lambdas(lambdas: Numbers, series: int = 1) -> list[float]:
    """Return λ1, one λ2 or one for each of the ``series``, and λ3, as floats."""
    values = as_tensor("lambdas", lambdas)
    if values.shape not in ((3,), (series + 2,)):
        other = f", or {series + 2} with a lambda2 for each series" if series > 1 else ""
        raise ValueError(
            f"lambdas must be three numbers (lambda1, lambda2, lambda3){other}, not of shape "
            f"{tuple(values.shape)}"
        )
    overall, *cross, decay = values.tolist()
    # Well inside float64's range even after products and squares, and far beyond any use.
    for name, value in (("lambda1", overall), *(("lambda2", each) for each in cross)):
        if not 1e-30 <= value <= 1e6:
            raise ValueError(f"{name} must be positive, from 1e-30 to 1e6, not {value}")
    if len(cross) > 1 and not 1e-4 <= min(cross) <= max(cross) <= 100:
        raise ValueError(f"a lambda2 for each series must be from 1e-4 to 100, not {cross}")
    if not 0 <= decay <= 50:
        raise ValueError(f"lambda3 must be from 0 to 50, not {decay}")
    return [overall, *cross, decay]


def require_size(series: int, lags: int) -> None:
    """Refuse a model whose draws would not fit in about 2 GB."""
    if series * series * lags > MOST_COEFFICIENTS or series * lags > _MOST_REGRESSORS:
        raise ValueError(
            advise(
                f"{series} series with {lags} lags are too many for memory: the limits are "
                f"{MOST_COEFFICIENTS:,} coefficients (series² x lags) and {_MOST_REGRESSORS} an "
                "equation",
                lags_or_series="choose fewer lags or series",
            )
        )


def read_transforms(transforms: Mapping[str, str] | None, names: Sequence[str]) -> dict[str, str]:
    """One for each series, in their order."""
    for name in (name for name in transforms or () if name not in names):
        raise ValueError(f"transforms names {name}, but it is not among {', '.join(names)}")
    return {name: (transforms or {}).get(name, "level") for name in names}


def transformed_table(levels: pd.DataFrame, transforms: Mapping[str, str]) -> pd.DataFrame:
    """The series as they are modelled. A difference costs the first row."""
    table = pd.DataFrame(
        {name: transformed(levels[name], each) for name, each in transforms.items()}
    )
    for name, each in transforms.items():
        for label in levels.index[levels[name] <= 0] if each in ("log", "dlog", "growth") else ():
            raise ValueError(f"{name} is {levels[name][label]:g} at {label}, which has no log")
    return table.iloc[int(any(each in DIFFERENCED for each in transforms.values())) :]
