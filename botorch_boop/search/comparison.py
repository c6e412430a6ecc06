"""How much higher one point is than another, from repeated estimates at both.

It assumes nothing of the objective's shape. On a seed that both have had, only the difference
counts, and the scatter of such differences shows how much of the error has cancelled.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import softmax

from botorch_boop.models.estimates import OWN
from botorch_boop.models.scales import HUGE, JITTER
from botorch_boop.search import tuning

# The factors by which the true variances may differ from those that are claimed.
_FACTORS = 2.0 ** np.arange(-24, 16)
# Their log prior. Reported errors are seldom too small, and a pooled noise may well be.
_REPORTED, _POOLED = (-power * np.log(_FACTORS).clip(0) for power in (2.0, 0.5))


class Repeated(NamedTuple):
    """Estimates of one number, each on another seed.

    Attributes:
        variance: What each is thought to have, before their scatter is looked at.
        is_reported: Whether that is from their own standard errors.
    """

    value: ndarray
    variance: ndarray
    seed: ndarray
    is_reported: bool = True

    def draws(self, rng: np.random.Generator, may_be_less: bool = False) -> ndarray:
        """Of that number. The variances may be less than was thought only if enough agree."""
        n, weights = len(self.value), 1 / self.variance.clip(1 / HUGE, HUGE)
        first = self.value[weights.argmax()]
        mean = first + weights @ (self.value - first) / weights.sum()
        scatter = weights @ np.square(self.value - mean)
        prior = _REPORTED if self.is_reported else _POOLED
        is_tested = (may_be_less or not self.is_reported) and n > tuning.LEAST_FREEDOM
        logs = np.where(_FACTORS < 1, -np.log((_FACTORS < 1).sum()), prior)
        logs -= (n - 1) / 2 * np.log(_FACTORS) + scatter / _FACTORS / 2
        least = self._least_factor(weights, scatter) if is_tested else 1.0
        chances = softmax(np.where(least <= _FACTORS, logs, -np.inf))
        factors = rng.choice(_FACTORS, tuning.COMPARISONS, p=chances)
        return mean + np.sqrt(factors / weights.sum()) * rng.normal(size=tuning.COMPARISONS)

    def _least_factor(self, weights: ndarray, scatter: float) -> float:
        """Wins and losses may agree exactly by chance, so that is believed only of many.

        Of an exact tie, the next run may always be the exception.
        """
        items = float(weights.sum() / weights.min())
        if scatter > JITTER:
            return 0.0
        if items < tuning.RARE_EVENT:
            return 1.0
        return 0.0 if self.value.any() else 1 / items

    def less(self, other: Repeated) -> Repeated | None:
        """The differences on the seeds that both have had, if there are enough to tell."""
        seeds, own, theirs = np.intersect1d(self.seed, other.seed, return_indices=True)
        own, theirs = own[seeds != OWN], theirs[seeds != OWN]
        if len(own) <= tuning.LEAST_FREEDOM:
            return None
        variance = self.variance[own] + other.variance[theirs]
        return Repeated(
            self.value[own] - other.value[theirs], variance, self.seed[own], self.is_reported
        )


def surer(first: ndarray, second: ndarray) -> ndarray:
    """Of two sets of draws, that with the shorter tail."""
    tails = np.quantile([first, second], [0.5, tuning.CERTAINTY], axis=1)
    return (first, second)[int(np.diff(tails, axis=0).argmin())]
