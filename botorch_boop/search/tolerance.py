"""The default tolerance: how far below the maximum is good enough."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from botorch_boop.models.estimates import RANGE_SHARE, Estimates
from botorch_boop.models.scales import NATS
from botorch_boop.search import tuning

# A number, or the rule that gives one.
Tolerance: TypeAlias = float | Callable[[Estimates], float]


def resolved(tolerance: Tolerance | None, data: Estimates) -> float:
    tolerance = tolerance or tolerance_for
    return tolerance(data) if callable(tolerance) else tolerance


def tolerance_for(data: Estimates) -> float:
    """That of a log likelihood. Where values come late, a slope tells their range."""
    late = data.gradient[np.isnan(data.value) & data.has_gradient]
    span = np.abs(late).max(initial=0.0) / 4
    return min(NATS, max(data.default_tolerance(), RANGE_SHARE * float(span)))


def own_tolerance(data: Estimates) -> float:
    """That of an objective in units of its own, which grows in proportion to them.

    It is a small share of how much the objective varies. But it is no coarser than a first
    estimate's error, which costs nothing to reach, and no finer than many of those can resolve.
    """
    data = data.rows(data.has_value)
    if not len(data.X):
        return NATS
    noise, is_shared = float(np.median(first_errors(data))), data.shared.mean() > 1 / 2
    # The luck of other seeds is no part of how the objective varies.
    values = data.value[data.seed == data.seed[data.shared][0]] if is_shared else data.value
    gain = values.max() - np.median(values[: data.X.shape[1] + 2])
    wanted = min(RANGE_SHARE * np.ptp(values), tuning.GAIN_SHARE * gain or np.inf)
    wanted = min(
        wanted / tuning.FINER_IF_SHARED if is_shared and noise else wanted, noise or np.inf
    )
    finest = tuning.FINEST[int(is_shared)] * min(noise, np.ptp(values) or np.inf)
    return float(max(wanted, finest)) or NATS


def first_errors(data: Estimates) -> np.ndarray:
    """The standard error that each estimate would have had at the least effort, or else 0."""
    least = data.draws[data.has_value & (data.draws > 0)].min(initial=np.inf)
    longer = np.nan_to_num(data.draws / least, nan=1.0).clip(1)
    return np.nan_to_num(data.stderr * longer**0.5)
