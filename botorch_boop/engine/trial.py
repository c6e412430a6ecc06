"""One evaluation, from its point to its outcome. This is all that a worker needs."""

from __future__ import annotations

import math
import sys
import threading
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_boop.engine.journal.records import VERSION, read_reason, reason_fields, require_version
from botorch_boop.engine.objective import Objective, call, order_of
from botorch_boop.engine.randomness import seeded_globally
from botorch_boop.engine.recall import require_wanted
from botorch_boop.evaluation import (
    Evaluation,
    GradientOutcome,
    Outcome,
    as_outcome,
    failure,
    reordered,
)
from botorch_boop.items import ContractError, is_number, to_builtin, to_float
from botorch_boop.reasons import Forecast, Phase, Reason, as_forecast, from_forecast
from botorch_boop.space.bounds import Value
from botorch_boop.space.space import Space
from botorch_boop.stopping import EarlyStopping, GradientGoal, evaluate
from botorch_boop.threads import usable


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate (`x`, of shape `d`), with the `seed` to use and when to `stop`.

    Its `number` and its `reason` go into the record. `names` are those of the parameters in `x`.
    `by_position` says that the search has evaluations for which those names were ignored.
    `params` is the point as a dict, which the objective gets if the search is `by_name`.
    """

    x: Tensor
    seed: int
    stop: EarlyStopping
    number: int | None = None
    reason: Reason | None = None
    names: tuple[str, ...] = ()
    by_position: bool = False
    params: dict[str, Value] | None = None
    by_name: bool = False

    @property
    def forecast(self) -> Forecast | None:
        """The surrogate's belief about the point, if the surrogate chose it."""
        return as_forecast(self.reason)

    def run(self, objective: Objective) -> Outcome | GradientOutcome:
        """Evaluate `objective` here, and stop it early if that is right.

        It gives `(value, stderr, effort, status, cause)`, and then any gradient and its error.
        An exception or a value that is not finite gives a failed outcome. Only a breach of the
        objective's contract is raised, since it would recur at every point.
        """
        return as_outcome(run_trial(self, objective))

    def __getstate__(self) -> dict[str, Any]:
        stop = {each.name: to_builtin(getattr(self.stop, each.name)) for each in fields(self.stop)}
        return {
            "version": VERSION,
            "x": self.x.tolist(),
            "device": str(self.x.device),
            "dtype": str(self.x.dtype).removeprefix("torch."),
            "seed": self.seed,
            "stop": stop | {"gradient_goal": tuple(map(to_builtin, self.stop.gradient_goal))},
            "number": self.number,
            **reason_fields(self.reason),
            "names": self.names,
            "by_position": self.by_position,
            "params": self.params,
            "by_name": self.by_name,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:  # An older release pickled its attributes.
            vars(self).update(reason=from_forecast(state.pop("forecast")), **state)
            return
        require_version(state["version"], "the pickled trial")
        dtype = getattr(torch, state.get("dtype", "float64"))
        goal = GradientGoal(*state["stop"]["gradient_goal"])
        vars(self).update(
            {name: state[name] for name in ("seed", "number", "names", "by_position")},
            x=torch.tensor(state["x"], dtype=dtype, device=usable(state["device"])),
            params=state.get("params"),
            by_name=state.get("by_name", False),
            stop=EarlyStopping(**state["stop"] | {"gradient_goal": goal}),
            reason=read_reason(state),
        )


def trial_in(
    space: Space,
    x: Tensor,
    seed: int,
    stop: EarlyStopping,
    number: int | None = None,
    reason: Reason | None = None,
    by_position: bool = False,
) -> Trial:
    named = space.names, by_position, space.params(x), space.by_name
    return Trial(x, seed, stop, number, reason, *named)


def run_trial(trial: Trial, objective: Objective) -> Evaluation:
    """The record of `Trial.run`. The stream is closed as soon as the search recalls it."""
    efforts, earlier = [0.0], sys.exception()
    order = order_of(objective, trial.names, trial.by_position) or list(range(len(trial.x)))

    def spent(effort: float) -> None:
        efforts.append(effort)
        require_wanted()

    try:
        require_wanted()
        x = trial.x[order]
        with without_doubts() if _is_in_passing(trial) else nullcontext(), _seeded(trial):
            given = call(objective, dict(trial.params or {}) if trial.by_name else x, trial.seed)
            found = evaluate(_reordered(trial.stop, order), trial.x[order], given, spent)
    except ContractError:
        raise
    except Exception as error:
        if _follows_an_interrupt(error, earlier):
            raise KeyboardInterrupt from error
        return failure(trial.x, error, max(efforts[-1], _effort_in(error)))
    return reordered(found, np.argsort(order).tolist())


def _seeded(trial: Trial) -> AbstractContextManager[Any]:
    """Threads share torch's global generator, so none of them may seed it."""
    is_main = threading.current_thread() is threading.main_thread()
    return seeded_globally(trial.seed, trial.x.device) if is_main else nullcontext()


def _reordered(stop: EarlyStopping, order: list[int]) -> EarlyStopping:
    if (goal := stop.gradient_goal).weights is None:
        return stop
    return replace(stop, gradient_goal=goal.weighted(np.array(goal.weights)[np.ix_(order, order)]))


def _effort_in(error: Exception) -> float:
    """An objective may say what it had spent, by an attribute of the exception."""
    effort = getattr(error, "effort", 0.0)
    return to_float(effort) if is_number(effort) and math.isfinite(effort) else 0.0


def _follows_an_interrupt(error: BaseException | None, earlier: BaseException | None) -> bool:
    """Whether Ctrl-C caused this error, as it may while the objective's code unwinds."""
    while error is not None and error is not earlier:
        if isinstance(error, KeyboardInterrupt):
            return True
        error = error.__context__
    return False


def without_doubts() -> AbstractContextManager[Any]:
    """Hides `RuntimeWarning`s, which is what estimators' doubts and overflows are.

    A search passes through points where nothing works well. Only the answer's doubts matter, and
    its fresh run raises those.
    """
    return warnings.catch_warnings(action="ignore", category=RuntimeWarning)


def _is_in_passing(trial: Trial) -> bool:
    """Whether to hide this trial's warnings. Only the main thread may change the filters."""
    phase = trial.reason and trial.reason.phase
    passing = trial.number is not None and phase != Phase.TEST
    return passing and threading.current_thread() is threading.main_thread()
