"""What an objective may give, and how it is checked."""

from __future__ import annotations

import math
import numbers
from typing import Any


class ContractError(ValueError):
    """The objective gave something that is not an estimate."""


CONTRACT = (
    "an objective yields (value, stderr, effort) items, or returns (value, stderr) or a float"
)


def check_estimate(item: Any) -> tuple[float, float | None, float]:
    """One estimate as plain floats. A missing or NaN standard error is None, a missing effort 1."""
    value, stderr, effort = (*([item, None] if is_number(item) else item), 1.0)[:3]
    value, effort = to_float(value), to_float(effort)
    stderr = None if stderr is None or math.isnan(to_float(stderr)) else to_float(stderr)
    if not math.isfinite(value):
        raise FloatingPointError(f"the estimate is {value}")
    if stderr is not None and stderr < 0:
        raise ContractError(f"the standard error is negative: {stderr:g}")
    if stderr is not None and not math.isfinite(stderr):
        raise FloatingPointError(f"the standard error is {stderr}")
    if not 0 < effort < math.inf:
        raise ContractError(f"effort must be positive and finite, not {effort:g}")
    return value, stderr, effort


def to_float(number: Any) -> float:
    return float(number.item() if hasattr(number, "item") else number)


def is_number(item: Any) -> bool:
    return isinstance(item, numbers.Real) or math.prod(getattr(item, "shape", (0,))) == 1


def is_estimate(item: Any) -> bool:
    if not (isinstance(item, tuple | list) or len(getattr(item, "shape", ())) == 1):
        return False
    return len(item) in (2, 3) and all(
        is_number(part) or (i == 1 and part is None) for i, part in enumerate(item)
    )
