"""Calling a user's simulator, whether it is written in torch or in NumPy."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor, seeded_generator, whole_number
from estimators.gradient import scores
from estimators.simulated.smoothness import is_followed

# What code for the one library raises when it is handed the other's objects.
_MISMATCH = (AttributeError, TypeError)


class Simulator:
    """A function of `(x, what, generator)` at one point, with one stream of random numbers.

    It is first given tensors and a `torch.Generator`. If it cannot use them, it gets arrays and a
    `numpy.random.Generator`.

    Attributes:
        effort: The rows that have been asked for, apart from those that test for a gradient.
    """

    def __init__(self, function: Callable[..., Any], x: Numbers, seed: int) -> None:
        self._function, self._x = function, as_tensor("x", x)
        self._torch = seeded_generator(seed, self._x.device)
        self._numpy = np.random.default_rng(seed)
        self._in_torch: bool | None = None
        self.effort = 0

    def __call__(self, what: int | Tensor) -> Any:
        """What the function gives, as it gives it."""
        self.effort += len(what) if isinstance(what, Tensor) else what
        return self._first(what) if self._in_torch is None else self._run(what)

    def draws(self, n: int, most_axes: int) -> Tensor:
        """`n` rows of numbers, in float64."""
        values = as_tensor("the simulator's result", self(n), self._x.device)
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
        self.effort += n

        def flat(x: Tensor) -> Tensor:
            kept.append(self._function(x, n, self._torch).double())
            return kept[0].flatten()

        each = scores(flat, self._x)
        if (kept[0].isnan() | kept[0].isposinf()).any():
            raise FloatingPointError("the simulator gave NaN or +inf")
        return kept[0].detach(), each.view(*kept[0].shape, -1)

    def is_differentiable(self, n: int) -> bool:
        """Whether autograd works, and misses nothing."""
        if not self._in_torch:
            return False
        state, effort = self._torch.get_state(), self.effort
        try:
            with warnings.catch_warnings(action="ignore"):
                self.scored(n)
                self._torch.set_state(state)
                return is_followed(lambda x: self._function(x, n, self._torch), self._x)
        except (*_MISMATCH, RuntimeError, ValueError):
            return False
        finally:
            self.effort = effort

    @torch.no_grad()
    def _run(self, what: int | Tensor) -> Any:
        if self._in_torch:
            return self._function(self._x.clone(), what, self._torch)
        given = what.numpy() if isinstance(what, Tensor) else what
        return self._function(self._x.cpu().numpy().copy(), given, self._numpy)

    def _first(self, what: int | Tensor) -> Any:
        try:
            self._in_torch = True
            return self._run(what)
        except _MISMATCH as in_torch:
            try:
                self._in_torch = False
                return self._run(what)
            except _MISMATCH as in_numpy:
                raise TypeError(
                    f"the simulator fails with torch's objects ({in_torch}), and with NumPy's "
                    f"({in_numpy})"
                ) from in_numpy


def require_function(name: str, function: object) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")


def first_size(first_draws: int) -> int:
    return whole_number("first_draws", first_draws, 8)
