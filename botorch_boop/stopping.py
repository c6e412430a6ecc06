"""Reading a stream of estimates only for as long as it is worth it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from numpy import ndarray
from torch import Tensor

from botorch_boop.evaluation import Evaluation, GradientReading, Reading, as_reading
from botorch_boop.items import (
    CONTRACT,
    ContractError,
    check_estimate,
    check_gradient,
    effort_in,
    is_estimate,
    is_number,
    to_float,
)
from botorch_boop.models.features import mean_and_sd
from botorch_boop.models.peak.model import PeakGP, local_gp
from botorch_boop.models.scales import SIGNIFICANT

# Without `max_effort`, an evaluation may take this many times the effort of its first estimate.
DEFAULT_EFFORT_RATIO = 1000
# A stream has stalled if this many times the effort has not cut its error to the second share. An
# error from the first few items may be small by chance, so they set no record.
_PATIENCE, _PROGRESS, _FIRST_FEW = 10, 0.9, 3
_ALPHA = 0.001
# A point is dear if an estimate costs so many times what an equally good one does at the top.
# However dear it is, it is read on while it has the second chance of being above the floor.
_DEAR, _FAIR_CHANCE = 16.0, 0.25


class GradientGoal(NamedTuple):
    """What is wanted of an item that has a gradient.

    Attributes:
        weights: A `d x d` matrix. The gradient is precise once the trace of this times its
            covariance is at most 1. With None, any gradient will do.
        needs_value: Whether the value must be precise too.
        ask: Whether to ask for gradients, of a stream that gives them only `with_gradients()`.
    """

    weights: tuple[tuple[float, ...], ...] | None = None
    needs_value: bool = False
    ask: bool = True

    def weighted(self, weights: ndarray) -> GradientGoal:
        return self._replace(weights=tuple(map(tuple, weights.tolist())))

    def shortfall(self, error: Tensor) -> float:
        """How many times too large a gradient's error is."""
        if self.weights is None or error.isnan().any():
            return 0.0
        covariance = error if error.ndim == 2 else error.square().diag()
        return float((error.new_tensor(self.weights) * covariance).sum().clamp_min(0).sqrt())


_VALUE_ALONE = GradientGoal(needs_value=True, ask=False)


@dataclass(frozen=True)
class EarlyStopping:
    """When to stop one evaluation. It holds a few floats, so it is cheap to send and to check.

    An evaluation ends with the status

    - `"precise"` once its standard error is at most `tolerance`, and it has taken `min_effort`;
    - `"hopeless"` once the probability that it beats `best_f`, or `floor`, is below `alpha`;
    - `"capped"` when another batch would take it past `max_effort`;
    - `"stalled"` when ten times the effort has not cut its standard error by a tenth;
    - `"complete"` if the stream ends by itself.

    Args:
        best_f: The value to beat. With `None`, no evaluation is hopeless.
        mean, variance: What the GP believed about this point beforehand; see `from_model`.
            By default nothing is known.
        alpha: The least probability of improvement that is worth more effort; 0 never gives up.
        tolerance: A standard error that is small enough.
        max_effort: The most effort to spend. The default is 1,000 times the first estimate's.
        maximize: Whether larger values are better.
        inflation: A factor on the stream's standard errors, if they are known to be too small.
        gradient_goal: The search's rule for items with a gradient. By default the value decides.
        floor: A value below which nothing more is wanted of a point, not even its gradient. The
            estimate alone decides that, whatever was believed.
        min_effort: With `tolerance=inf`, every stream is read just so far. Estimates on one seed
            share their errors only if their efforts are equal.
        price: An estimate's effort times its variance, at the top. Where that product is far
            larger, so is the cost of finding out, and `floor` is applied with a larger `alpha`.

    Example:
        >>> stream = ((-5.0, 10 / n**0.5, n) for n in range(10, 10_000, 10))
        >>> reading = EarlyStopping(best_f=0.0).read(stream)
        >>> reading.status, reading.effort
        ('hopeless', 40.0)
    """

    best_f: float | None = None
    mean: float = 0.0
    variance: float = math.inf
    alpha: float = _ALPHA
    tolerance: float = 0.05
    max_effort: float | None = None
    maximize: bool = True
    inflation: float = 1.0
    gradient_goal: GradientGoal = _VALUE_ALONE
    floor: float | None = None
    min_effort: float = 0.0
    price: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.alpha < 1:
            raise ValueError(f"alpha is a small probability, in [0, 1), not {self.alpha}")
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance must not be negative, but is {self.tolerance}")
        if not self.variance > 0:
            raise ValueError(f"variance must be positive, but is {self.variance}")
        if not 0 < self.inflation < math.inf:
            raise ValueError(f"inflation must be positive and finite, but is {self.inflation}")
        if self.max_effort is not None and not self.max_effort > 0:
            raise ValueError(f"max_effort must be positive, but is {self.max_effort}")
        if not 0 <= self.min_effort < math.inf:
            raise ValueError(f"min_effort must be finite and not negative, not {self.min_effort}")

    @classmethod
    def from_model(
        cls,
        model: Model,
        x: Tensor,
        best_f: float | Tensor | None = None,
        *,
        posterior_transform: PosteriorTransform | None = None,
        **settings: Any,
    ) -> EarlyStopping:
        """The rule for the point `x` (`d` or `1 x d`), starting from the model's belief there.

        With a `PeakGP` and no `best_f`, it reads as far as `maximize` would. The model then sets
        the `tolerance`, which is coarse while the top is far off. Any other model needs `best_f`.

        `settings` are `alpha`, `tolerance`, `min_effort`, `max_effort` and `maximize`. With a
        `posterior_transform`, the stream and `best_f` must be on the transformed scale.
        """
        if best_f is None:
            plain = posterior_transform is None and settings.get("maximize", True)
            if not (isinstance(model, PeakGP) and plain):
                raise ValueError("pass best_f; only a PeakGP that is maximised knows its own")
            return cls(**{**_as_the_search_would(model, x), **settings})
        with torch.no_grad():
            mean, sd = mean_and_sd(model, x, posterior_transform)
        if mean.numel() != 1:
            raise ValueError(f"x must be a single point, not of shape {tuple(x.shape)}")
        return cls(float(best_f), mean.item(), sd.item() ** 2, **settings)

    def probability_of_improvement(self, value: float, stderr: float) -> float:
        """P(f beats `best_f`), after the belief is conditioned on one estimate at the point.

        A belief that the estimate contradicts is widened until it no longer does. Otherwise it
        would outweigh any estimate with a large error, however far off that was.
        """
        if self.best_f is None:
            return 1.0
        miss = (value - self.mean) / SIGNIFICANT
        variance = miss * miss if miss * miss > self.variance + stderr**2 else self.variance
        gain = 1 / (1 + stderr**2 / variance)
        lead = self.mean + gain * (value - self.mean) - self.best_f
        return _chance(lead if self.maximize else -lead, stderr * math.sqrt(gain))

    def read(
        self, estimates: Any, on_effort: Callable[[float], object] | None = None
    ) -> Reading | GradientReading:
        """Read `(value, stderr, effort)` items until it is time to stop, then close the stream.

        `estimates` may also be one such item, one `(value, stderr)` pair or one float.
        `on_effort` is called with each item's effort. A value that is not finite raises a
        `FloatingPointError`. If the last item has a gradient, so has the reading.
        """
        return as_reading(evaluate(self, torch.empty(0, device="cpu"), estimates, on_effort))


