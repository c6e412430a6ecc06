"""The prior, as a density on the unit cube that is added to the objective's estimates."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from botorch_boop.doubts import advise
from botorch_boop.engine.policy import WarmStart
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.evaluation import Evaluation
from botorch_boop.items import is_number, to_float
from botorch_boop.models.constraints import difference_step
from botorch_boop.space.space import Space
from botorch_boop.threads import as_the_user_has_it

LogPrior: TypeAlias = Callable[[Tensor], Any]
# Many densities are not defined on a bound itself, so the prior is read this many sides inside.
_INSIDE = 1e-9
# The prior is first tried at this many points.
_PROBES = 200


class PriorError(TypeError):
    """The user's log prior broke. No fit may take that for its own arithmetic."""


class Prior:
    """Without a `log_prior` it is flat on the cube, where it integrates to 1."""

    def __init__(self, log_prior: LogPrior | None, space: Space) -> None:
        if log_prior is not None and not callable(log_prior):
            raise TypeError(f"log_prior must be a function of x, not {log_prior!r}")
        if log_prior is None and space.open_sides.any():
            raise ValueError(
                advise("no flat prior exists within open bounds", log_prior="pass a log_prior")
            )
        self._log_prior, self._space = log_prior, space
        self._terms = np.zeros((0, space.dimension + 1))
        self._inside = _INSIDE + 2 * space.resolution
        self._has_gaps = bool(np.isneginf(self(self._probes(_PROBES))).any())

    def start(self, x0: Tensor | None, warm_start: WarmStart) -> Tensor | None:
        """Where to begin: at `x0`; or, if the prior is hard to find, at a point where it has mass.

        Raises:
            ValueError: If no such point is found.
        """
        space = self._space
        if np.isfinite(self(self._probes(_PROBES))).any() or not self._has_gaps:
            return x0
        given = [each.x if isinstance(each, Evaluation) else each[0] for each in warm_start]
        known = [space.point(x, anywhere=True) for x in ([] if x0 is None else [x0]) + given]
        if any(space.contains(x) and self._at(x) > -math.inf for x in known):
            return x0
        for u in (U := self._probes(_PROBES**2 // 8)):
            if np.isfinite(self(u[None])[0]):
                return space.from_unit(torch.from_numpy(u))
        raise ValueError(
            f"the prior is zero at all the {len(U):,} points that were tried within the bounds. "
            "Check log_prior against them. If its mass lies in a small part, narrow the bounds to "
            "that, or pass an x0 there"
        )

    def __call__(self, U: ndarray) -> ndarray:
        """The log density at `n x d` points of the unit cube."""
        if self._log_prior is None or not len(U):
            return np.zeros(len(U))
        X = self._space.from_unit(torch.from_numpy(U.clip(self._inside, 1 - self._inside)))
        stretch = [self._space.rates(x).log().sum().item() for x in X]
        return np.array([self._at(x) for x in X]) + stretch

    def allows(self, U: ndarray) -> ndarray:
        """Which of `n x d` points it has mass at. It is not asked if it has shown no gap."""
        if not (self._has_gaps or np.isneginf(self._terms[:, 0]).any()):
            return np.ones(len(U), dtype=bool)
        return np.isfinite(self(U))

    def goes_on_at(self, x: Tensor) -> bool:
        """Whether it has mass at a point outside the bounds, in the user's units."""
        try:
            return self._at(x) > -math.inf
        except PriorError:
            return False

    def _probes(self, n: int) -> ndarray:
        """About `n` feasible points: the middle, and then random ones."""
        d, constraints = self._space.dimension, self._space.constraints
        U = np.vstack([np.full(d, 0.5), np.random.default_rng(0).random((n - 1, d))])
        if constraints is None:
            return U
        return np.vstack([constraints.interior, U[constraints.allow(U)]])

    def _at(self, x: Tensor) -> float:
        assert self._log_prior is not None
        try:
            with as_the_user_has_it():
                value = self._log_prior(x.clone())
        except Exception as error:
            raise PriorError(f"log_prior failed at {x.tolist()}: {error}") from error
        if not is_number(value) or not (number := to_float(value)) < math.inf:
            raise PriorError(
                f"log_prior must give one number, or -inf, but gave {value!r} at {x.tolist()}"
            )
        return number

    def added_to(self, snapshot: Snapshot, excluded: float) -> Snapshot:
        """The log posterior, for ever longer snapshots of one history.

        Where the prior is 0, the value is `excluded`.
        """
        if self._log_prior is None:
            return snapshot
        data, done = snapshot.data, len(self._terms)
        more = zip(data.X[done:], data.has_gradient[done:], strict=True)
        self._terms = np.vstack([self._terms, *(self._term(*each) for each in more)])
        offset, slope = self._terms[:, 0], self._terms[:, 1:]
        value = np.where(np.isfinite(offset), data.value + offset, excluded)
        gradient = np.where(np.isfinite(slope).all(1, keepdims=True), data.gradient + slope, np.nan)
        return snapshot._replace(data=data._replace(value=value, gradient=gradient))

    def _term(self, u: ndarray, sloped: bool) -> ndarray:
        """The log density, and then its gradient. That is a difference, so it needs no autograd."""
        value, slope = self(u[None])[0], np.full(len(u), np.nan)
        if sloped and math.isfinite(value):
            steps = np.where(u < 0.5, 1, -1) * difference_step(self._space.resolution)
            slope = (self(u + np.diag(steps)) - value) / steps
        return np.r_[value, slope]
