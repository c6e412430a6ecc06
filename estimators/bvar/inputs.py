"""The BVAR's priors and hyperparameters as checked values, with errors that name the cause."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor

MOST_COEFFICIENTS, _MOST_REGRESSORS = 15_000, 500


def read_prior(
    what: str,
    values: Numbers,
    names: Sequence[str],
    terms: int,
    device: torch.device,
    *,
    positive: bool = False,
) -> Tensor:
    """Return one finite number per series and term, ``n x terms``; a scalar serves for all."""
    prior, n = as_tensor(what, values, device), len(names)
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
            f"{series} series with {lags} lags are too many for memory: the limits are "
            f"{MOST_COEFFICIENTS:,} coefficients (series² x lags) and {_MOST_REGRESSORS} an "
            "equation; choose fewer lags or series"
        )
