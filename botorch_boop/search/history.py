"""The record of a search. It is the only state: every model is derived from it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_boop.models.peak.kernel import Prior
from botorch_boop.models.peak.model import PeakGP
from botorch_boop.models.peak.screening import HUGE, without_penalties
from botorch_boop.models.peak.training import Data
from botorch_boop.search.space import Space


class Forecast(NamedTuple):
    """What the surrogate expected of a point at the time it was chosen."""

    mean: float
    sd: float
    best_f: float
    """The incumbent's value then."""
    regret: float | None = None
    """How far below the maximum the recommended point was expected to lie then. It is None
    for a check or a probe, which is no step towards the top."""
    incumbent: int | None = None
    """The incumbent's place in the history then, for a method whose stopping rule needs it."""

    def signed(self, sign: int) -> Forecast:
        """The same forecast for the objective times `sign`."""
        return self._replace(mean=sign * self.mean, best_f=sign * self.best_f)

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
    """A history as tensors, with its points in the unit cube and its values to be maximised."""

    X: Tensor  # n x d
    value: Tensor  # n; −inf where the evaluation failed
    stderr: Tensor  # n; NaN where the objective gave none
    effort: Tensor  # n
    forecasts: tuple[Forecast | None, ...]

    @classmethod
    def of(cls, history: Sequence[Evaluation], space: Space, sign: int = 1) -> Observations:
        """`sign` is −1 if the objective is minimised."""
        rows = [(e.value, torch.nan if e.stderr is None else e.stderr, e.effort) for e in history]
        value, stderr, effort = torch.tensor(rows, dtype=torch.float64).T
        # A penalty such as −1e300 stands for a failure.
        value = (sign * value).where(value.abs() < HUGE, -math.inf)
        forecasts = tuple(e.forecast and e.forecast.signed(sign) for e in history)
        return cls(space.stack([e.x for e in history]), value, stderr, effort, forecasts)

    def screened(self) -> Data:
        """The estimates in NumPy, with all penalties as failures."""
        return without_penalties(Data(self.X.numpy(), self.value.numpy(), self.stderr.numpy()))

    def peak_model(
        self, tolerance: float | None, seed: int = 0, prior: Prior | None = None
    ) -> PeakGP:
        cube = torch.stack([torch.zeros_like(self.X[0]), torch.ones_like(self.X[0])])
        Y, Yvar = self.value[:, None], self.stderr[:, None].clamp_max(HUGE).square()
        return PeakGP(self.X, Y, Yvar, cube, tolerance=tolerance, seed=seed, prior=prior)

    def is_flat(self) -> bool:
        """Whether there is nothing to climb: only failures, or one value at several points."""
        sound = self.value.isfinite()
        level = len(self.value[sound].unique()) == 1 and len(self.X[sound].unique(dim=0)) > 1
        return level or not sound.any()

    def is_featureless(self) -> bool:
        """Whether it is flat, or no values differ by more than their noise."""
        sound = self.value.isfinite()
        if (flat := self.is_flat()) or len(self.X[sound].unique(dim=0)) < 2:
            return flat
        low, high = self.value[sound].aminmax()
        return bool(high - low < 5 * self.stderr[sound].nan_to_num(0.0).min())

    def repeated(self) -> np.ndarray:
        """Which evaluations were at an earlier one's point."""
        first = np.unique(self.X.numpy().round(11), axis=0, return_index=True)[1]
        return ~np.isin(np.arange(len(self.X)), first)

    def looks(self) -> np.ndarray:
        """Which evaluations were checks or probes. Their forecasts have no regret."""
        return np.array([f is not None and f.regret is None for f in self.forecasts])

    def pessimistic(self) -> Observations:
        """With failures given the worst value, for a GP that has no other way to avoid them."""
        sound = self.value.isfinite()
        worst = self.value.where(sound, math.inf).argmin()
        value, stderr = (each.where(sound, each[worst]) for each in (self.value, self.stderr))
        return replace(self, value=value, stderr=stderr)
