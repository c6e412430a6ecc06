"""Comparing two fits by their maximised log likelihoods."""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.stats import chi2

from botorch_boop.search.doubts import warn
from botorch_boop.search.result import Result


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log likelihood, its Monte Carlo standard error, and Wilks's p-value."""

    statistic: float
    stderr: float
    df: int
    p_value: float


def likelihood_ratio_test(restricted: Result, full: Result) -> LikelihoodRatioTest:
    """Test a model against a larger one that nests it, both fitted to the same data.

    The p-value is from χ². It is too large if the restriction lies on the larger model's limits.

    Example:
        >>> from botorch_boop import maximize
        >>> def log_likelihood(x, seed):
        ...     return -5 * (x - 1).square().sum() - 5 * (2 - len(x)), 0.0
        >>> restricted = maximize(log_likelihood, {"a": (-3, 3)}, seed=0)
        >>> full = maximize(log_likelihood, {"a": (-3, 3), "b": (-3, 3)}, seed=0)
        >>> round(likelihood_ratio_test(restricted, full).statistic)
        10
    """
    df = full.space.dimension - restricted.space.dimension
    if df < 1:
        raise ValueError(
            f"the restricted fit comes first and has fewer parameters, but it has "
            f"{restricted.space.dimension} and the full one {full.space.dimension}"
        )
    statistic = 2 * (full.sign * full.value - restricted.sign * restricted.value)
    stderr = 2 * math.hypot(full.stderr, restricted.stderr)
    if statistic < -3 * stderr - 4 * full.tolerance:
        warn("the full model fits worse: it does not nest the other, or its search fell short")
    return LikelihoodRatioTest(statistic, stderr, df, float(chi2.sf(statistic, df)))
