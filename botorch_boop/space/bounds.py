"""Reading the bounds that users give, and choosing a first box where they are open."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from botorch_boop.doubts import advise, warn
from botorch_boop.space import modules

Bounds: TypeAlias = (
    Tensor
    | Sequence[Sequence[Any]]
    | Mapping[str, Sequence[Any]]
    | scipy.optimize.Bounds
    | nn.Module
)
Plausible = Mapping[str, Sequence[float]]
# A float, an int or a string, as the bounds say.
Value: TypeAlias = Any

_SCALES = (), ("log",), ("linear",), ("int",), ("int", "log"), ("log", "int"), ("int", "linear")


@dataclass(frozen=True)
class Parameter:
    """One parameter.

    Attributes:
        low, high: The finite range that is searched now.
        limits: The user's bounds. Where one lies beyond that range, the range may grow.
        plausible: Where to start, if the user has said.
        integer: Whether it takes only whole numbers.
        choices: The strings that those stand for, if any.
    """

    name: str
    low: float
    high: float
    log: bool
    limits: tuple[float, float]
    plausible: tuple[float, float] | None = None
    integer: bool = False
    choices: tuple[str, ...] = ()

    def scaled(self, value: float) -> float:
        return math.log(value) if self.log else value

    def stretched(self, down: float, up: float) -> Parameter:
        """With each side moved out by so much on its scale, but not past its limit."""
        low = self.low * math.exp(-down) if self.log else self.low - down
        high = self.high * math.exp(up) if self.log else self.high + up
        low, high = (np.floor(low).item(), np.ceil(high).item()) if self.integer else (low, high)
        return replace(self, low=max(low, self.limits[0]), high=min(high, self.limits[1]))

    def held(self, value: float) -> Parameter:
        return replace(self, low=value, high=value, limits=(value, value), plausible=None)

    def shown(self, value: float) -> Value:
        """As users write it. A constraint may ask about a fraction of an integer."""
        if self.choices:
            return self.choices[round(value)]
        return round(value) if self.integer and value % 1 == 0 else value

    def number(self, value: Any) -> Any:
        """The inverse of `shown`. A choice's index will do too."""
        if not isinstance(value, str):
            return value
        try:
            return self.choices.index(value) if self.choices else float(value)
        except ValueError:
            wanted = f"one of {list(self.choices)}" if self.choices else "a number"
            raise ValueError(f"{self.name} must be {wanted}, not {value!r}") from None

    @property
    def width(self) -> float:
        return self.scaled(self.high) - self.scaled(self.low)


def parse(bounds: Bounds, plausible: Plausible | None) -> tuple[Parameter, ...]:
    if not isinstance(plausible := plausible if plausible is not None else {}, Mapping):
        raise ValueError(f"plausible must be a dict of name: (low, high), not {plausible!r}")
    if isinstance(bounds, nn.Module):
        start = modules.values_of(bounds)
        bounds = dict.fromkeys(start, (None, None))
        plausible = {name: _about(value) for name, value in start.items()} | dict(plausible)
    entries = bounds.items() if isinstance(bounds, Mapping) else _numbered(bounds)
    parameters = tuple(_parameter(str(name), entry, plausible.get(name)) for name, entry in entries)
    if not parameters:
        raise ValueError("bounds name no parameter")
    if unknown := set(map(str, plausible)) - {p.name for p in parameters}:
        names = [p.name for p in parameters]
        raise ValueError(
            f"plausible names {unknown.pop()}, which is none of the parameters {names}"
        )
    return parameters


def numbered_names(count: int) -> tuple[str, ...]:
    """The names of parameters whose bounds have none."""
    return tuple(f"x{i}" for i in range(count))


def _about(value: float) -> tuple[float, float]:
    """Where to start looking for one of a module's weights. Those are made to be of size 1."""
    reach = max(1.0, abs(value) / 2)
    return value - reach, value + reach


def _numbered(bounds: Any) -> list[tuple[str, Any]]:
    pairs = _pairs(bounds)
    return list(zip(numbered_names(len(pairs)), pairs, strict=True))


