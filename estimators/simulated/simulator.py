"""Calling a user's simulator, whether it is written in torch or in NumPy."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor, seeded_generator, whole_number
from estimators.gradient import scores
from estimators.simulated.normals import Normals
from estimators.simulated.randomness import Seeded
from estimators.simulated.smoothness import what_is_missed

Point: TypeAlias = Numbers | Mapping[str, Any]

# What code for the one library raises when it is handed the other's objects.
MISMATCH = (AttributeError, TypeError)


class Simulator:
    """A function of `(x, what, generator)` at one point; or with a `shape` of normals, of `(x, z)`.

    It is first given tensors and a `torch.Generator`. If it cannot use them, it gets arrays and a
    `numpy.random.Generator`. Each call has a generator of its own. So one that takes more random
    numbers at some x, as rejection sampling does, leaves the later ones in step.
    A point that is a dict is handed on as it is.

    Attributes:
        effort: The rows that have been asked for, apart from those that test for a gradient.
        normals: Where z comes from, once `probe` has found the units. Before that it is random.
    """

    def __init__(
        self,
        function: Seeded,
        x: Point,
        seed: int,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        self._function, self._named = function, dict(x) if isinstance(x, Mapping) else None
        self._x = torch.empty(0).double() if isinstance(x, Mapping) else as_tensor("x", x)
        if isinstance(x, Tensor) and x.dtype == torch.float32:
            self._x = self._x.float()
        self._seed, self._shape = whole_number("seed", seed, 0), shape
        self._in_torch: bool | None = None
        self.normals: Normals | None = None
        self.effort = self._calls = 0

    def __call__(self, what: int | Tensor) -> Any:
        """What the function gives, as it gives it."""
        self.effort += len(what) if isinstance(what, Tensor) else what
        self._calls += 1
        return self._first(what) if self._in_torch is None else self._run(what)

    def probe(self, most_axes: int, scored: bool) -> tuple[Tensor, bool]:
        """One row, to show its shape; and whether gradients are both wanted and sound."""
        like = self.draws(2, most_axes).reshape(2, -1)[0]
        scored = scored and self._obstacle(most_axes) is None
        if self._shape is not None:
            self.normals = Normals(self._shape, self._axis_of(len(like)), self._rng(0))
        return like, scored

    def why_no_gradients(self, most_axes: int) -> str | None:
        self.draws(2, most_axes)
        return self._obstacle(most_axes)

    def batches(self, first: int, chunk: int) -> Iterator[list[int]]:
        """The sizes of the calls for each estimate. They are the same at every x."""
        goal, done = first, 0
        while True:
            if self.normals is not None:
                goal, chunk = self.normals.size(goal), self.normals.size(chunk)
            whole, rest = divmod(goal - done, chunk)
            yield [chunk] * whole + [rest] * (rest > 0)
            goal, done = goal + goal // 4 * 2, goal

    def draws(self, what: int | Tensor, most_axes: int) -> Tensor:
        """So many rows of numbers, or one for each of these normals; in float64."""
        n = len(what) if isinstance(what, Tensor) else what
        values = as_tensor("the simulator's result", self(what), self._x.device)
        if not 1 <= values.ndim <= most_axes or len(values) != n or not values.numel():
            shape = "n numbers" if most_axes == 1 else "n x units numbers"
            raise ValueError(
                f"the simulator must give {shape}, but for n = {n} gave shape {tuple(values.shape)}"
            )
        if (values.isnan() | values.isposinf()).any():
            raise FloatingPointError("the simulator gave NaN or +inf")
        return values

    def scored(self, n: int) -> tuple[Tensor, Tensor]:
        """`n` rows, and the gradient of each number by x on a last axis."""
        kept: list[Tensor] = []
        self.effort, self._calls = self.effort + n, self._calls + 1

        def flat(x: Tensor) -> Tensor:
            kept.append(self._called(x, n).double())
            return kept[0].flatten()

        each = scores(flat, self._x)
        if (kept[0].isnan() | kept[0].isposinf()).any():
            raise FloatingPointError("the simulator gave NaN or +inf")
        return kept[0].detach(), each.double().view(*kept[0].shape, -1)

    def _axis_of(self, units: int) -> int | None:
        """The axis of z that belongs to the units, if new normals for some change no other."""
        assert self._shape is not None
        if units == 1 or units not in self._shape:
            return None
        axis, rng = self._shape.index(units), self._rng(self._calls + 1)
        z, kept = rng.standard_normal((2, *self._shape)), np.arange(units) % 2 == 1
        np.moveaxis(z, axis + 1, 0)[kept, 1] = np.moveaxis(z, axis + 1, 0)[kept, 0]
        first, second = self.draws(torch.from_numpy(z), most_axes=2)[:, kept]
        return axis if torch.allclose(first, second) else None

    def _rng(self, batch: int) -> np.random.Generator:
        return np.random.default_rng(batch_seed(self._seed, batch))

    def _obstacle(self, most_axes: int) -> str | None:
        """Why autograd fails, or misses something; or None."""
        if self._named is not None:
            return "the simulator gets a dict of Python's numbers, and not a tensor"
        if not self._in_torch:
            return "the simulator does not work on torch's tensors, so it gets NumPy's arrays"
        n = 8 if most_axes == 1 else 2
        try:
            with warnings.catch_warnings(action="ignore"):
                if missed := what_is_missed(lambda x: self._called(x, n), self._x):
                    return missed
                # One direction shows whether it can be differentiated twice, as `scores` needs.
                scores(lambda shift: self._called(self._x + shift, n).flatten(), 0 * self._x[:1])
                return None
        except (*MISMATCH, RuntimeError, ValueError) as error:
            return f"autograd fails on the simulator: {' '.join(str(error).split())}"

    def _called(self, x: Any, what: int | Tensor) -> Any:
        seed = batch_seed(self._seed, self._calls)
        return self._function(seed, self._x.device, x, *self._arguments(what))

    def _arguments(self, what: Any) -> tuple[Any, ...]:
        """Those that follow x."""
        if self._shape is not None:
            if isinstance(what, Tensor):
                z = what.numpy()
            elif self.normals is None:
                z = self._rng(self._calls).standard_normal((what, *self._shape))
            else:
                z = self.normals.take(what)
            return (torch.from_numpy(z).to(self._x) if self._in_torch else z,)
        if self._in_torch:
            what = what.to(self._x.device) if isinstance(what, Tensor) else what
            return what, seeded_generator(batch_seed(self._seed, self._calls), self._x.device)
        return what.numpy() if isinstance(what, Tensor) else what, self._rng(self._calls)

    @torch.no_grad()
    def _run(self, what: int | Tensor) -> Any:
        x = self._x.clone() if self._in_torch else self._x.double().cpu().numpy().copy()
        return self._called(x if self._named is None else dict(self._named), what)

    def _first_in_torch(self, what: int | Tensor) -> Any:
        self._in_torch = True
        try:
            if self._shape is None:
                return self._run(what)
            # No generator gives NumPy code away, and it may half work on tensors.
            with warnings.catch_warnings(action="ignore"):
                given = self._run(what)
        except RuntimeError:
            if self._x.dtype == torch.float64:
                raise
            # Code for float64 was always given that, whatever the point's own dtype.
            self._x = self._x.double()
            return self._first_in_torch(what)
        self._in_torch = isinstance(given, Tensor)
        return given

    def _first(self, what: int | Tensor) -> Any:
        try:
            return self._first_in_torch(what)
        except MISMATCH as in_torch:
            try:
                self._in_torch = False
                return self._run(what)
            except MISMATCH as in_numpy:
                raise TypeError(
                    f"the simulator fails with torch's objects ({in_torch}), and with NumPy's "
                    f"({in_numpy})"
                ) from in_numpy


def batch_seed(seed: int, batch: int) -> int:
    """A seed that any library takes, for one batch or run of a stream."""
    return int(np.random.SeedSequence([seed, batch]).generate_state(1)[0] >> 1)


def require_function(name: str, function: object) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")


def first_size(first_draws: int) -> int:
    return whole_number("first_draws", first_draws, 8)