def evaluate(
    stop: EarlyStopping, x: Tensor, estimates: Any, on_effort: Callable[[float], object] | None
) -> Evaluation:
    """Read what the objective gave at `x`, as `EarlyStopping.read` describes."""
    if is_number(estimates) or is_estimate(estimates):
        item, status = estimates, "complete"
        if on_effort is not None:
            on_effort(effort_in(item))
    elif not isinstance(estimates, Iterable) or isinstance(estimates, str | Tensor):
        raise ContractError(f"{CONTRACT}; it returned {estimates!r}")
    else:
        if stop.gradient_goal.ask and hasattr(estimates, "with_gradients"):
            estimates = estimates.with_gradients()
        stream = iter(estimates)
        try:
            item, status = _last_item(stop, stream, on_effort or float)
        finally:
            if hasattr(stream, "close"):
                stream.close()
    gradient, error = _gradient(item, stop.gradient_goal)
    estimate = check_estimate(item, silent=gradient is not None)
    return Evaluation(x, *estimate, status, gradient=gradient, gradient_stderr=error)


def _last_item(
    stop: EarlyStopping, stream: Iterator[Any], on_effort: Callable[[float], object]
) -> tuple[Any, str]:
    efforts, goal = [0.0], stop.gradient_goal
    records, record_effort = [math.inf, math.inf], 0.0
    for item in stream:
        value, stderr, effort = _checked(item, efforts[-1], on_effort)
        efforts.append(effort)
        error = _gradient(item, goal)[1]
        shortfall = 0.0 if error is None else goal.shortfall(error)
        # Of a gradient that reports no error, only the value's error can say how far to read.
        unknown = error is not None and bool(error.isnan().any()) and math.isfinite(stderr)
        needs_value = error is None or goal.needs_value or unknown
        for i, size in enumerate((stderr, shortfall)):
            if size < _PROGRESS * records[i]:
                records[i], record_effort = size, effort
        if needs_value and math.isnan(value):  # Waiting for a value is no stall.
            record_effort = effort
        verdict = _verdict(stop, value, stop.inflation * stderr) if needs_value else "precise"
        if shortfall > 1 or (verdict == "precise" and effort < stop.min_effort):
            verdict = None
        if effort <= stop.min_effort:  # An error that is small by chance may stay so.
            record_effort = effort
        verdict = verdict or _below_floor(stop, value, stderr, effort)
        if verdict is None and _has_had_its_share(stop, stderr, effort, shortfall, needs_value):
            verdict = "capped"
        if status := verdict or _limit(stop, efforts, record_effort):
            return item, status
    if len(efforts) == 1:
        raise ValueError("the objective's stream ended without an estimate")
    return item, "complete"


