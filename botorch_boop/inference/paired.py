"""The gain from one fit to another, from pairs of estimates that each share a new seed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from botorch_boop.engine.objective import Objective
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.trial import Trial
from botorch_boop.engine.workers import Workers
from botorch_boop.models.scales import REPEATS
from botorch_boop.search.fresh_run import MOST_CALLS
from botorch_boop.search.result import Result
from botorch_boop.stopping import EarlyStopping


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
    # Scatter shows no bias, so they are read at least as far as the searches had to read.
    effort = max(e.effort for fit in fits for e in fit.history if e.has_value)
    gains, has_more = _gains(fits, objectives, REPEATS, effort, each)
    if len(gains) < REPEATS // 2:
        return None
    if has_more and (shortfall := (_error(gains) / stderr) ** 2) > 2:
        gains = _gains(fits, objectives, REPEATS, shortfall * effort, each)[0]
        effort *= shortfall
    # So many more are taken as the scatter so far asks for. Stopping on a small one would flatter.
    for _ in range(2):
        if len(gains) < REPEATS // 2:
            return None
        wanted = min(math.ceil(len(gains) * (_error(gains) / stderr) ** 2), MOST_CALLS)
        gains = np.r_[gains, _gains(fits, objectives, wanted - len(gains), effort, each)[0]]
    return float(gains.mean()), _error(gains)


def _gains(
    fits: tuple[Result, Result],
    objectives: tuple[Objective, Objective],
    count: int,
    effort: float,
    seeds: Iterator[int],
) -> tuple[ndarray, bool]:
    """Those of the pairs that worked, and whether the streams could have been read further."""
    stop, chosen = (
        EarlyStopping(tolerance=math.inf, min_effort=effort),
        list(itertools.islice(seeds, max(0, count))),
    )
    values, has_more = [], True
    for fit, objective in zip(fits, objectives, strict=True):
        trials = [Trial(fit.x, seed, stop, names=fit.space.names) for seed in chosen]
        outcomes = Workers(objective).run_all(trials)
        values.append(fit.sign * np.array([outcome.value for outcome in outcomes]))
        has_more &= all(outcome.status in ("precise", "failed") for outcome in outcomes)
    gains = values[1] - values[0]
    return gains[np.isfinite(gains)], has_more


def _error(gains: ndarray) -> float:
    """Of their mean, widened to the sd of Student's t."""
    n = len(gains)
    return float(gains.std(ddof=1) * math.sqrt((n - 1) / (n - 3) / n))