def _parameter(name: str, entry: Any, plausible: Any) -> Parameter:
    if _lists_choices(name, entry):
        return _choice(name, tuple(entry), plausible)
    low, high, scale = _range(f"the bounds of {name}", entry)
    log, integer = "log" in scale, "int" in scale
    where = f"the bounds of {name}, ({low:g}, {high:g}),"
    if integer and any(math.isfinite(side) and side % 1 for side in (low, high)):
        raise ValueError(f"{where} must be whole numbers, for an integer")
    low = 1.0 if integer and log and entry[0] is None else low
    if integer and log and low < 1:
        raise ValueError(f"{where} must be positive for a log scale")
    if low > high:
        raise ValueError(f"{where} are reversed: the lower bound comes first")
    if log and (low < 0 or high <= 0 or (low == 0 and plausible is None)):
        hint = (
            {"plausible_zero": "or with plausible=, the lower may be 0"} if low == 0 < high else {}
        )
        raise ValueError(advise(f"{where} must be positive for a log scale", **hint))
    if plausible is None:
        if not math.isfinite(high - low):
            remedy = (
                f"or else say where to start looking, as in plausible={{{name!r}: (low, high)}}"
            )
            raise ValueError(advise(f"{where} must be finite", plausible=remedy))
        return Parameter(name, low, high, log, (low, high), integer=integer)
    start = _range(f"the plausible range of {name}", plausible)[:2]
    inside = low <= start[0] <= start[1] <= high and (start[0] < start[1] or low == high)
    if not (inside and math.isfinite(start[1] - start[0]) and (start[0] > 0 or not log)):
        raise ValueError(
            f"the plausible range of {name}, ({start[0]:g}, {start[1]:g}), must be finite, "
            f"{'positive, ' * log}increasing, and within its bounds ({low:g}, {high:g})"
        )
    # An open side starts half a width further out, so the plausible range is the box's middle.
    around = Parameter(name, *start, log, (low, high), start, integer)
    around = around.stretched(around.width / 2, around.width / 2)
    is_open = low == (0 if log else -math.inf), high == math.inf
    return replace(
        around, low=around.low if is_open[0] else low, high=around.high if is_open[1] else high
    )


def _lists_choices(name: str, entry: Any) -> bool:
    """Bounds may be strings too, as when a YAML file has 1e-5."""
    if not (isinstance(entry, list | tuple) and entry and all(isinstance(s, str) for s in entry)):
        return False
    try:
        low, high, scale = _range(name, entry)
    except ValueError:
        return True
    if not scale:
        warn(
            f"the strings {list(entry)} are read as the range ({low:g}, {high:g}) of {name}; give "
            "numbers for a range, or words for a choice"
        )
    return False


def _choice(name: str, choices: tuple[str, ...], plausible: Any) -> Parameter:
    if len(set(choices)) < len(choices):
        raise ValueError(f"the choices of {name}, {list(choices)}, must all differ")
    if plausible is not None:
        raise ValueError(f"{name} is a choice, so it has no plausible range")
    last = len(choices) - 1.0
    return Parameter(name, 0.0, last, False, (0.0, last), None, True, tuple(map(str, choices)))


def _range(what: str, entry: Any) -> tuple[float, float, list[str]]:
    """None stands for no bound, as in SciPy."""
    try:
        low, high, *scale = entry
        low = (0.0 if "log" in scale else -math.inf) if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        scale = [None]
    if tuple(scale) not in _SCALES:
        raise ValueError(
            f'{what} must be (low, high) or (low, high, "log"), not {entry!r}. For an integer, add '
            '"int"; for a choice, list strings'
        )
    return low, high, scale


def _pairs(bounds: Any) -> list[Any]:
    """Two rows are the lower bounds and the upper, as in BoTorch. Others are pairs, as in SciPy."""
    if isinstance(bounds, scipy.optimize.Bounds):
        return np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)).tolist()
    typed = isinstance(bounds, list | tuple)
    rows = [list(row) if isinstance(row, Iterable) else [row] for row in bounds] if typed else []
    if rows and (
        len(rows) != 2 or any(isinstance(each, str | None) for row in rows for each in row)
    ):
        return list(bounds)
    table = torch.as_tensor(bounds, dtype=torch.float64, device="cpu")
    if table.ndim != 2 or 2 not in table.shape:
        raise ValueError(
            "bounds must be 2 x d (lower bounds, then upper), (low, high) pairs or a dict, not of "
            f"shape {tuple(table.shape)}"
        )
    if len(table) != 2:
        return table.tolist()
    if (
        not isinstance(bounds, Tensor)
        and table.shape == (2, 2)
        and (table[:, 0] < table[:, 1]).all()
    ):
        (a, b), (c, d) = table.tolist()
        message = (
            f"bounds are read as lower, then upper: x0 in ({a:g}, {c:g}) and x1 in ({b:g}, {d:g}). "
            f"For a pair each, pass {{'x0': ({a:g}, {b:g}), 'x1': ({c:g}, {d:g})}}"
        )
        if a > c or b > d or (a, b) == (c, d):
            raise ValueError(f"{message}, since as they are they are reversed or equal")
        warn(f"{message}; a tensor says that rows are meant")
    return table.T.tolist()
