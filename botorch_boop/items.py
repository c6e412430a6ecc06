"""What an objective may give, and how it is checked."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

CONTRACT = (
    "an objective yields (value, stderr, effort) or (value, stderr, effort, gradient, "
    "gradient_stderr) items, or returns one, or (value, stderr), or a float"
)


class ContractError(ValueError):
    """The objective gave something that is not an estimate."""


def check_estimate(item: Any, silent: bool = False) -> tuple[float, float | None, float]:
    """One estimate as plain floats. A missing or NaN standard error is None, a missing effort 1.

    With `silent`, an infinite error says that there is no value yet, and the value is NaN.
    """
    value, stderr, effort = (*([item, None] if is_number(item) else item), 1.0)[:3]
    value, effort = to_float(value), to_float(effort)
    stderr = None if stderr is None or math.isnan(to_float(stderr)) else to_float(stderr)
    if silent and stderr == math.inf:
        value = math.nan
    elif not math.isfinite(value):
        raise FloatingPointError(f"the estimate is {value}")
    elif stderr is not None and stderr < 0:
        raise ContractError(f"the standard error is negative: {stderr:g}")
    elif stderr is not None and not math.isfinite(stderr):
        raise FloatingPointError(f"the standard error is {stderr}")
    if not 0 < effort < math.inf:
        raise ContractError(f"effort must be positive and finite, not {effort:g}")
    return value, stderr, effort


def effort_in(item: Any) -> float:
    """The effort that one estimate reports, even if its value is of no use."""
    return 1.0 if is_number(item) or len(item) < 3 else to_float(item[2])


def check_gradient(
    gradient: Any, error: Any, d: int | None = None
) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """A gradient of `d` numbers and its `d` or `d x d` error; or Nones, if they are of no use.

    An error that has a NaN is not known, and comes back as `d` NaNs.
    """
    if gradient is None:
        return None, None
    if error is None:
        raise ContractError(
            "a gradient needs its gradient_stderr; give 0 if exact, or NaN if unknown"
        )
    slope, spread = _as_tensor("gradient", gradient), _as_tensor("gradient_stderr", error)
    if slope.ndim == 0 and slope.isnan():
        return None, None
    slope = torch.atleast_1d(slope)
    d = d or len(slope)
    if slope.shape != (d,):
        raise ContractError(
            f"the gradient must have one number for each of the {d} parameters, "
            f"but has shape {tuple(slope.shape)}"
        )
    if spread.shape not in ((), (d,), (d, d)):
        raise ContractError(
            f"gradient_stderr must be {d} standard errors or a {d} x {d} covariance, but has "
            f"shape {tuple(spread.shape)}"
        )
    if slope.isfinite().all() and spread.isnan().any() and not spread.isinf().any():
        return slope, torch.full_like(slope, math.nan)
    if not (slope.isfinite().all() and spread.isfinite().all()):
        return None, None
    if spread.ndim < 2:
        if (spread < 0).any():
            raise ContractError(f"gradient_stderr is negative: {spread.tolist()}")
        return slope, spread.expand(d).clone()
    scale = spread.diagonal().abs().sqrt().clamp_min(1e-150)
    unit = spread / scale / scale[:, None]
    if (unit - unit.T).abs().max() > 1e-4 or torch.linalg.eigvalsh(unit)[0] < -1e-4:
        raise ContractError("the gradient's covariance must be symmetric and positive semidefinite")
    return slope, spread


def _as_tensor(what: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64).clone()
    try:
        if isinstance(values, list | tuple):
            values = [to_builtin(each) for each in values]
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError):
        raise ContractError(f"the {what} must be an array of numbers, not {values!r}") from None


def to_float(number: Any) -> float:
    return float(number.item() if hasattr(number, "item") else number)


def to_builtin(value: Any) -> Any:
    """An array, a tensor or one of their numbers as Python's own types; anything else as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def is_number(item: Any) -> bool:
    return isinstance(item, numbers.Real) or math.prod(getattr(item, "shape", (0,))) == 1


def is_estimate(item: Any) -> bool:
    if isinstance(item, tuple | list):
        item = item[:3] if len(item) == 5 else item
    elif len(getattr(item, "shape", ())) != 1:
        return False
    return len(item) in (2, 3) and all(
        is_number(part) or (i == 1 and part is None) for i, part in enumerate(item)
    )
