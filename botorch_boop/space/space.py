"""The box that is searched, and the map between the user's units and the unit cube."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.stats import qmc
from torch import Tensor, nn

from botorch_boop.doubts import warn
from botorch_boop.models.constraints import Constraints, Form, Given, as_arrays, listed
from botorch_boop.models.lattice import Lattice
from botorch_boop.models.scales import CLOSE, SAME_POINT
from botorch_boop.space import discrete, modules
from botorch_boop.space.bounds import Bounds, Parameter, Plausible, Value, parse
from botorch_boop.threads import default_device

Point = Tensor | Sequence[float] | Mapping[str, Value]

# Even a quadratic in the first number has 500 coefficients, and a fit to values costs the cube of
# that. The second needs gradients.
MOST_BY_VALUES, MOST_PARAMETERS = 30, 100
# A legal point is looked for among so many.
_PROBES = 2**11


class Space:
    """A box of named parameters, each on a linear or a log scale.

    A point in the user's units has every parameter. The unit cube has only the free ones, whose
    bounds differ. Where a bound is open, the box ends short of it, and can be `changed`.

    Attributes:
        constraints: Any that points must keep to.
        lattice: The levels of the integers and the choices, if there are any.
        contested: The axes whose every combination is tried.
        dtype, device: Those of points in the user's units. The unit cube is float64, on the CPU.
        by_name: Whether the objective takes points as dicts.
    """

    # An older release pickled it without these.
    dtype, by_name = torch.float64, False
    lattice: Lattice | None = None
    contested: Sequence[int] = ()
    _legal: ndarray | None = None

    def __init__(
        self,
        bounds: Bounds,
        plausible: Plausible | None = None,
        constraints: Given = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        by_name: bool = False,
    ) -> None:
        parameters = parse(bounds, plausible)
        self.dtype, self.by_name = torch.float64 if dtype is None else dtype, by_name
        self.device = _device_for(bounds, device)
        if self.dtype not in (torch.float64, torch.float32):
            raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")
        self._adopt(
            tuple(map(_in_float32, parameters)) if self.dtype == torch.float32 else parameters,
            constraints,
        )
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

    def held(self, x: Tensor, axes: Sequence[int]) -> Space:
        """The same, with these axes of the unit cube held where they are in `x`."""
        parameters, values = list(self.parameters), x.tolist()
        for i in (self.free[axis] for axis in axes):
            parameters[i] = parameters[i].held(values[i])
        return self.changed(parameters)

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
        free = [parameters[i] for i in self.free]
        self.lattice, self.contested = discrete.lattice_of(free), discrete.contested_axes(free)
        self.low, self.high = _on_the_cpu([(p.low, p.high) for p in parameters]).T
        self._log = _on_the_cpu([p.log for p in free]).bool()
        self._origin = self._scaled(self.low)
        self._width = self._scaled(self.high) - self._origin
        self.constraints = self._legal = None
        if listed(constraints):
            forms: list[Form] = [self._as_dicts, self._as_tensors, as_arrays]
            self.constraints = Constraints(
                constraints,
                self.from_unit,
                self.dimension,
                torch.finfo(self.dtype).eps * (self.dtype != torch.float64),
                forms if self.by_name else forms[1:],
                closed=any(p.integer for p in parameters),
            )

    @property
    def discrete_names(self) -> list[str]:
        """Those of the integers and the choices that are searched."""
        return [self.free_names[axis] for axis in self.lattice.axes] if self.lattice else []

    @property
    def is_enumerated(self) -> bool:
        """Whether every legal point is tried, since all axes are `contested`."""
        return len(self.contested) == self.dimension

    @property
    def combinations(self) -> ndarray:
        """Those of the `contested` axes, one in each row."""
        assert self.lattice is not None
        return discrete.combinations(self.lattice, list(self.contested))

    @property
    def interior(self) -> ndarray:
        """A legal point inside the constraints. It raises a `ValueError` if there is none."""
        assert self.constraints is not None
        if self.lattice is None:
            return self.constraints.interior
        if self._legal is None:
            self._legal = self._legal_point(self.lattice, self.constraints)
        return self._legal

    @property
    def open_sides(self) -> ndarray:
        """`2 x d`. Whether each free parameter's bound lies beyond the box, below and above."""
        free = [self.parameters[i] for i in self.free]
        return np.array([(p.low > p.limits[0], p.high < p.limits[1]) for p in free]).T

    @property
    def plausible(self) -> ndarray:
        """`2 x d`. Where to start in the unit cube, with NaN where the user has not said."""
        ranges = [p.plausible or (np.nan, np.nan) for p in self.parameters]
        return self.to_unit(_on_the_cpu(ranges).T).numpy()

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
        for i, p in enumerate(self.parameters):
            if p.integer:  # A choice has nothing between its levels.
                near = (x[..., i] - x[..., i].round()).abs() <= SAME_POINT * max(-p.low, p.high)
                x[..., i] = torch.where(near | bool(p.choices), x[..., i].round(), x[..., i])
        return self.cast(x.clamp(self.low, self.high))

    def legal_point(self, u: ndarray) -> Tensor:
        """One point of the unit cube, made `feasible` and in the user's units."""
        return self.from_unit(torch.from_numpy(np.array(self.feasible(u))))

    def cast(self, x: Tensor) -> Tensor:
        return x.to(self.dtype).to(self.device)

    def params(self, x: Tensor) -> dict[str, Value]:
        """One point, by name."""
        return {p.name: p.shown(each) for p, each in zip(self.parameters, x.tolist(), strict=True)}

    def jacobian(self, x: Tensor) -> Tensor:
        """How fast each parameter changes, at `x`, with each coordinate of the unit cube."""
        return _on_the_cpu(np.eye(len(self.names)))[:, self.free] * self.rates(x)

    def rates(self, x: Tensor) -> Tensor:
        """The same for the free parameters alone, each with its own coordinate."""
        return self._width * torch.where(self._log, x.to(self.low)[self.free], 1.0)

    def point(self, x: Point, anywhere: bool = False) -> Tensor:
        """A user's point as a vector. It is legal and within the bounds, unless `anywhere`."""
        if isinstance(x, Mapping):
            x = {**{p.name: p.low for p in self.parameters if p.low == p.high}, **x}
            if set(x) != set(self.names):
                raise ValueError(f"a point needs the keys {list(self.names)}, not {list(x)}")
            x = [x[name] for name in self.names]
        if isinstance(x, list | tuple) and len(x) == len(self.names):
            x = [p.number(value) for p, value in zip(self.parameters, x, strict=True)]
        point = torch.as_tensor(x, dtype=self.dtype, device="cpu").detach().flatten().clone()
        if len(point) != len(self.names):
            raise ValueError(f"a point needs {len(self.names)} coordinates, not {len(point)}")
        for p, value in zip(self.parameters, point.tolist(), strict=True):
            if not (anywhere or _allows(p, value)):
                low, high = p.limits
                fault = "is no whole number in" if p.integer and value % 1 else "lies outside"
                raise ValueError(f"{p.name} = {value:g} {fault} ({low:g}, {high:g})")
        return self.cast(point)

    @property
    def logs(self) -> ndarray:
        """`d`. The width of each side that is on a log scale, and 0 for the others."""
        return (self._width * self._log).numpy()

    @property
    def resolution(self) -> ndarray:
        """`d`. The spacing of floats, in sides of the box. It is coarse in a box far from zero."""
        ends = torch.stack([self.low, self.high])
        sizes = self._scaled(ends).abs().amax(0) + self._log
        return (torch.finfo(self.dtype).eps * sizes / self._width).numpy()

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
        """A point of the unit cube, put on the lattice and drawn inside the constraints."""
        if (lattice := self.lattice) is not None:
            anchor = u if self.constraints is None else self.interior
            return lattice.mended(lattice.rounded(u[None]), u[None], self.constraints, anchor)[0]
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
        """Which free parameters of `x` lie on a bound, each with "lower" or "upper".

        A choice has no bounds to speak of, and nor has an integer with two values.
        """
        free = [self.parameters[i] for i in self.free]
        places = zip(free, self.to_unit(x).tolist(), self.open_sides.T, strict=True)
        return {
            p.name: "lower" if u < 0.5 else "upper"
            for p, u, is_open in places
            if min(u, 1 - u) < CLOSE and not is_open[int(u > 0.5)]
            if not (p.choices or (p.integer and p.high - p.low == 1))
        }

    def _legal_point(self, lattice: Lattice, constraints: Constraints) -> ndarray:
        if self.is_enumerated:
            U = self.combinations
        else:
            inner = constraints.interior[None]
            U = lattice.rounded(
                np.vstack([inner, qmc.Sobol(self.dimension, rng=0).random(_PROBES)])
            )
            U[:1] = lattice.mended(U[:1], inner, constraints, U[0])
        if not (allowed := constraints.allow(U)).any():
            raise ValueError(
                f"no point was found that meets the constraints at whole values of "
                f"{', '.join(self.discrete_names)}"
            )
        return U[allowed.argmax()]

    def _as_tensors(self, X: Tensor) -> Tensor:
        return self.cast(X).clone()

    def _as_dicts(self, X: Tensor) -> list[dict[str, Value]]:
        return [self.params(x) for x in X]

    def _scaled(self, x: Tensor) -> Tensor:
        x = x[..., self.free]
        return torch.where(self._log, torch.where(self._log, x, 1.0).log(), x)


def _on_the_cpu(numbers: Any) -> Tensor:
    return torch.from_numpy(np.array(numbers, dtype=np.float64))


def _device_for(bounds: Bounds, device: torch.device | str | None) -> torch.device:
    if device is None and isinstance(bounds, Tensor | nn.Module):
        return bounds.device if isinstance(bounds, Tensor) else modules.device_of(bounds)
    try:
        return default_device() if device is None else torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"the device {device!r} cannot be used: {reason}") from None


def _in_float32(p: Parameter) -> Parameter:
    """With its bounds as the objective will see them, so that rounding takes no point past one."""
    low, high, *limits = np.array([p.low, p.high, *p.limits], dtype=np.float32).tolist()
    if p.integer and max(-low, high) > 1 / np.finfo(np.float32).eps:
        raise ValueError(f"float32 cannot hold each value of {p.name}, so leave dtype out")
    return replace(p, low=low, high=high, limits=(limits[0], limits[1]))


def _allows(parameter: Parameter, value: float) -> bool:
    low, high = parameter.limits
    if parameter.integer and value % 1:
        return False
    return low <= value <= high and bool(np.isfinite(value)) and (value > 0 or not parameter.log)
