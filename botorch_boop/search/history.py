"""The record of a search. It is the only state: every model is derived from it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_boop.search.space import Space


class Forecast(NamedTuple):
    """What the surrogate expected of a point at the time it was chosen."""

    mean: float
    sd: float
    best_f: float
    """The incumbent's value then."""
    regret: float | None = None
    """How far below the maximum the recommended point was expected to lie then."""
    incumbent: int | None = None
    """The incumbent's place in the history then, for a method whose stopping rule needs it."""

    def missed(self, value: float, stderr: float, slack: float) -> bool:
        """Whether an estimate is further from the forecast than chance or `slack` allows."""
        return abs(value - self.mean) > max(3 * math.hypot(self.sd, stderr), slack)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One finished evaluation.

    Attributes:
        x: The point, of shape `d`, in the user's units.
        value, stderr, effort: Its last estimate. `stderr` is None if the objective gave none.
        status: Why it ended; see `EarlyStopping`. If it is `"failed"`, the value is NaN.
        cause: What went wrong, if it failed: one line, and then any traceback.
        number: Which of the search's trials it was, or None if it was made elsewhere.
        forecast: The surrogate's belief beforehand, if the surrogate chose the point.
    """

    x: Tensor
    value: float
    stderr: float | None
    effort: float
    status: str
    cause: str | None = None
    number: int | None = None
    forecast: Forecast | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Evaluation):
            return NotImplemented
        return self._comparable() == other._comparable()

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    def _comparable(self) -> dict[str, object]:
        return {**vars(self), "x": self.x.tolist(), "value": None if self.failed else self.value}


WarmStart: TypeAlias = Iterable[Evaluation | Sequence[Any]]


def effort_of(history: Iterable[Evaluation]) -> float:
    """What the search's own evaluations took."""
    return sum(e.effort for e in history if e.number is not None)


@dataclass(frozen=True)
class Observations:
    """A history as tensors, with its points in the unit cube."""

    X: Tensor  # n x d
    value: Tensor  # n; −inf where the evaluation failed
    stderr: Tensor  # n; NaN where the objective gave none
    effort: Tensor  # n
    forecasts: tuple[Forecast | None, ...]

    @classmethod
    def of(cls, history: Sequence[Evaluation], space: Space) -> Observations:
        rows = [(e.value, torch.nan if e.stderr is None else e.stderr, e.effort) for e in history]
        value, stderr, effort = torch.tensor(rows, dtype=torch.float64).T
        X = space.to_unit(torch.stack([e.x for e in history]))
        value = value.where(value.isfinite(), -math.inf)
        return cls(
            X,
            # A penalty such as −1e300 stands for a failure, and its square would overflow.
            value.where(value.max() - value < 1e100, -math.inf),
            stderr,
            effort,
            tuple(e.forecast for e in history),
        )

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`X`, `value` and `stderr`, in NumPy."""
        return self.X.numpy(), self.value.numpy(), self.stderr.numpy()

    def probes(self) -> np.ndarray:
        """Which points were looks away from the top. Their forecasts have no regret."""
        return np.array([f is not None and f.regret is None for f in self.forecasts])

    def pessimistic(self) -> Observations:
        """With failures given the worst value, for a GP that has no other way to avoid them."""
        sound = self.value.isfinite()
        worst = self.value.where(sound, math.inf).argmin()
        value, stderr = (each.where(sound, each[worst]) for each in (self.value, self.stderr))
        return replace(self, value=value, stderr=stderr)
