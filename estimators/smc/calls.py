"""Calling a state-space model's functions, whether they are written in torch or in NumPy."""

from __future__ import annotations

import math
import traceback
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from estimators.simulated.randomness import Seeded
from estimators.simulated.simulator import MISMATCH
from estimators.smc.parameters import Theta

if TYPE_CHECKING:
    from estimators.smc.state_space import StateSpaceModel


class Calls:
    """A model's functions, on tensors. Those that draw take a seed in place of a generator.

    Each call has a seed of its own. So one that takes more random numbers at some parameters, as a
    draw of a count does, leaves the later ones in step.

    A function's first call shows its library. Torch is tried first, unless `initial` is in NumPy.
    """

    def __init__(self, model: StateSpaceModel, device: torch.device) -> None:
        self.model, self._device = model, device
        self._generator = torch.Generator(device)
        self._in_torch: dict[str, bool] = {}
        self._seeded: dict[str, Seeded] = {}

    def states(self, x: Tensor | int, theta: Theta, t: int, seed: int) -> Tensor:
        """The states at observation `t`. At the first, `x` is how many to draw."""
        if isinstance(x, int):
            return self._rows("initial", self._call("initial", seed, x, theta), x)
        return self._rows("transition", self._call("transition", seed, x, theta, t), len(x))

    def guided(
        self, x: Tensor | int, y: Tensor, theta: Theta, t: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """The states at observation `t`, by any proposal; and their log weights for `y`."""
        name, n = ("first_proposal", x) if isinstance(x, int) else ("proposal", len(x))
        if getattr(self.model, name) is None:
            x = self.states(x, theta, t, seed)
            return x, self.log_observation(y, x, theta, t)
        given = self._call(name, seed, x, y.clone(), theta, *([] if isinstance(x, int) else [t]))
        if not isinstance(given, tuple) or len(given) != 2:
            raise ValueError(f"{name} must give a pair: the states, and the log of p over q")
        x, ratio = self._rows(name, given[0], n), self._rows(name, given[1], n)
        if ratio.ndim != 1:
            raise ValueError(f"{name} must give a log ratio of shape ({n},), not {ratio.shape}")
        return x, ratio + self.log_observation(y, x, theta, t)

    def observations(self, x: Tensor, theta: Theta, t: int, seed: int) -> Tensor:
        return self._rows("observe", self._call("observe", seed, x, theta, t), len(x))

    def log_observation(self, y: Tensor, x: Tensor, theta: Theta, t: int) -> Tensor:
        """A particle under which `torch.distributions` call `y` impossible has no weight."""
        try:
            given = self._call("log_observation", None, y.clone(), x, theta, t)
        except ValueError as error:
            possible = _in_support(error, len(x))
            if possible is None or y.isnan().any():
                raise
            logs = y.new_full((len(x),), -math.inf)
            if possible.any():
                logs[possible] = self.log_observation(y, x[possible], theta, t).to(logs)
            return logs
        logs = given if isinstance(given, Tensor) else self._as_tensor(given)
        if logs.shape != (len(x),):
            raise ValueError(
                f"for {len(x)} particles the states must be {len(x)} x ... and log_observation of "
                f"shape ({len(x)},), not {tuple(x.shape)} and {tuple(logs.shape)}"
            )
        return logs

    def _call(self, name: str, seed: int | None, *arguments: Any) -> Any:
        """With a `seed`, the function also gets a generator."""
        if name not in self._in_torch:
            return self._first(name, seed, arguments)
        function = getattr(self.model, name)
        if not self._in_torch[name]:
            generators = [] if seed is None else [np.random.default_rng(seed)]
            return function(*map(_in_numpy, arguments), *generators)
        if seed is None:
            return function(*arguments)
        self._generator.manual_seed(seed)
        seeded = self._seeded.get(name) or self._seeded.setdefault(name, Seeded(function))
        if seeded.draws is False:  # Seeding the global generator takes as long as a small step.
            return function(*arguments, self._generator)
        return seeded(seed, self._device, *arguments, self._generator)

    def _first(self, name: str, seed: int | None, arguments: tuple[Any, ...]) -> Any:
        faults, like_the_first = {}, next(iter(self._in_torch.values()), True)
        for in_torch in (like_the_first, not like_the_first):
            self._in_torch[name] = in_torch
            copies = [each.clone() if isinstance(each, Tensor) else each for each in arguments]
            try:
                with warnings.catch_warnings(action="ignore"):  # NumPy may half work on tensors.
                    given = self._call(name, seed, *copies)
            except MISMATCH as error:
                faults[in_torch] = error
                continue
            if not in_torch or isinstance(given[0] if isinstance(given, tuple) else given, Tensor):
                return given
        raise TypeError(
            f"{name} fails with torch's objects ({faults.get(True, 'it gives no tensor')}), and "
            f"with NumPy's ({faults[False]})"
        ) from faults[like_the_first if like_the_first in faults else False]

    def _rows(self, name: str, given: Any, n: int) -> Tensor:
        rows = given if isinstance(given, Tensor) else self._as_tensor(given)
        if rows.shape[:1] != (n,):
            raise ValueError(
                f"{name} must give a row for each of {n} particles, not shape {tuple(rows.shape)}"
            )
        return rows

    def _as_tensor(self, given: Any) -> Tensor:
        array = np.require(given, requirements=["C", "W"])
        return torch.from_numpy(array).to(self._device)


def _in_numpy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _in_numpy(each) for name, each in value.items()}
    return value.cpu().numpy()[()] if isinstance(value, Tensor) else value


def refusal_in(error: BaseException) -> dict[str, Any] | None:
    """The arguments of the check in `torch.distributions` that raised this error, if one did."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return dict(frame.f_locals) if isinstance(frame.f_locals.get("self"), Distribution) else None


def _in_support(error: ValueError, n: int) -> Tensor | None:
    """Which of n particles a distribution would take, if it has refused the others' value.

    Switching its checks off would not do, since some then give a finite density to such a value.
    """
    found = refusal_in(error)
    if found is None or "value" not in found or "param" in found:
        return None
    possible: Tensor = found["self"].support.check(found["value"])
    if possible.shape[:1] != (n,) or possible.all():
        return None
    return possible.reshape(n, -1).all(1)
