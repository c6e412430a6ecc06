"""Comparing two fits by their maximised log likelihoods."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from scipy.stats import chi2

from botorch_boop.doubts import warn
from botorch_boop.engine.budget import Budget
from botorch_boop.engine.objective import Objective
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.engine.workers import Workers
from botorch_boop.inference.paired import paired_gain
from botorch_boop.search.endings import NEARLY
from botorch_boop.search.fresh_run import FreshRun
from botorch_boop.search.repeats import Calibration
from botorch_boop.search.result import Result, shared_seeds
from botorch_boop.search.step import Errors, Outlook

# The default error of the statistic.
_STDERR = 0.2
# An error of the statistic that is smaller than this moves no p-value by a tenth of itself.
_NOTABLE = 0.15
# The usual level of a test, at which its verdict is judged.
_LEVEL = 0.05


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log likelihood, its Monte Carlo standard error, and Wilks's p-value."""

    statistic: float
    stderr: float
    df: int
    p_value: float


def likelihood_ratio_test(
    restricted: Result,
    full: Result,
    objectives: tuple[Objective, Objective] | None = None,
    *,
    stderr: float | None = None,
    seed: int = 0,
    common_seeds: bool | None = None,
) -> LikelihoodRatioTest:
    """Test a model against a larger one that nests it, both fitted to the same data.

    The p-value is from χ². It is too large if the restriction lies on the larger model's limits.

    Args:
        restricted, full: The two fits.
        objectives: Their objectives, in that order. With them, each is estimated again at its fit.
        stderr: The Monte Carlo error that the statistic should then have. The default is 0.2.
        seed: Seeds those estimates.
        common_seeds: Whether to give both objectives the same seeds, so that their errors cancel.
            The default is True if both searches shared seeds.

    Warns:
        SearchWarning: If the Monte Carlo error could change the verdict at the 5% level.

    Example:
        >>> from botorch_boop import maximize
        >>> def log_likelihood(x, seed):
        ...     return -5 * (x - 1).square().sum() - 5 * (2 - len(x)), 0.0
        >>> restricted = maximize(log_likelihood, {"a": (-3, 3)}, seed=0)
        >>> full = maximize(log_likelihood, {"a": (-3, 3), "b": (-3, 3)}, seed=0)
        >>> round(likelihood_ratio_test(restricted, full).statistic)
        10
    """
    if names := ", ".join(full.space.discrete_names or restricted.space.discrete_names):
        raise ValueError(
            f"Wilks's test does not hold once an integer or a choice, such as {names}, has been "
            "fitted. Hold each at one value"
        )
    df = full.space.dimension - restricted.space.dimension
    if df < 1:
        raise ValueError(
            f"the restricted fit comes first and has fewer parameters, but it has "
            f"{restricted.space.dimension} and the full one {full.space.dimension}"
        )
    if objectives is None and stderr is not None:
        raise ValueError("to reach a stderr, pass objectives=(restricted, full) too")
    gain = None
    if objectives is not None:
        wanted = _STDERR if stderr is None else stderr
        if not 0 < wanted < math.inf:
            raise ValueError(f"stderr must be positive and finite, not {stderr!r}")
        if common_seeds is None:
            common_seeds = shared_seeds(restricted) and shared_seeds(full)
        try:
            if common_seeds and 2 * math.hypot(full.stderr, restricted.stderr) > wanted:
                gain = paired_gain((restricted, full), objectives, wanted / 2, Seeds(seed))
            if gain is None:
                restricted = _estimated(restricted, objectives[0], wanted / 8**0.5, Seeds(seed), 0)
                full = _estimated(full, objectives[1], wanted / 8**0.5, Seeds(seed), 1)
        except KeyboardInterrupt:
            warn("the test was interrupted, so it rests on the estimates that it had until then")
            wanted = math.inf
    apart = full.sign * full.value - restricted.sign * restricted.value
    statistic, error = (
        2 * each for each in gain or (apart, math.hypot(full.stderr, restricted.stderr))
    )
    missed = 2 * max(full.expected_regret, restricted.expected_regret)
    if objectives is not None and error > NEARLY * wanted:
        warn(f"the objectives gave a stderr of {error:.2g}, and could not be read to {wanted:g}")
    if missed > max(error, stderr or _STDERR):
        warn(f"the fits themselves may be off by {missed:.2g}; search with a smaller tolerance")
    if error > _NOTABLE and abs(statistic - chi2.isf(_LEVEL, df)) < 2 * error:
        advice = "pass the objectives" if objectives is None else "ask for a smaller stderr"
        warn(
            f"the statistic is {statistic:.2g} ± {error:.2g}, which leaves the verdict at "
            f"{_LEVEL:.0%} open; {advice}, to estimate it better"
        )
    if statistic < -3 * error - 4 * full.tolerance:
        warn("the full model fits worse: it does not nest the other, or its search fell short")
    return LikelihoodRatioTest(statistic, error, df, float(chi2.sf(statistic, df)))


def _estimated(
    result: Result, objective: Objective, stderr: float, seeds: Seeds, which: int
) -> Result:
    """With a new fresh run at its `x`, unless its own was precise enough."""
    if result.stderr <= stderr:
        return result
    data = Snapshot.of(result.history, result.space, result.sign).data
    outlook = Outlook(result.space.to_unit(result.x).numpy(), result.expected_regret)
    errors = Errors(Calibration.of(data).values.factor)
    each = (seeds.seed(Use.RATIO_TEST, i, which) for i in itertools.count())
    budget = Budget(math.inf, math.inf, result.history)
    return FreshRun(outlook, errors, Workers(objective), each, budget, stderr).confirm(result)
