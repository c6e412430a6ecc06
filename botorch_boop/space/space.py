"""The box that is searched, and the map between the user's units and the unit cube."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.models.constraints import Constraints, Given, listed
from botorch_boop.models.scales import CLOSE, SAME_POINT
from botorch_boop.space.bounds import Bounds, Parameter, Plausible, parse

Point = Tensor | Sequence[float] | Mapping[str, float]

# Even a quadratic in the first number has 500 coefficients, and a fit to values costs the cube of
# that. The second needs gradients.
MOST_BY_VALUES, MOST_PARAMETERS = 30, 100


class Space:
    """A box of named parameters, each on a linear or a log scale.

    A point in the user's units has every parameter. The unit cube has only the free ones, whose
    bounds differ. Where a bound is open, the box ends short of it, and can be `changed`.

    Attributes:
        constraints: Any that points must keep to.
    """

    def __init__(
        self, bounds: Bounds, plausible: Plausible | None = None, constraints: Given = None
    ) -> None:
        self.device = bounds.device if isinstance(bounds, Tensor) else torch.device("cpu")
        self._adopt(parse(bounds, plausible), constraints)
        for name in itertools.compress(self.free_names, self.resolution > CLOSE):
            warn(
                f"the bounds of {name} are so close together, for their size, that rounding will "
                "move its points; search for its offset from a nearby number instead"
            )

    def changed(self, parameters: Sequence[Parameter], constraints: Given = None) -> Space:
        """The same in another box; with other `constraints`, if any are given."""
        other = copy.copy(self)
        other._adopt(
            tuple(parameters), constraints or (self.constraints and self.constraints.given)
        )
        return other

    def _adopt(self, parameters: tuple[Parameter, ...], constraints: Given) -> None:
        self.parameters = parameters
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
        self.low, self.high = torch.tensor(
            [(p.low, p.high) for p in self.parameters], dtype=torch.float64
        ).T
        self._log = torch.tensor([self.parameters[i].log for i in self.free])
        self._origin = self._scaled(self.low)
        self._width = self._scaled(self.high) - self._origin
        self.constraints = None
        if listed(constraints):
            self.constraints = Constraints(constraints, self.from_unit, self.dimension)

    @property
    def open_sides(self) -> ndarray:
        """`2 x d`. Whether each free parameter's bound lies beyond the box, below and above."""
        free = [self.parameters[i] for i in self.free]
        return np.array([(p.low > p.limits[0], p.high < p.limits[1]) for p in free]).T

    @property
    def plausible(self) -> ndarray:
        """`2 x d`. Where to start in the unit cube, with NaN where the user has not said."""
        ranges = [p.plausible or (np.nan, np.nan) for p in self.parameters]
        return self.to_unit(torch.tensor(ranges, dtype=torch.float64).T).numpy()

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
        """A user's point as a float64 vector. It is within the bounds, unless `anywhere`."""
        if isinstance(x, Mapping):
            x = {**{p.name: p.low for p in self.parameters if p.low == p.high}, **x}
            if set(x) != set(self.names):
                raise ValueError(f"a point needs the keys {list(self.names)}, not {list(x)}")
            x = [x[name] for name in self.names]
        point = torch.as_tensor(x, dtype=torch.float64).detach().flatten().clone()
        if len(point) != len(self.names):
            raise ValueError(f"a point needs {len(self.names)} coordinates, not {len(point)}")
        for p, value in zip(self.parameters, point.tolist(), strict=True):
            if not (anywhere or _allows(p, value)):
                low, high = p.limits
                raise ValueError(f"{p.name} = {value:g} lies outside ({low:g}, {high:g})")
        return point.to(self.device)

    @property
    def logs(self) -> ndarray:
        """`d`. The width of each side that is on a log scale, and 0 for the others."""
        return (self._width * self._log).numpy()

    @property
    def resolution(self) -> ndarray:
        """`d`. The spacing of floats, in sides of the box. It is coarse in a box far from zero."""
        ends = torch.stack([self.low, self.high])
        sizes = self._scaled(ends).abs().amax(0) + self._log
        return (torch.finfo(ends.dtype).eps * sizes / self._width).numpy()

    def is_among(self, u: ndarray, U: ndarray) -> bool:
        """Whether one point of the unit cube is among `n x d` others, but for rounding."""
        return bool((np.abs(U - u) <= SAME_POINT + 2 * self.resolution).all(1).any())

    def contains(self, x: Tensor) -> bool:
        """Whether it is within the user's bounds."""
        return all(map(_allows, self.parameters, x.tolist()))

    def margins(self, x: Tensor) -> tuple[float, ...]:
        """The value of each constraint."""
        return () if self.constraints is None else tuple(self.constraints.at(x[None])[0].tolist())

    def broken(self, x: Tensor) -> str | None:
        """The name of a constraint that it does not satisfy."""
        if self.constraints is None or (margins := self.constraints.at(x[None])[0]).min() >= 0:
            return None
        return self.constraints.names[margins.argmin()]

    def feasible(self, u: ndarray) -> ndarray:
        """A point of the unit cube, drawn in if it is not strictly inside the constraints."""
        if self.constraints is None:
            return u
        return self.constraints.pulled(u[None], self.constraints.interior)[0]

    def holding(self, points: Sequence[Tensor]) -> Space:
        """Itself; or if some points lie outside its box, a box that has room for them."""
        U, parameters = self.stack(points).numpy(), list(self.parameters)
        beyond = np.array([-U.min(0, initial=0), U.max(0, initial=1) - 1]) * self.open_sides
        for i, sides in zip(self.free, beyond.T, strict=True):
            room = np.where(sides > 1e-12, 2 * sides + 0.25, 0) * parameters[i].width
            parameters[i] = parameters[i].stretched(*room)
        return self.changed(parameters) if (beyond > 1e-12).any() else self

    def bounds_reached(self, x: Tensor) -> dict[str, str]:
        """Which free parameters of `x` lie on a bound, each with "lower" or "upper"."""
        places = zip(self.free_names, self.to_unit(x).tolist(), self.open_sides.T, strict=True)
        return {
            name: "lower" if u < 0.5 else "upper"
            for name, u, is_open in places
            if min(u, 1 - u) < CLOSE and not is_open[int(u > 0.5)]
        }

    def _scaled(self, x: Tensor) -> Tensor:
        x = x[..., self.free]
        return torch.where(self._log, torch.where(self._log, x, 1.0).log(), x)


def _allows(parameter: Parameter, value: float) -> bool:
    low, high = parameter.limits
    return low <= value <= high and bool(np.isfinite(value)) and (value > 0 or not parameter.log)
