"""One evaluation, from its point to its outcome. This is all that a worker needs."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from botorch_boop.items import ContractError, check_estimate, check_gradient
from botorch_boop.search.history import Forecast
from botorch_boop.stopping import EarlyStopping

Objective = Callable[[Tensor, int], Any]


class ObjectiveError(RuntimeError):
    """The objective failed wherever it was tried."""


class PlainOutcome(NamedTuple):
    """An `Outcome` that has no gradient, as users unpack it."""

    value: float
    stderr: float | None
    effort: float
    status: str
    cause: str | None


class Outcome(NamedTuple):
    """How an evaluation ended, in the order that `Optimizer.tell` takes."""

    value: float
    stderr: float | None = None
    effort: float = 1.0
    status: str = "complete"
    cause: str | None = None
    gradient: Any = None
    gradient_stderr: Any = None

    @classmethod
    def failure(cls, error: BaseException, effort: float = 0.0) -> Outcome:
        """The cause is one line that names the error, and then its traceback."""
        headline = " ".join(f"{type(error).__name__}: {error}".split())
        cause = f"{headline}\n{''.join(traceback.format_exception(error))}"
        return cls(math.nan, None, effort, "failed", cause)

    def checked(self, d: int) -> Outcome:
        """In plain floats and `d`-vectors, and as a failure if the estimate is not finite."""
        cause = self.cause
        if self.status != "failed":
            gradient, error = check_gradient(self.gradient, self.gradient_stderr, d)
            try:
                estimate = check_estimate(self[:3], silent=gradient is not None)
                return Outcome(*estimate, self.status, None, gradient, error)
            except FloatingPointError as fault:
                cause = cause or str(fault)
        effort = float(self.effort)
        return Outcome(
            math.nan, None, effort if 0 < effort < math.inf else 0.0, "failed", cause or "unknown"
        )

    def without_gradient(self) -> Outcome:
        """The value alone, or a failure if there is none."""
        if self.stderr == math.inf and self.gradient is not None:
            cause = "the objective gave a gradient, but never a value"
            return Outcome(math.nan, None, self.effort, "failed", cause)
        return Outcome(*self[:5])


@dataclass(frozen=True, eq=False)
class Trial:
    """A point to evaluate (`x`, of shape `d`), with the `seed` to use and when to `stop`."""

    x: Tensor
    seed: int
    stop: EarlyStopping
    number: int | None = None
    forecast: Forecast | None = None

    def run(self, objective: Objective) -> Outcome | PlainOutcome:
        """Evaluate `objective` here, and stop it early if that is right.

        It gives `(value, stderr, effort, status, cause)`, and then any gradient and its error.
        An exception or a value that is not finite gives a failed outcome. Only a breach of the
        objective's contract is raised, since it would recur at every point.
        """
        outcome = self.outcome(objective)
        return PlainOutcome(*outcome[:5]) if outcome.gradient is None else outcome

    def outcome(self, objective: Objective, wanted: Callable[[], bool] = lambda: True) -> Outcome:
        """The same, always in seven parts. This is for the package's own use."""
        efforts = [0.0]

        def spent(effort: float) -> None:
            efforts.append(effort)
            if not wanted():
                raise InterruptedError("the search has ended")

        try:
            reading = self.stop.read(objective(self.x.clone(), self.seed), spent)
        except ContractError:
            raise
        except Exception as error:
            return Outcome.failure(error, efforts[-1])
        return Outcome(*reading[:4], None, *reading[4:])
