"""One evaluation, from its point to its outcome. This is all that a worker needs."""

from __future__ import annotations

import sys
import threading
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_boop.engine.objective import Objective, call
from botorch_boop.engine.recall import require_wanted
from botorch_boop.evaluation import (
    Evaluation,
    Forecast,
    GradientOutcome,
    Outcome,
    Phase,
    as_outcome,
    failure,
)
from botorch_boop.items import ContractError
from botorch_boop.stopping import EarlyStopping, evaluate


class ObjectiveError(RuntimeError):
    """The objective failed wherever it was tried."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate (`x`, of shape `d`), with the `seed` to use and when to `stop`."""

    x: Tensor
    seed: int
    stop: EarlyStopping
    number: int | None = None
    forecast: Forecast | None = None

    def run(self, objective: Objective) -> Outcome | GradientOutcome:
        """Evaluate `objective` here, and stop it early if that is right.

        It gives `(value, stderr, effort, status, cause)`, and then any gradient and its error.
        An exception or a value that is not finite gives a failed outcome. Only a breach of the
        objective's contract is raised, since it would recur at every point.
        """
        return as_outcome(run_trial(self, objective))


def run_trial(trial: Trial, objective: Objective) -> Evaluation:
    """The record of `Trial.run`. The stream is closed as soon as the search recalls it."""
    efforts, earlier = [0.0], sys.exception()

    def spent(effort: float) -> None:
        efforts.append(effort)
        require_wanted()

    try:
        require_wanted()
        with without_doubts() if _is_in_passing(trial) else nullcontext():
            return evaluate(
                trial.stop, trial.x, call(objective, trial.x.clone(), trial.seed), spent
            )
    except ContractError:
        raise
    except Exception as error:
        if _follows_an_interrupt(error, earlier):
            raise KeyboardInterrupt from error
        return failure(trial.x, error, efforts[-1])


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
    phase = trial.forecast and trial.forecast.phase
    passing = trial.number is not None and phase not in (Phase.EXPLORE, Phase.TEST)
    return passing and threading.current_thread() is threading.main_thread()