def _checked(
    item: Any, before: float, on_effort: Callable[[float], object]
) -> tuple[float, float, float]:
    """One item's value, error and effort. An error that is not known yet is infinite."""
    if is_number(item):
        check_estimate(item)  # A bare NaN is a failure, though any other number is a slip.
    if not (is_estimate(item) and len(item) > 2 and item[1] is not None):
        raise ContractError(f"{CONTRACT}; it yielded {item!r}")
    value, stderr, effort = map(to_float, item[:3])
    if before < effort < math.inf:
        on_effort(effort)
    silent = len(item) == 5 and stderr == math.inf
    # The first few draws may not tell their own variance yet, and later ones can.
    stderr = math.inf if math.isnan(stderr) else stderr
    check_estimate((0.0 if silent else value, min(stderr, 1.0), effort))
    if effort <= before:
        raise ContractError(
            f"effort is the total so far and must grow, but went from {before:g} to {effort:g}"
        )
    return math.nan if silent else value, stderr, effort


def _gradient(item: Any, goal: GradientGoal) -> tuple[Tensor, Tensor] | tuple[None, None]:
    if is_number(item) or len(item) != 5:
        return None, None
    return check_gradient(item[3], item[4], None if goal.weights is None else len(goal.weights))


def _verdict(stop: EarlyStopping, value: float, stderr: float) -> str | None:
    if stderr == math.inf:
        return None
    if stderr <= stop.tolerance:
        return "precise"
    return "hopeless" if stop.probability_of_improvement(value, stderr) < stop.alpha else None


def _below_floor(stop: EarlyStopping, value: float, stderr: float, effort: float) -> str | None:
    if stop.floor is None or stderr == math.inf:
        return None
    lead = value - stop.floor if stop.maximize else stop.floor - value
    sd, dearness = stop.inflation * stderr, _dearness(stop, stderr, effort)
    is_dear = sd > 0 and is_too_dear(dearness, -lead / sd, stop.alpha)
    is_out = is_dear or _chance(lead, sd) < stop.alpha
    return "hopeless" if is_out else None


def _has_had_its_share(
    stop: EarlyStopping, stderr: float, effort: float, shortfall: float, needs_value: bool
) -> bool:
    """Whether it has had `_DEAR` times the effort that would have made it precise at the top."""
    slack = math.sqrt(_dearness(stop, stderr, effort) / _DEAR)
    is_rough = needs_value and stop.inflation * stderr > slack * stop.tolerance
    return slack > 1 and shortfall <= slack and not is_rough and effort >= stop.min_effort


def _dearness(stop: EarlyStopping, stderr: float, effort: float) -> float:
    return effort * stderr**2 / stop.price if stop.price and stderr < math.inf else 1.0


def is_too_dear(dearness: float, sds: float, alpha: float = _ALPHA) -> bool:
    """Whether to give up a point that is so many `sds` too low, at this multiple of the price."""
    return dearness > _DEAR and _chance(-sds, 1.0) < min(alpha * dearness, _FAIR_CHANCE)


def _chance(lead: float, sd: float) -> float:
    """That a normal with this mean and sd is positive."""
    return 0.5 * math.erfc(-lead / (sd * math.sqrt(2))) if sd > 0 else float(lead > 0)


def _limit(stop: EarlyStopping, efforts: list[float], progress_at: float) -> str | None:
    cap = stop.max_effort or DEFAULT_EFFORT_RATIO * efforts[1]
    if efforts[-1] >= cap or efforts[-1] + _next_batch(efforts) > cap * (1 + 1e-9):
        return "capped"
    patience = _PATIENCE * max(progress_at, efforts[min(_FIRST_FEW, len(efforts) - 1)])
    return "stalled" if efforts[-1] > patience else None


def _as_the_search_would(model: PeakGP, x: Tensor) -> dict[str, Any]:
    if x.numel() != model.bounds.shape[1]:
        raise ValueError(f"x must be a single point, not of shape {tuple(x.shape)}")
    local = local_gp(model)
    mean, sd = local.posterior.forecast(model.to_unit(x.detach().flatten()).numpy())
    level, level_sd = local.posterior.level
    return {
        # A point on a flank is not meant to win, so it is hopeless only if it missed the flank.
        "best_f": local.best_f + level - SIGNIFICANT * level_sd if local.climbing else None,
        "floor": local.floor,
        "mean": mean + level,
        "variance": sd**2 + level_sd**2,
        "tolerance": local.enough() if local.posterior.seeding is None else math.inf,
        "inflation": local.likelihood.inflation,
    }


def _next_batch(efforts: list[float]) -> float:
    """Foresee the next batch's size. The first says nothing, since it includes any burn-in."""
    if len(efforts) < 3:
        return 0.0
    last = efforts[-1] - efforts[-2]
    return last if len(efforts) < 4 else last * max(1.0, last / (efforts[-2] - efforts[-3]))
