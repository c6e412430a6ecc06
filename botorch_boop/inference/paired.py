"""The gain from one fit to another, from pairs of estimates that each share a new seed."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy import ndarray

from botorch_boop.engine.objective import Objective
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.trial import trial_in
from botorch_boop.engine.workers import Workers
from botorch_boop.models.scales import REPEATS
from botorch_boop.search.fresh_run import MOST_CALLS
from botorch_boop.search.result import Result
from botorch_boop.stopping import EarlyStopping

# The effort rises at least this many times at once, and at most so often.
_RISE, _MOST_RISES = 4.0, 3


def paired_gain(
    fits: tuple[Result, Result],
    objectives: tuple[Objective, Objective],
    stderr: float,
    seeds: Seeds,
) -> tuple[float, float] | None:
    """The second's log likelihood less the first's, and its error; None if too many pairs fail.

    The error is the pairs' own scatter, so it assumes nothing about how much the two share.
    """
    each = (seeds.seed(Use.RATIO_TEST, i, 2) for i in itertools.count())
    effort = max(e.effort for fit in fits for e in fit.history if e.has_value)
    first, bias = list(itertools.islice(each, REPEATS)), 0.0
    gains, has_more = _gains(fits, objectives, first, effort)
    # Scatter shows no bias. That falls as one over the effort, so reading further shows it.
    for _ in range(_MOST_RISES):
        if not has_more or len(gains) < REPEATS // 2:
            break
        factor, before = max(_RISE, (_error(gains) / stderr) ** 2), gains.mean()
        gains, has_more = _gains(fits, objectives, first, effort := factor * effort)
        if (bias := abs(np.sum(gains - before)) / max(len(gains), 1) / (factor - 1)) < stderr / 2:
            break
    # So many more are taken as the scatter so far asks for. Stopping on a small one would flatter.
    for _ in range(2):
        if len(gains) < REPEATS // 2:
            return None
        aim = max(stderr**2 - bias**2, stderr**2 / 2)
        wanted = min(math.ceil(len(gains) * _error(gains) ** 2 / aim), MOST_CALLS)
        more = list(itertools.islice(each, max(0, wanted - len(gains))))
        gains = np.r_[gains, _gains(fits, objectives, more, effort)[0]]
    return float(gains.mean()), math.hypot(_error(gains), bias)


def _gains(
    fits: tuple[Result, Result],
    objectives: tuple[Objective, Objective],
    seeds: list[int],
    effort: float,
) -> tuple[ndarray, bool]:
    """Those of the pairs that worked, and whether the streams could have been read further."""
    stop = EarlyStopping(tolerance=math.inf, min_effort=effort)
    values, has_more = [], True
    for fit, objective in zip(fits, objectives, strict=True):
        trials = [trial_in(fit.space, fit.x, seed, stop) for seed in seeds]
        outcomes = Workers(objective).run_all(trials)
        values.append(fit.sign * np.array([outcome.value for outcome in outcomes]))
        has_more &= all(outcome.status in ("precise", "failed") for outcome in outcomes)
    gains = values[1] - values[0]
    return gains[np.isfinite(gains)], has_more


def _error(gains: ndarray) -> float:
    """Of their mean, widened to the sd of Student's t."""
    n = len(gains)
    return float(gains.std(ddof=1) * math.sqrt((n - 1) / (n - 3) / n))
