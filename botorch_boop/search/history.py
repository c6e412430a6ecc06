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
    """The place in the history of the incumbent then, or of the point that this one follows."""
    purpose: str | None = None
    """Why the search by gradients chose it, if it did."""
    axis: int | None = None
    """The free parameter that it walked along, if it did."""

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
        gradient, gradient_stderr: If it had them: `d` numbers, and `d` standard errors or their
            `d x d` covariance. Beside them, a value that was not known yet is NaN ± ∞.
    """

    x: Tensor
    value: float
    stderr: float | None
    effort: float
    status: str
    cause: str | None = None
    number: int | None = None
    forecast: Forecast | None = None
    gradient: Tensor | None = None
    gradient_stderr: Tensor | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Evaluation):
            return NotImplemented
        return self.plain() == other.plain()

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    @property
    def has_value(self) -> bool:
        return not math.isnan(self.value)

    @property
    def has_slope(self) -> bool:
        """Whether it has a gradient that says which way is up."""
        return self.gradient is not None and 0 < self.gradient.abs().max().item() < HUGE**0.25

    def plain(self) -> dict[str, Any]:
        """Its fields, with lists for tensors and None for what is not known."""
        fields = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in vars(self).items()}
        return fields if self.has_value else {**fields, "value": None, "stderr": None}

    def in_unit_cube(self, space: Space, sign: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The gradient there, to be maximised, with its variances or its covariance."""
        if self.gradient is None or self.gradient_stderr is None:
            return None
        rates, error = space.rates(self.x), self.gradient_stderr[space.free]
        if error.ndim == 2:
            spread = error[:, space.free] * rates * rates[:, None]
        else:
            spread = (error * rates).square()
        slope = sign * rates * self.gradient[space.free]
        usable = slope.abs().max() < HUGE**0.5 and spread.abs().max() < HUGE
        return (slope.numpy(), spread.numpy()) if usable else None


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
    gradient: Tensor | None = None  # n x d; NaN where there is none
    covariance: Tensor | None = None  # n x d x d

    @classmethod
    def of(
        cls, history: Sequence[Evaluation], space: Space, sign: int = 1, gradients: bool = False
    ) -> Observations:
        """`sign` is −1 if the objective is minimised. Without `gradients`, all rows have values."""
        slopes = [e.in_unit_cube(space, sign) if gradients else None for e in history]
        kept = [
            (e, s) for e, s in zip(history, slopes, strict=True) if e.has_value or e.failed or s
        ]
        history = [e for e, _ in kept]
        rows = [(e.value, torch.nan if e.stderr is None else e.stderr, e.effort) for e in history]
        value, stderr, effort = torch.tensor(rows, dtype=torch.float64).reshape(-1, 3).T
        # A penalty such as −1e300 stands for a failure.
        value = (sign * value).where(value.abs() < HUGE, -math.inf)
        ours = (e.forecast if e.forecast and e.forecast.purpose is None else None for e in history)
        forecasts = tuple(forecast and forecast.signed(sign) for forecast in ours)
        data = cls(space.stack([e.x for e in history]), value, stderr, effort, forecasts)
        if not gradients:
            return data
        none = np.full((2, space.dimension), np.nan)
        pairs = [none if slope is None else slope for _, slope in kept]
        gradient = torch.tensor(np.array([slope for slope, _ in pairs]))
        spread = torch.tensor(
            np.array([np.diag(each) if each.ndim == 1 else each for _, each in pairs])
        )
        return replace(data, gradient=gradient, covariance=spread)

    def screened(self) -> Data:
        """The estimates in NumPy, with all penalties as failures."""
        return without_penalties(Data(self.X.numpy(), self.value.numpy(), self.stderr.numpy()))

    def peak_model(
        self, tolerance: float | None, seed: int = 0, prior: Prior | None = None
    ) -> PeakGP:
        cube = torch.stack([torch.zeros_like(self.X[0]), torch.ones_like(self.X[0])])
        stderr = self.stderr.clamp_max(HUGE).where(~self.stderr.isinf(), math.inf)
        return PeakGP(
            self.X,
            self.value[:, None],
            stderr[:, None].square(),
            cube,
            train_gradient=self.gradient,
            train_gradient_var=self.covariance,
            tolerance=tolerance,
            seed=seed,
            prior=prior,
        )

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
