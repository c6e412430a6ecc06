"""The search as ask and tell."""

from __future__ import annotations

import itertools
import math
import numbers
import secrets
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch
from botorch.exceptions import ModelFittingError

from botorch_boop.search.budget import Budget
from botorch_boop.search.fresh_run import confirm
from botorch_boop.search.history import Evaluation, Observations, WarmStart
from botorch_boop.search.journal import records
from botorch_boop.search.journal.writer import Journal
from botorch_boop.search.methods import METHODS
from botorch_boop.search.methods.base import Proposal, Step
from botorch_boop.search.methods.blind import BlindStep
from botorch_boop.search.result import Result, warn
from botorch_boop.search.space import Bounds, Point, Space
from botorch_boop.search.trial import Objective, ObjectiveError, Outcome, Trial
from botorch_boop.search.workers import Workers
from botorch_boop.stopping import EarlyStopping
from botorch_boop.threads import limited_threads

# Each use of randomness has its own stream, so that none depends on what was drawn before it.
_DESIGN, _FIT, _PROPOSE, _EVALUATE, _CONFIRM = range(5)
MOST_EVALUATIONS = 5000
_MODEL_ERRORS = (ArithmeticError, ModelFittingError, RuntimeError, ValueError)


class Optimizer:
    """The search of `maximize`, for those who run the evaluations themselves.

    The arguments are those of `maximize`. With a journal, use it in a `with` block, or `close` it.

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
        journal: str | PathLike[str] | None = None,
        label: str | None = None,
        warm_start: WarmStart = (),
    ) -> None:
        self._space = Space(bounds)
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        _check_whole(0, seed=seed)
        _check_whole(1, max_evaluations=max_evaluations, initial_points=initial_points)
        _check_positive(budget=budget, tolerance=tolerance, max_effort=max_effort)
        d = self._space.dimension
        self._method = METHODS[method]
        self._max_evaluations = max_evaluations or self._method.max_evaluations(d)
        self._total = budget or math.inf
        self._tolerance = tolerance
        self._stop = EarlyStopping(alpha=alpha, max_effort=max_effort or self._method.max_effort)
        elsewhere = [self._from_elsewhere(each) for each in warm_start]
        if outside := sum(not self._space.contains(e.x) for e in elsewhere):
            warn(f"{outside} points of the warm start lie outside the bounds, and are left out")
            elsewhere = [e for e in elsewhere if self._space.contains(e.x)]

        state = records.Contents(
            self._space, secrets.randbits(32) if seed is None else int(seed), label
        )
        self._journal = None if journal is None else Journal(journal, state)
        state = state if self._journal is None else self._journal.contents
        self._seed = state.seed if seed is None else int(seed)
        size = initial_points or self._method.initial_points(d)
        self._design = self._method.design(size, d, self._rng(_DESIGN))
        self._width = 1.0 if initial_points else self._method.initial_width
        # If all that a journal holds is failures, their cause may have been mended since.
        kept = state.history if any(not e.failed for e in state.history) else []
        self._history = [replace(e, x=e.x.to(self._space.device)) for e in kept]
        self._pending: dict[int, Trial] = {}
        self._fitted: Step | None = None
        self._result = state.result
        for evaluation in elsewhere:
            if evaluation not in kept:
                self._record(evaluation)

    def __enter__(self) -> Optimizer:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the journal, so that another search may resume it."""
        if self._journal is not None:
            self._journal.close()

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
        self._require_a_success()
        taken = {e.number for e in self._history} | set(self._pending)
        number = next(i for i in itertools.count() if i not in taken)
        proposal = self._propose(number)
        stop = replace(self._stop, tolerance=proposal.stderr, max_effort=self._budget().for_next)
        if (forecast := proposal.forecast) is not None and proposal.competes:
            stop = replace(
                stop, best_f=forecast.best_f, mean=forecast.mean, variance=forecast.sd**2
            )
        x = self._space.from_unit(proposal.x)
        # A warm start may come from a search with this seed, whose noise must not be repeated.
        seed = self._seed_for(_EVALUATE, number, sum(e.number is None for e in self._history))
        self._pending[number] = Trial(x, seed, stop, number, forecast)
        return self._pending[number]

    def tell(
        self,
        trial: Trial | Point,
        value: float,
        stderr: float | None = None,
        effort: float = 1.0,
        status: str = "complete",
        cause: str | None = None,
    ) -> None:
        """Record an estimate for a trial from `ask`, or for any other point in the box.

        Without a standard error the noise is inferred. A value that is not finite is a failure.
        """
        outcome = Outcome(value, stderr, effort, status, cause).checked()
        x = self._space.point(trial.x if isinstance(trial, Trial) else trial)
        matches = [n for n, pending in self._pending.items() if torch.equal(pending.x, x)]
        if isinstance(trial, Trial):
            matches = [n for n in matches if n == trial.number]
            if not matches:
                raise ValueError("this trial has been told already, or is another search's")
        number = matches[0] if matches else None
        forecast = None if number is None else self._pending[number].forecast
        self._record(Evaluation(x, *outcome, number, forecast))
        self._pending = {n: pending for n, pending in self._pending.items() if n != number}

    def result(self, objective: Objective) -> Result:
        """Recommend a point, and estimate its value by a fresh run of `objective` there.

        The estimates that chose the winner are too high on average, so none of them is reused.
        """
        return self._confirm(Workers(objective))

    def _confirm(self, workers: Workers) -> Result:
        if not self._history:
            raise ValueError("there is no result before the first evaluation has been told")
        self._require_a_success(now=True)
        reason, tolerance = self._reason() or "unfinished", self._current_tolerance()
        if self._result is None or self._result.tolerance != tolerance:
            seeds = (self._seed_for(_CONFIRM, i, len(self._history)) for i in itertools.count())
            so_far = self._best_so_far(reason)
            self._result = confirm(so_far, self._step(), workers, seeds, self._budget())
            if self._journal is not None:
                self._journal.append(records.result_record(self._result))
        for name, side in self._result.on_bounds.items():
            warn(
                f"the optimum lies on the {side} bound of {name} ({self._result.params[name]:g}); "
                "a wider bound may hold a better one"
            )
        return replace(self._result, reason=reason)

    def _best_so_far(self, reason: str) -> Result:
        result = Result._best_of(self._history, self._space, reason)
        return replace(result, tolerance=self._current_tolerance())

    def _from_elsewhere(self, given: Evaluation | Sequence[Any]) -> Evaluation:
        if isinstance(given, Evaluation):
            given = (given.x, given.value, given.stderr, given.effort, given.status, given.cause)
        if not isinstance(given, tuple | list) or len(given) < 2:
            raise ValueError(f"a warm start holds (x, value, stderr) tuples, not {given!r}")
        return Evaluation(
            self._space.point(given[0], anywhere=True), *Outcome(*given[1:]).checked()
        )

    def _record(self, evaluation: Evaluation) -> None:
        if len(self._history) >= MOST_EVALUATIONS:
            raise ValueError(f"a history holds at most {MOST_EVALUATIONS} evaluations")
        self._history.append(evaluation)
        self._fitted = self._result = None
        if self._journal is not None:
            self._journal.append(records.evaluation_record(evaluation))

    def _require_a_success(self, now: bool = False) -> None:
        ours = [e for e in self._history if e.number is not None]
        if (now or len(ours) >= len(self._design)) and all(e.failed for e in self._history):
            raise ObjectiveError(
                f"the objective failed at every one of the {len(self._history)} initial points. "
                f"The first was {self._history[0].x.tolist()}, with {self._history[0].cause}"
            )

    def _reason(self) -> str | None:
        if self._history and self._history[-1].forecast is not None and self._step().converged:
            return "converged"
        ours = sum(e.number is not None for e in self._history) + len(self._pending)
        if (
            ours >= self._max_evaluations
            or len(self._history) + len(self._pending) >= MOST_EVALUATIONS
        ):
            return "max_evaluations"
        return "budget" if self._budget().exhausted else None

    def _propose(self, number: int) -> Proposal:
        pending = torch.zeros(0, self._space.dimension, dtype=torch.float64)
        if self._pending:
            pending = self._space.to_unit(torch.stack([t.x for t in self._pending.values()]))
        rng = self._rng(_PROPOSE, number)
        if self._design_is_done():
            try:
                with torch.no_grad(), limited_threads():
                    proposal = self._step().propose(pending, rng)
                if not all(map(math.isfinite, [*proposal.x, *(proposal.forecast or ())[:3]])):
                    raise FloatingPointError("its proposal is not finite")
            except _MODEL_ERRORS as error:
                return self._without_model(error).propose(pending, rng)
            return proposal
        if number < len(self._design):
            # While nothing has worked, the middle of the box may be the wrong place to look.
            width = 1.0 if self._history and all(e.failed for e in self._history) else self._width
            x = 0.5 + width * (self._design[number] - 0.5)
            return Proposal(x, None, self._method.initial_stderr)
        anywhere = torch.from_numpy(rng.random(self._space.dimension))
        return Proposal(anywhere, None, self._method.initial_stderr)

    @property
    def _nearly_ready(self) -> bool:
        """Whether spare trials will soon complete the design, so a blind one would be a waste."""
        spare = len(self._history) + len(self._pending) > len(self._design)
        return bool(self._history and self._pending) and spare and not self._design_is_done()

    def _design_is_done(self) -> bool:
        """Points from elsewhere stand in for initial ones, unless they crowd together."""
        ours = sum(e.number is not None for e in self._history)
        theirs = {
            tuple((20 * self._space.to_unit(e.x)).round().tolist())
            for e in self._history
            if e.number is None
        }
        return ours + len(theirs) >= len(self._design) and not all(e.failed for e in self._history)

    def _step(self) -> Step:
        if self._fitted is None:
            data = Observations.of(self._history, self._space)
            rng = self._rng(_FIT, len(self._history))
            try:
                with torch.no_grad(), limited_threads():
                    self._fitted = self._method.step(data, self._current_tolerance(), rng)
            except _MODEL_ERRORS as error:
                self._fitted = self._without_model(error)
        return self._fitted

    def _without_model(self, error: Exception) -> Step:
        warn(f"the surrogate failed ({type(error).__name__}: {error}), so this step is random")
        return BlindStep(Observations.of(self._history, self._space))

    def _current_tolerance(self) -> float:
        """0.05, which suits a log likelihood, or less for an objective that varies little."""
        if self._tolerance is not None:
            return self._tolerance
        values = [e.value for e in self._history if not e.failed]
        noise = max(e.stderr or 0.0 for e in self._history)
        return min(0.05, max((max(values) - min(values)) / 200, noise / 10)) or 0.05

    def _budget(self) -> Budget:
        each = self._stop.max_effort or math.inf
        return Budget(self._total, each, self._history, self._pending.values())

    def _rng(self, purpose: int, number: int = 0, after: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, number, after])

    def _seed_for(self, purpose: int, number: int, after: int) -> int:
        return int(self._rng(purpose, number, after).integers(2**31))


def _check_whole(least: int, **settings: int | None) -> None:
    for name, value in settings.items():
        if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
            raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")


def _check_positive(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value!r}")
