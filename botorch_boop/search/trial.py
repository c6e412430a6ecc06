"""One evaluation, from its point to its outcome. This is all that a worker needs."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from botorch_boop.items import ContractError, check_estimate
from botorch_boop.search.history import Forecast
from botorch_boop.stopping import EarlyStopping

Objective = Callable[[Tensor, int], Any]


class ObjectiveError(RuntimeError):
    """The objective failed wherever it was tried."""


class Outcome(NamedTuple):
    """How an evaluation ended, in the order that `Optimizer.tell` takes."""

    value: float
    stderr: float | None = None
    effort: float = 1.0
    status: str = "complete"
    cause: str | None = None

    @classmethod
    def failure(cls, error: BaseException, effort: float = 0.0) -> Outcome:
        """The cause is one line that names the error, and then its traceback."""
        headline = " ".join(f"{type(error).__name__}: {error}".split())
        cause = f"{headline}\n{''.join(traceback.format_exception(error))}"
        return cls(math.nan, None, effort, "failed", cause)

    def checked(self) -> Outcome:
        """In plain floats, and as a failure if the estimate is not finite."""
        cause = self.cause
        if self.status != "failed":
            try:
                return Outcome(*check_estimate(self[:3]), self.status)
            except FloatingPointError as error:
                cause = cause or str(error)
        effort = float(self.effort)
        return Outcome(
            math.nan, None, effort if 0 < effort < math.inf else 0.0, "failed", cause or "unknown"
        )


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate (`x`, of shape `d`), with the `seed` to use and when to `stop`."""

    x: Tensor
    seed: int
    stop: EarlyStopping
    number: int | None = None
    forecast: Forecast | None = None

    def run(self, objective: Objective) -> Outcome:
        """Evaluate `objective` here, and stop it early if that is right.

        An exception or a value that is not finite gives a failed outcome. Only a breach of the
        objective's contract is raised, since it would recur at every point.
        """
        efforts = [0.0]
        try:
            return Outcome(*self.stop.read(objective(self.x.clone(), self.seed), efforts.append))
        except ContractError:
            raise
        except Exception as error:
            return Outcome.failure(error, efforts[-1])
