"""Named parameters, and the limits within which a model is defined."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor

Theta: TypeAlias = Mapping[str, Tensor]
"""Parameter values by name, each a scalar tensor."""
Limits: TypeAlias = Mapping[str, Sequence[Any]]
"""`name: (low, high)` or `name: (low, high, "log")`, as `botorch_boop.maximize` takes them."""
Values: TypeAlias = Mapping[str, float] | Numbers


def check_limits(limits: Limits) -> None:
    """Raise a ValueError unless every entry is an interval. Its ends may be infinite."""
    if not isinstance(limits, Mapping) or not limits:
        raise ValueError(f"parameters must be a dict of name: (low, high), not {limits!r}")
    for name, entry in limits.items():
        if not (
            isinstance(entry, tuple | list)
            and len(entry) >= 2
            and list(entry[2:]) in ([], ["log"])
            and entry[0] < entry[1]
            and (len(entry) == 2 or entry[0] >= 0)
        ):
            raise ValueError(
                f'the limits of {name} must be (low, high) with low < high, or (low, high, "log") '
                f"with 0 <= low < high, not {entry!r}"
            )


def is_log(entry: Sequence[Any]) -> bool:
    """Whether a parameter with these limits is positive, and searched on a log scale."""
    return len(entry) == 3


def read_theta(values: Values, limits: Limits, device: torch.device) -> dict[str, Tensor]:
    """Name and check values that come as a dict, or in the order of `limits`."""
    if isinstance(values, pd.Series) and set(values.index) == set(limits):
        values = values.to_dict()
    if isinstance(values, Mapping):
        if set(values) != set(limits):
            raise ValueError(f"the parameters are {list(limits)}, not {list(values)}")
        values = [float(values[name]) for name in limits]
    vector = as_tensor("the parameters", values, device).flatten()
    if len(vector) != len(limits):
        raise ValueError(f"the parameters are {list(limits)}, but {len(vector)} values were given")
    for (name, entry), value in zip(limits.items(), vector.tolist(), strict=True):
        low, high = entry[:2]
        if is_log(entry) and not value > 0:
            raise ValueError(f"{name} must be positive, not {value:g}")
        if not (low <= value <= high and math.isfinite(value)):
            raise ValueError(f"{name} must be finite and in [{low:g}, {high:g}], not {value:g}")
    return dict(zip(limits, vector, strict=True))


def describe(theta: Theta) -> str:
    """The values, for an error message."""
    return ", ".join(f"{name} = {float(value):.6g}" for name, value in theta.items())


@contextmanager
def unchanged(theta: Theta) -> Iterator[None]:
    """Raise a ValueError if a model's function has written to a parameter."""
    before = {name: value.clone() for name, value in theta.items()}
    yield
    for name, value in before.items():
        if not theta[name].equal(value):
            raise ValueError(
                f'the model changed theta["{name}"] in place. Write `a = a * b`, not `a *= b`'
            )


def nudged(
    theta: Theta, limits: Limits, usual: Mapping[str, float], share: float = 1e-6
) -> tuple[list[Theta], Tensor]:
    """Copies of `theta` with one of the d parameters in `limits` moved a little; and the d steps.

    On the same random numbers a smooth simulation is a smooth function of the parameters. Its
    differences ask nothing of how a model is written, where autograd would fail in silence on a
    `float(theta[...])`. A parameter near 0 takes the size of its step from `usual`.
    """
    copies, steps = [], []
    for name, entry in limits.items():
        value = float(theta[name])
        size = value if is_log(entry) else max(abs(value), abs(usual.get(name, 0.01))) or 0.01
        step = -share * size if value + share * size > entry[1] else share * size
        copies.append({**theta, name: theta[name] + step})
        steps.append(copies[-1][name] - theta[name])
    return list(copies), torch.stack(steps)


def inside(limits: Limits) -> list[float]:
    """Some values that lie within the limits."""
    return [min(max(1.0, low), high) for low, high, *_ in limits.values()]
