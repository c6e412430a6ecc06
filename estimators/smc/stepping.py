"""A state that moves in small steps between the times of its observations, in torch or NumPy."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor, whole_number
from estimators.distributions import standard_normal
from estimators.smc.parameters import Theta


class Stepping:
    """The `initial` and `transition` of `StateSpaceModel.from_steps`."""

    def __init__(
        self,
        initial: Callable[..., Any],
        step: Callable[..., Any],
        times: Numbers,
        start: float | None,
        substeps: int,
        counters: Sequence[int],
    ) -> None:
        self._initial, self._step, self.times = initial, step, _read_times(times)
        start = self.times[0] if start is None else start
        if not -math.inf < start <= self.times[0]:
            raise ValueError(f"start is {start}, but the first observation is at {self.times[0]:g}")
        self._edges = np.array([start, *self.times])
        gaps = np.diff(self._edges)
        usual = np.median(gaps[1:]) if len(gaps) > 1 else gaps[0] or 1.0
        # Times that were rounded, as twelfths of a year are, must not gain a step by that.
        counts = np.ceil(
            gaps / usual * whole_number("substeps", substeps, 1) * (1 - 1e-2 / substeps)
        )
        self._counts = counts.astype(int).tolist()
        if isinstance(counters, Integral) or not all(isinstance(k, Integral) for k in counters):
            raise ValueError(f"counters must be a list of the state's columns, not {counters!r}")
        self._counters = list(counters)

    def initial(self, n: int, theta: Theta, generator: Any) -> Any:
        x = self._initial(n, theta, generator)
        if self._counters and not (
            x.ndim == 2 and all(-x.shape[1] <= k < x.shape[1] for k in self._counters)
        ):
            raise ValueError(
                f"the counters are columns {self._counters}, but the states have shape "
                f"{tuple(x.shape)}"
            )
        return self.transition(x, theta, 0, generator)

    def transition(self, x: Any, theta: Theta, t: int, generator: Any) -> Any:
        x = x.clone() if isinstance(x, Tensor) else x.copy()
        if self._counters:
            x[:, self._counters] = 0
        begin, end = self._edges[t : t + 2].tolist()
        for i in range(count := self._counts[t]):
            dt = (end - begin) / count
            x = self._step(x, theta, begin + i * dt, dt, generator)
        return x


class EulerStep:
    """The `step` of a diffusion."""

    def __init__(self, drift: Callable[..., Any], diffusion: Callable[..., Any]) -> None:
        self._drift, self._diffusion = _Coefficient(drift), _Coefficient(diffusion)

    def __call__(self, x: Any, theta: Theta, time: float, dt: float, generator: Any) -> Any:
        x = x.double() if isinstance(x, Tensor) else x.astype(float, copy=False)
        drift, sigma = self._drift(x, theta, time), self._diffusion(x, theta, time)
        _require_fit("drift", drift.shape, x.shape)
        if self._is_a_matrix(sigma, x, theta, time):
            _require_fit("diffusion's rows", sigma.shape[:-1], x.shape)
            noise = (sigma * _normals((len(x), 1, sigma.shape[-1]), generator)).sum(-1)
        else:
            _require_fit("diffusion", sigma.shape, x.shape)
            noise = sigma * _normals(x.shape, generator)
        return x + drift * dt + noise * math.sqrt(dt)

    def _is_a_matrix(self, sigma: Any, x: Any, theta: Theta, time: float) -> bool:
        if x.ndim != 2 or sigma.ndim < 2:
            return False
        if sigma.ndim == 2 and len(sigma) == len(x) == x.shape[1]:  # Are its rows the particles?
            return len(self._diffusion(x[:1], theta, time)) == x.shape[1]
        return bool(sigma.ndim == 3 or len(sigma) == x.shape[1])


class _Coefficient:
    """A function of `(x, theta)` or of `(x, theta, time)`, with results of the states' kind."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        try:
            (signature := inspect.signature(function)).bind("x", "theta")
            self._takes_time = list(signature.parameters)[2:3] in (["t"], ["time"])
        except TypeError:
            self._takes_time = True

    def __call__(self, x: Any, theta: Theta, time: float) -> Any:
        given = self._function(x, theta, time) if self._takes_time else self._function(x, theta)
        if isinstance(x, Tensor):
            return torch.as_tensor(given, dtype=x.dtype, device=x.device)
        return np.asarray(given, dtype=float)


def _normals(shape: Sequence[int], generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return standard_normal(tuple(shape), generator)
    return generator.standard_normal(shape)


def _require_fit(what: str, shape: Sequence[int], states: Sequence[int]) -> None:
    pairs = zip(reversed(shape), reversed(states), strict=False)
    if len(shape) > len(states) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"the {what} must fit states of shape {tuple(states)}, but has shape {tuple(shape)}"
        )


def _read_times(times: Numbers) -> tuple[float, ...]:
    if not isinstance(times, Tensor) and np.asarray(times).dtype.kind in "mM":
        raise ValueError(
            "times must be numbers in the model's own unit, as is "
            "`(dates - dates[0]) / pandas.Timedelta(days=1)`"
        )
    values = as_tensor("times", times)
    if values.ndim != 1 or not len(values) or not values.isfinite().all():
        raise ValueError("times must hold one finite number for each observation")
    if (values.diff() <= 0).any():
        row = int((values.diff() <= 0).nonzero()[0]) + 1
        raise ValueError(
            f"times must rise, but row {row} has {values[row]:g} after {values[row - 1]:g}"
        )
    return tuple(values.tolist())
