"""The search as ask and tell."""

from __future__ import annotations

import itertools
import math
import numbers
import secrets
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_boop.history import Evaluation, Forecast, Observations
from botorch_boop.methods import METHODS
from botorch_boop.methods.base import Proposal, Step
from botorch_boop.result import Result, SearchWarning
from botorch_boop.space import Bounds, Point, Space
from botorch_boop.stopping import EarlyStopping, Reading, check_estimate
from botorch_boop.threads import limited_threads

Objective = Callable[[Tensor, int], Any]

# Each use of randomness has its own stream, so that none depends on what was drawn before it.
_DESIGN, _FIT, _PROPOSE, _EVALUATE, _CONFIRM = range(5)
# The share of a budget that is kept for the fresh run at the winner.
_RESERVE = 0.1


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate (`x`, of shape `d`), with the `seed` to use and when to `stop`."""

    x: Tensor
    seed: int
    stop: EarlyStopping
    number: int | None = None
    forecast: Forecast | None = None

    def run(self, objective: Objective) -> Reading:
        """Evaluate `objective` here, and stop it early if that is right."""
        return self.stop.read(objective(self.x.clone(), self.seed))


class Optimizer:
    """The search of `maximize`, for those who run the evaluations themselves.

    The arguments are those of `maximize`.

    Example:
        >>> def objective(x, seed):
        ...     return -((x[0] - 2) ** 2), 0.0
        >>> optimizer = Optimizer({"a": (0, 5)}, seed=0)
        >>> while not optimizer.done:
        ...     trial = optimizer.ask()
        ...     optimizer.tell(trial, *trial.run(objective))
        >>> round(optimizer.result(objective).params["a"], 1)
        2.0
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        seed: int | None = None,
        max_evaluations: int | None = None,
        max_effort: float | None = None,
        budget: float | None = None,
        alpha: float = 0.001,
        tolerance: float | None = None,
        initial_points: int | None = None,
        method: str = "boop",
    ) -> None:
        self._space = Space(bounds)
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        _check_whole(0, seed=seed)
        _check_whole(1, max_evaluations=max_evaluations, initial_points=initial_points)
        _check_positive(budget=budget, tolerance=tolerance, max_effort=max_effort)
        d = self._space.dimension
        self._method = METHODS[method]
        self._seed = secrets.randbits(32) if seed is None else int(seed)
        self._max_evaluations = max_evaluations or self._method.max_evaluations(d)
        self._budget = budget or math.inf
        self._tolerance = tolerance
        self._stop = EarlyStopping(alpha=alpha, max_effort=max_effort or self._method.max_effort)
        size = initial_points or self._method.initial_points(d)
        self._design = self._method.design(size, d, self._rng(_DESIGN))

        self._history: list[Evaluation] = []
        self._pending: dict[int, Trial] = {}
        self._fitted: Step | None = None

    @property
    def history(self) -> tuple[Evaluation, ...]:
        """The evaluations that have been told, in order."""
        return tuple(self._history)

    @property
    def done(self) -> bool:
        """Whether the search has converged or reached a limit, counting pending trials."""
        return self._reason() is not None

    def ask(self) -> Trial:
        """Choose the next point. It counts as pending until it is told."""
        taken = {e.number for e in self._history} | set(self._pending)
        number = next(i for i in itertools.count() if i not in taken)
        proposal = self._propose(number)
        stop = replace(self._stop, tolerance=proposal.stderr, max_effort=self._effort_cap())
        if (forecast := proposal.forecast) is not None and proposal.competes:
            stop = replace(
                stop, best_f=forecast.best_f, mean=forecast.mean, variance=forecast.sd**2
            )
        x = self._space.from_unit(proposal.x)
        self._pending[number] = Trial(x, self._seed_for(_EVALUATE, number), stop, number, forecast)
        return self._pending[number]

    def tell(
        self,
        trial: Trial | Point,
        value: float,
        stderr: float | None = None,
        effort: float = 1.0,
        status: str = "complete",
    ) -> None:
        """Record an estimate for a trial from `ask`, or for any other point in the box.

        Without a standard error the noise is inferred.
        """
        estimate = check_estimate((value, stderr, effort))
        x = self._space.point(trial.x if isinstance(trial, Trial) else trial)
        matches = [n for n, pending in self._pending.items() if torch.equal(pending.x, x)]
        if isinstance(trial, Trial):
            matches = [n for n in matches if n == trial.number]
            if not matches:
                raise ValueError("this trial has been told already, or is another search's")
        number = matches[0] if matches else None
        forecast = None if number is None else self._pending.pop(number).forecast
        self._history.append(Evaluation(x, *estimate, status, number, forecast))
        self._fitted = None

    def result(self, objective: Objective) -> Result:
        """Recommend a point, and estimate its value by a fresh run of `objective` there.

        The estimates that chose the winner are too high on average, so none of them is reused.
        """
        if not self._history:
            raise ValueError("there is no result before the first evaluation has been told")
        step, tolerance, spent = self._step(), self._current_tolerance(), self._spent()
        cap = min(self._stop.max_effort or math.inf, max(self._budget - spent, self._cheapest()))
        stop = EarlyStopping(tolerance=tolerance, max_effort=cap if cap < math.inf else None)
        x = self._space.from_unit(step.best)
        value, stderr, effort, _ = Trial(x, self._seed_for(_CONFIRM), stop).run(objective)
        stderr = step.inferred_stderr if stderr is None else stderr
        reason = self._reason() or "unfinished"
        result = Result(
            x, value, stderr, spent + effort, reason, tolerance, self.history, self._space
        )
        for name, side in result.on_bounds.items():
            warnings.warn(
                f"the optimum lies on the {side} bound of {name} ({result.params[name]:g}); "
                "a wider bound may hold a better one",
                SearchWarning,
                stacklevel=2,
            )
        return result

    def _reason(self) -> str | None:
        if self._history and self._history[-1].forecast is not None and self._step().converged:
            return "converged"
        if len(self._history) + len(self._pending) >= self._max_evaluations:
            return "max_evaluations"
        if self._history and self._room() < self._cheapest():
            return "budget"
        return None

    def _propose(self, number: int) -> Proposal:
        pending = torch.zeros(0, self._space.dimension, dtype=torch.float64)
        if self._pending:
            pending = self._space.to_unit(torch.stack([t.x for t in self._pending.values()]))
        rng = self._rng(_PROPOSE, number)
        if self._design_is_done():
            with torch.no_grad(), limited_threads():
                return self._step().propose(pending, rng)
        if number < len(self._design):
            return Proposal(self._design[number], None, self._method.initial_stderr)
        anywhere = torch.from_numpy(rng.random(self._space.dimension))
        return Proposal(anywhere, None, self._method.initial_stderr)

    def _design_is_done(self) -> bool:
        """Points from elsewhere stand in for initial ones, unless they crowd together."""
        ours = sum(e.number is not None for e in self._history)
        theirs = {
            tuple((20 * self._space.to_unit(e.x)).round().tolist())
            for e in self._history
            if e.number is None
        }
        return ours + len(theirs) >= len(self._design)

    def _step(self) -> Step:
        if self._fitted is None:
            data = Observations.of(self._history, self._space)
            rng = self._rng(_FIT, len(self._history))
            with torch.no_grad(), limited_threads():
                self._fitted = self._method.step(data, self._current_tolerance(), rng)
        return self._fitted

    def _current_tolerance(self) -> float:
        """0.05, which suits a log likelihood, or less for an objective that varies little."""
        if self._tolerance is not None:
            return self._tolerance
        values = [e.value for e in self._history]
        noise = max(e.stderr or 0.0 for e in self._history)
        return min(0.05, max((max(values) - min(values)) / 200, noise / 10)) or 0.05

    def _spent(self) -> float:
        return sum(e.effort for e in self._history)

    def _cheapest(self) -> float:
        return min((e.effort for e in self._history), default=0.0)

    def _room(self) -> float:
        """What is left of the budget, after pending trials and the fresh run at the winner."""
        if self._budget == math.inf:
            return math.inf
        promised = sum(t.stop.max_effort or 0.0 for t in self._pending.values())
        reserve = max(_RESERVE * self._budget, self._cheapest())
        return self._budget - self._spent() - promised - reserve

    def _effort_cap(self) -> float | None:
        """No evaluation takes more than `max_effort`, or than a tenth of the budget."""
        share = max(min(self._room(), _RESERVE * self._budget), self._cheapest(), 1e-9)
        cap = min(self._stop.max_effort or math.inf, share)
        return cap if cap < math.inf else None

    def _rng(self, purpose: int, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, number])

    def _seed_for(self, purpose: int, number: int = 0) -> int:
        return int(self._rng(purpose, number).integers(2**31))


def _check_whole(least: int, **settings: int | None) -> None:
    for name, value in settings.items():
        if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
            raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")


def _check_positive(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value!r}")
