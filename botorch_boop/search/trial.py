"""One evaluation, from its point to its outcome. This is all that a worker needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_boop.evaluation import (
    Evaluation,
    Forecast,
    GradientOutcome,
    Outcome,
    as_outcome,
    failure,
)
from botorch_boop.items import ContractError
from botorch_boop.stopping import EarlyStopping, evaluate

Objective = Callable[[Tensor, int], Any]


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


def run_trial(
    trial: Trial, objective: Objective, wanted: Callable[[], bool] = lambda: True
) -> Evaluation:
    """The record of `Trial.run`. The stream is closed as soon as it is no longer `wanted`."""
    efforts = [0.0]

    def spent(effort: float) -> None:
        efforts.append(effort)
        if not wanted():
            raise InterruptedError("the search has ended")

    try:
        return evaluate(trial.stop, trial.x, objective(trial.x.clone(), trial.seed), spent)
    except ContractError:
        raise
    except Exception as error:
        return failure(trial.x, error, efforts[-1])
