"""What every estimator yields, and the standard errors of averages that they share."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """One item of a stream: a value, its standard error, and all the effort spent so far.

    Example:
        >>> value, stderr, effort = Estimate(-310.13, 0.01, 2000)
        >>> stderr
        0.01
    """

    value: float
    stderr: float
    effort: float


class GradientEstimate(NamedTuple):
    """An estimate with its gradient by the d parameters, and that gradient's `d x d` covariance."""

    value: float
    stderr: float
    effort: float
    gradient: Tensor
    covariance: Tensor


class Stream(Iterator[Estimate]):
    """Ever better estimates. Gradients take time, so they come only to a reader who asks."""

    def __init__(
        self,
        values: Callable[[], Iterator[Estimate]],
        gradients: Callable[[], Iterator[GradientEstimate | Estimate]] | None = None,
    ) -> None:
        self._values, self._gradients = values, gradients or values
        self._items: Iterator[Estimate] | None = None

    def __next__(self) -> Estimate:
        self._items = self._items or self._values()
        return next(self._items)

    def with_gradients(self) -> Iterator[GradientEstimate | Estimate]:
        """A new stream of `(value, stderr, effort, gradient, covariance)` items.

        Its first values may be rougher than this stream's. If the model has no gradient, its
        items have three parts. `botorch_boop.maximize` calls this by itself.
        """
        return self._gradients()

    def close(self) -> None:
        items, self._items = self._items, iter(())
        if isinstance(items, Generator):
            items.close()


class DoubtfulEstimateWarning(RuntimeWarning):
    """A Monte Carlo result may be further from the truth than its standard error says.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():  # Inside this block, doubts are exceptions.
        ...     warnings.simplefilter("error", DoubtfulEstimateWarning)
    """


class LogMean(NamedTuple):
    """The log of an average, its standard error, and Kish's count of the terms that carry it."""

    value: float
    stderr: float
    effective_terms: float


def log_mean(log_terms: Tensor, *, independent: bool = False) -> LogMean:
    """Average positive terms given by their logs; the delta method gives the standard error.

    Args:
        log_terms: ``steps x chains``, or ``steps`` for one chain.
        independent: Whether the terms are independent, as importance weights are.

    Example:
        >>> mean = log_mean(torch.tensor([1.0, 3.0]).double().log(), independent=True)
        >>> round(math.exp(mean.value), 6), round(mean.stderr, 6)
        (2.0, 0.5)
    """
    count = log_terms.numel()
    value = log_terms.flatten().logsumexp(0) - math.log(count)
    relative = (log_terms - value).exp()
    variance = float(relative.var()) if independent else long_run_variance(relative)
    return LogMean(float(value), math.sqrt(variance / count), count / float((relative**2).mean()))


def long_run_variance(draws: Tensor) -> float:
    """Estimate the limit of ``N var(mean)`` by Newey and West's method, with q lags by AIC.

    Bartlett weights on q lags alone miss most of a persistent chain's variance: for an AR(1)
    with root 0.8 AIC picks q = 1, which gives a fifth of it. So the weights are applied to the
    residuals of the AR(q) that AIC chose, and the result is divided by (1 - sum of its
    coefficients)^2. This is known as prewhitening.

    Args:
        draws: ``steps x chains``, or ``steps`` for one chain. Chains are centred on their common
            mean, so disagreement between them raises the variance.

    Example:
        >>> noise = torch.randn(20_001, generator=torch.Generator().manual_seed(0)).double()
        >>> round(long_run_variance(noise[1:] + 0.4 * noise[:-1]))  # (1 + 0.4)^2
        2
    """
    centred = (draws - draws.mean()).reshape(len(draws), -1)
    if not centred.any():
        return 0.0
    steps = len(centred)
    coefficients = _autoregression(centred, min(steps // 4, int(10 * math.log10(steps))))
    q = len(coefficients)
    residuals = centred[q:].clone()
    for lag, coefficient in enumerate(coefficients, start=1):
        residuals -= coefficient * centred[q - lag : steps - lag]
    omega = _autocovariances(residuals, q)
    newey_west = omega[0] + 2 * sum((1 - s / (q + 1)) * omega[s] for s in range(1, q + 1))
    return newey_west / (1 - sum(coefficients)) ** 2


def _autocovariances(centred: Tensor, lags: int) -> list[float]:
    steps = len(centred)
    sums = torch.stack([(centred[s:] * centred[: steps - s]).sum() for s in range(lags + 1)])
    return [total / centred.numel() for total in sums.tolist()]


def _autoregression(centred: Tensor, max_order: int) -> list[float]:
    """Yule-Walker coefficients of the order that minimises AIC, by Levinson's recursion."""
    omega = _autocovariances(centred, max_order)
    coefficients: list[float] = []
    variance = omega[0]
    fits = [(centred.numel() * math.log(variance), coefficients)]
    for order in range(1, max_order + 1):
        predicted = sum(a * omega[order - lag] for lag, a in enumerate(coefficients, start=1))
        partial = (omega[order] - predicted) / variance
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [*(a - partial * b for a, b in pairs), partial]
        variance *= 1 - partial**2
        fits.append((centred.numel() * math.log(variance) + 2 * order, coefficients))
    return min(fits)[1]
