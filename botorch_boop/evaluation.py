"""The record of one evaluation, and the tuples as which users see it."""

from __future__ import annotations

import math
import traceback
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor

from botorch_boop.items import check_estimate, check_gradient
from botorch_boop.reasons import Forecast, Reason, as_forecast, from_forecast


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One finished evaluation.

    Attributes:
        x: The point, of shape `d`, in the user's units.
        value, stderr, effort: Its last estimate. `stderr` is None if the objective gave none.
        status: Why it ended; see `EarlyStopping`. If it is `"failed"`, the value is NaN.
        cause: What went wrong, if it failed: one line, and then any traceback.
        number: Which of the search's trials it was, or None if it was made elsewhere.
        seed, reason: Those of that trial. Older journals do not have the seed.
        gradient, gradient_stderr: If it had them: `d` numbers, and `d` standard errors or their
            `d x d` covariance. Beside them, a value that was not known yet is NaN ± ∞.
        names: Those of the parameters in `x`, once it is in a history.
    """

    x: Tensor
    value: float
    stderr: float | None = None
    effort: float = 1.0
    status: str = "complete"
    cause: str | None = None
    number: int | None = None
    seed: int | None = None
    reason: Reason | None = None
    gradient: Tensor | None = None
    gradient_stderr: Tensor | None = None
    names: tuple[str, ...] = field(default=(), repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have a forecast in place of the reason."""
        reason = from_forecast(state.pop("forecast", None))
        vars(self).update({"seed": None, "reason": reason} | state)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Evaluation):
            return NotImplemented
        return plain(self) == plain(other)

    @property
    def forecast(self) -> Forecast | None:
        """The surrogate's belief beforehand, if the surrogate chose the point."""
        return as_forecast(self.reason)

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    @property
    def has_value(self) -> bool:
        return not math.isnan(self.value)


def told(
    x: Tensor,
    value: Any,
    stderr: Any = None,
    effort: Any = 1.0,
    status: str = "complete",
    cause: str | None = None,
    gradient: Any = None,
    gradient_stderr: Any = None,
) -> Evaluation:
    """A user's numbers as a record. An estimate that is not finite makes a failed one."""
    if status != "failed":
        gradient, error = check_gradient(gradient, gradient_stderr, len(x))
        try:
            estimate = check_estimate((value, stderr, effort), silent=gradient is not None)
            return Evaluation(x, *estimate, status, gradient=gradient, gradient_stderr=error)
        except FloatingPointError as fault:
            cause = cause or str(fault)
    return failure(x, cause or "unknown", float(effort))


def failure(x: Tensor, cause: BaseException | str, effort: float = 0.0) -> Evaluation:
    """An exception's cause is one line that names it, and then its traceback."""
    if isinstance(cause, BaseException):
        headline = " ".join(f"{type(cause).__name__}: {cause}".split())
        cause = f"{headline}\n{''.join(traceback.format_exception(cause))}"
    return Evaluation(x, math.nan, None, effort if 0 < effort < math.inf else 0.0, "failed", cause)


def without_gradient(e: Evaluation) -> Evaluation:
    """The value alone, or a failure if there is none."""
    if e.gradient is not None and not e.has_value:
        return failure(e.x, "the objective gave a gradient, but never a value", e.effort)
    return replace(e, gradient=None, gradient_stderr=None)


def reordered(e: Evaluation, order: list[int]) -> Evaluation:
    """With its parameter `order[i]` in place i. A gradient of the wrong length is left alone."""
    if e.gradient is None or e.gradient_stderr is None or len(e.gradient) != len(order):
        return replace(e, x=e.x[order])
    error = e.gradient_stderr[order]
    error = error[:, order] if error.ndim == 2 else error
    return replace(e, x=e.x[order], gradient=e.gradient[order], gradient_stderr=error)


def plain(e: Evaluation) -> dict[str, Any]:
    """Its fields, with lists for tensors and None for what is not known."""
    fields = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in vars(e).items()}
    fields.pop("names", None)  # A journal has them once, in its first line.
    if e.gradient_stderr is not None and e.gradient_stderr.isnan().any():
        fields["gradient_stderr"] = [None] * len(e.gradient_stderr)
    return fields if e.has_value else {**fields, "value": None, "stderr": None}


class Reading(NamedTuple):
    """The last estimate that was read from a stream, and why it was the last."""

    value: float
    stderr: float | None
    effort: float
    status: str


class GradientReading(NamedTuple):
    """The same, if it had a gradient. Where its value is not known yet, that is NaN ± ∞."""

    value: float
    stderr: float | None
    effort: float
    status: str
    gradient: Tensor
    gradient_stderr: Tensor


class Outcome(NamedTuple):
    """How a trial ended, in the order that `Optimizer.tell` takes."""

    value: float
    stderr: float | None
    effort: float
    status: str
    cause: str | None


class GradientOutcome(NamedTuple):
    """The same, if it had a gradient."""

    value: float
    stderr: float | None
    effort: float
    status: str
    cause: str | None
    gradient: Tensor
    gradient_stderr: Tensor


def as_reading(e: Evaluation) -> Reading | GradientReading:
    view = Reading if e.gradient is None else GradientReading
    return view._make(getattr(e, name) for name in view._fields)


def as_outcome(e: Evaluation) -> Outcome | GradientOutcome:
    view = Outcome if e.gradient is None else GradientOutcome
    return view._make(getattr(e, name) for name in view._fields)
