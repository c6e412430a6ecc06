"""The box that is searched, and the map between the user's units and the unit cube."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_boop.search.doubts import warn

Bounds = Tensor | Sequence[Sequence[float]] | Mapping[str, Sequence[Any]]
Point = Tensor | Sequence[float] | Mapping[str, float]

# Even a quadratic in the first number has 500 coefficients, and a fit to values costs the cube of
# that. The second needs gradients.
MOST_BY_VALUES, MOST_PARAMETERS = 30, 100


@dataclass(frozen=True)
class Parameter:
    """One side of the box."""

    name: str
    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        where = f"the bounds of {self.name}, ({self.low:g}, {self.high:g}),"
        if not math.isfinite(self.high - self.low):
            raise ValueError(f"{where} must be finite")
        if self.low > self.high:
            raise ValueError(f"{where} are reversed: the lower bound comes first")
        if self.log and self.low <= 0:
            raise ValueError(f"{where} must be positive for a log scale")


class Space:
    """A box of named parameters, each on a linear or a log scale.

    A point in the user's units has every parameter. The unit cube has only the free ones, whose
    bounds differ.
    """

    def __init__(self, bounds: Bounds) -> None:
        self.parameters = _parse(bounds)
        self.names = tuple(p.name for p in self.parameters)
        self.free = [i for i, p in enumerate(self.parameters) if p.low < p.high]
        self.free_names, self.dimension = tuple(self.names[i] for i in self.free), len(self.free)
        if not self.free:
            raise ValueError("all the bounds are equal, which leaves no parameter to search")
        if self.dimension > MOST_PARAMETERS:
            raise ValueError(
                f"a search takes at most {MOST_BY_VALUES} parameters, or {MOST_PARAMETERS} with "
                f"gradients, not {self.dimension}"
            )
        self.device = bounds.device if isinstance(bounds, Tensor) else torch.device("cpu")
        self.low, self.high = torch.tensor(
            [(p.low, p.high) for p in self.parameters], dtype=torch.float64
        ).T
        self._log = torch.tensor([self.parameters[i].log for i in self.free])
        self._origin = self._scaled(self.low)
        self._width = self._scaled(self.high) - self._origin

    def to_unit(self, x: Tensor) -> Tensor:
        """Map points in the user's units to `... x d` in the unit cube."""
        return (self._scaled(x.to(self.low)) - self._origin) / self._width

    def stack(self, points: Sequence[Tensor]) -> Tensor:
        """Any number of points in the user's units, as `n x d` in the unit cube."""
        return self.to_unit(torch.stack(list(points)) if points else self.low[None][:0])

    def from_unit(self, u: Tensor) -> Tensor:
        """Map `... x d` points of the unit cube to the user's units, never past a bound."""
        scaled = self._origin + u * self._width
        x = self.low.repeat(*u.shape[:-1], 1)
        x[..., self.free] = torch.where(self._log, scaled.where(self._log, 0.0).exp(), scaled)
        return x.clamp(self.low, self.high).to(self.device)

    def jacobian(self, x: Tensor) -> Tensor:
        """How fast each parameter changes, at `x`, with each coordinate of the unit cube."""
        return torch.eye(len(self.names), dtype=self.low.dtype)[:, self.free] * self.rates(x)

    def rates(self, x: Tensor) -> Tensor:
        """The same for the free parameters alone, each with its own coordinate."""
        return self._width * torch.where(self._log, x.to(self.low)[self.free], 1.0)

    def point(self, x: Point, anywhere: bool = False) -> Tensor:
        """A user's point as a float64 vector. It is in the box, unless `anywhere`."""
        if isinstance(x, Mapping):
            x = {**{p.name: p.low for p in self.parameters if p.low == p.high}, **x}
            if set(x) != set(self.names):
                raise ValueError(f"a point needs the keys {list(self.names)}, not {list(x)}")
            x = [x[name] for name in self.names]
        point = torch.as_tensor(x, dtype=torch.float64).detach().flatten().clone()
        if len(point) != len(self.names):
            raise ValueError(f"a point needs {len(self.names)} coordinates, not {len(point)}")
        for p, value in zip(self.parameters, point.tolist(), strict=True):
            if not (anywhere or p.low <= value <= p.high):
                raise ValueError(f"{p.name} = {value:g} lies outside ({p.low:g}, {p.high:g})")
        return point.to(self.device)

    def contains(self, x: Tensor) -> bool:
        return bool(((self.low <= x.cpu()) & (x.cpu() <= self.high)).all())

    def bounds_reached(self, x: Tensor) -> dict[str, str]:
        """Which free parameters of `x` lie on a bound, each with "lower" or "upper"."""
        return {
            self.names[i]: "lower" if u < 0.5 else "upper"
            for i, u in zip(self.free, self.to_unit(x).tolist(), strict=True)
            if min(u, 1 - u) < 1e-4
        }

    def _scaled(self, x: Tensor) -> Tensor:
        x = x[..., self.free]
        return torch.where(self._log, torch.where(self._log, x, 1.0).log(), x)


def _parse(bounds: Bounds) -> tuple[Parameter, ...]:
    if isinstance(bounds, Mapping):
        parameters = tuple(_parse_entry(name, entry) for name, entry in bounds.items())
    else:
        parameters = tuple(_parse_entry(f"x{i}", pair) for i, pair in enumerate(_pairs(bounds)))
    if not parameters:
        raise ValueError("bounds name no parameter")
    return parameters


def _pairs(bounds: Any) -> list[Any]:
    """Two rows are the lower bounds and the upper, as in BoTorch. Others are pairs, as in SciPy."""
    typed = isinstance(bounds, list | tuple)
    rows = [list(row) if isinstance(row, Iterable) else [row] for row in bounds] if typed else []
    if rows and (len(rows) != 2 or any(each in ("log", "linear") for row in rows for each in row)):
        return list(bounds)
    table = torch.as_tensor(bounds, dtype=torch.float64)
    if table.ndim != 2 or 2 not in table.shape:
        raise ValueError(
            "bounds must be 2 x d (lower bounds, then upper), (low, high) pairs or a dict, not of "
            f"shape {tuple(table.shape)}"
        )
    if len(table) != 2:
        return table.tolist()
    if typed and table.shape == (2, 2) and (table[:, 0] < table[:, 1]).all():
        (a, b), (c, d) = table.tolist()
        message = (
            f"bounds are read as lower, then upper: x0 in ({a:g}, {c:g}) and x1 in ({b:g}, {d:g}). "
            f"For a pair each, pass {{'x0': ({a:g}, {b:g}), 'x1': ({c:g}, {d:g})}}"
        )
        if a > c or b > d or (a, b) == (c, d):
            raise ValueError(f"{message}, since as they are they are reversed or equal")
        warn(f"{message}; a tensor says that rows are meant")
    return table.T.tolist()


def _parse_entry(name: str, entry: Any) -> Parameter:
    try:
        low, high, *scale = entry
        low, high = float(low), float(high)
    except (TypeError, ValueError):
        scale = [None]
    if scale not in ([], ["log"], ["linear"]):
        raise ValueError(
            f'the bounds of {name} must be (low, high) or (low, high, "log"), not {entry!r}'
        )
    return Parameter(str(name), low, high, scale == ["log"])
