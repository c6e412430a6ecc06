"""A rough fit that needs no simulation. It says where to search, and where to measure bias."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from estimators._checks import row_name
from estimators.smc.diffusion import Diffusion
from estimators.smc.models import exprel
from estimators.smc.parameters import Limits, Theta, is_log
from estimators.smc.transitions import Transitions

_Array = np.ndarray
_MAX_STEPS = 300
# Successive observations are all but independent if the drift pulls back this many times a step.
_FORGETFUL = 4.0


class Pilot:
    """Gaussian quasi-likelihood with the drift linearised at each observation.

    It is exact for an Ornstein-Uhlenbeck process at any time step, which Euler's is not. Its
    coordinates are the free parameters, with those on a log scale replaced by their logs.
    """

    def __init__(self, model: Diffusion, data: Transitions, free: Limits, fixed: Theta) -> None:
        self._model, self._data, self._free, self._fixed = model, data, free, fixed
        self._log = np.array([is_log(entry) for entry in free.values()])
        self._low, self._high = (
            self._coordinates(np.array([entry[side] for entry in free.values()], dtype=float))
            for side in (0, 1)
        )

    def fit(self) -> dict[str, float]:
        """Maximise by Fisher scoring, which the scale of the parameters does not affect."""
        if (self._data.x == self._data.x[0]).all():
            raise ValueError("the data are constant, so no diffusion fits them")
        if len(self._data.dt) <= len(self._free):
            raise ValueError(
                f"{len(self._data.x)} observations are too few to fit {len(self._free)} parameters"
            )
        z = self._start()
        value = self._value(z)
        for _ in range(_MAX_STEPS):
            score, information = self._score(z)
            free = ~(((z <= self._low) & (score < 0)) | ((z >= self._high) & (score > 0)))
            step = np.zeros_like(z)
            step[free] = _inverse(information[np.ix_(free, free)]) @ score[free]
            if score @ step < 1e-4:
                break
            step /= max(1.0, np.abs(step[self._log]).max(initial=0.0) / 3)
            trials = (np.clip(z + step / 2**i, self._low, self._high) for i in range(40))
            better = next(((t, v) for t in trials if (v := self._value(t)) > value), None)
            if better is None:
                break
            z, value = better
        return self._named(z)

    def box(self, center: Mapping[str, float], width: float) -> dict[str, tuple[Any, ...]]:
        """`width` standard errors on each side of `center`, within the model's limits."""
        z = self._coordinates(np.array([center[name] for name in self._free]))
        if self._rate(self._theta(z)).median() < -_FORGETFUL:
            row = int(np.abs(self._white(*self._moments(z))).argmax()) + 1
            raise ValueError(
                "the best fit forgets each observation before the next, so the drift cannot be "
                f"estimated; is the wildest value, in {row_name(row, self._data.labels)}, a slip?"
            )
        information = self._score(z)[1]
        for name, entry in zip(self._free, information.diagonal(), strict=True):
            if not 0 < entry < math.inf:
                raise ValueError(f"the data say nothing about {name}; fix it, or give bounds")
        reach = width * np.sqrt(_inverse(information).diagonal())
        reach = np.where(self._log, np.minimum(reach, 2 * width), reach)
        low, high = self._named(z - reach), self._named(z + reach)
        return {
            name: (max(low[name], entry[0]), min(high[name], entry[1]), *entry[2:])
            for name, entry in self._free.items()
        }

    def _start(self) -> _Array:
        """The best of a few plain guesses. Zero alone would leave a product of two stuck."""
        guesses = []
        for size in (0.0, 1.0, 0.1, -1.0):
            inside = np.where(np.isfinite(self._low), self._low + abs(size), self._high - abs(size))
            z = np.where(np.isfinite(inside), inside, size)
            both = np.isfinite(self._low) & np.isfinite(self._high)
            z[both] = self._low[both] + (self._high[both] - self._low[both]) / (3 - abs(size))
            guesses.append(z)
        best = max(guesses, key=self._value)
        self._data.check(self._model, self._theta(best))
        # Scoring from a scale that is wrong by many powers of ten can run off to a flat tail.
        for direction in np.eye(len(best))[self._log]:
            shifted = (best + shift * direction for shift in range(-40, 41, 2))
            best = max((np.clip(z, self._low, self._high) for z in shifted), key=self._value)
        return best

    def _value(self, z: _Array) -> float:
        mean, log_sd = self._moments(z)
        with np.errstate(all="ignore"):
            value = -(log_sd + (self._white(mean, log_sd)) ** 2 / 2).sum()
        return float(value) if np.isfinite(value) else -math.inf

    def _score(self, z: _Array) -> tuple[_Array, _Array]:
        """The gradient and the expected information, by differences."""
        mean, log_sd = moments = self._moments(z)
        steps = 1e-6 * np.maximum(np.abs(z), 1.0)
        steps = np.where(z + steps > self._high, -steps, steps)
        moved = np.array([self._moments(z + step) for step in np.diag(steps)])
        with np.errstate(all="ignore"):
            slope_mean, slope_sd = ((moved - moments) / steps[:, None, None]).transpose(1, 0, 2)
            slope_mean, white = slope_mean * np.exp(-log_sd), self._white(mean, log_sd)
            score = slope_mean @ white + slope_sd @ (white**2 - 1)
            information = slope_mean @ slope_mean.T + 2 * slope_sd @ slope_sd.T
        return np.nan_to_num(score), np.nan_to_num(information)

    def _moments(self, z: _Array) -> _Array:
        """`2 x N`: the mean change of each transition, and the log of its sd."""
        model, theta, x, dt = self._model, self._theta(z), self._data.start, self._data.dt
        rate = self._rate(theta)
        change = model.coefficients(x, theta)[0] * dt * exprel(rate)
        # Halfway is where the process is on average, which matters where σ vanishes.
        halfway = x + change / 2
        diffusion = model.coefficients(torch.where(model.contains(halfway), halfway, x), theta)[1]
        log_sd = diffusion.log() + (dt * exprel(2 * rate)).log() / 2
        return torch.stack([change, log_sd]).cpu().numpy()

    def _rate(self, theta: Theta) -> Tensor:
        """The drift's slope at each observation, times the time to the next."""
        model, x = self._model, self._data.start
        room = torch.minimum(x - model.support[0], model.support[1] - x)
        h = 1e-3 * room.clamp_max(x.std())
        below, above = model.coefficients(torch.stack([x - h, x + h]), theta)[0]
        # Next to a bound `h` is so small that the difference is rounding error.
        return torch.where(room > 1e-7 * x.std(), (above - below) / (2 * h) * self._data.dt, 0.0)

    def _white(self, mean: _Array, log_sd: _Array) -> _Array:
        return (self._data.x.diff().cpu().numpy() - mean) * np.exp(-log_sd)

    def _theta(self, z: _Array) -> Theta:
        free = {name: self._data.x.new_tensor(value) for name, value in self._named(z).items()}
        return {**self._fixed, **free}

    def _named(self, z: _Array) -> dict[str, float]:
        values = np.where(self._log, np.exp(np.where(self._log, z, 0.0).clip(-600, 600)), z)
        return dict(zip(self._free, values.tolist(), strict=True))

    def _coordinates(self, values: _Array) -> _Array:
        with np.errstate(divide="ignore"):
            return np.where(self._log, np.log(np.where(self._log, values, 1.0)), values)


def _inverse(information: _Array) -> _Array:
    """Invert on the scale of correlations, with a small ridge for what is not identified."""
    scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), np.inf))
    outer = np.outer(scale, scale)
    return outer * np.linalg.inv(information * outer + 1e-10 * np.eye(len(scale)))
