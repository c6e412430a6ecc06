"""The fresh run that gives the winner its value."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator

from torch import Tensor

from botorch_boop.stopping import EarlyStopping
from botorch_boop.trial import Outcome, Trial
from botorch_boop.workers import Workers

# Each part of a shared run pays for its own burn-in.
_MOST_PARTS = 4


def fresh_run(
    x: Tensor, workers: Workers, seeds: Iterator[int], tolerance: float, cap: float, cheapest: float
) -> Outcome:
    """Estimate at `x` to a standard error of `tolerance`, for an effort of at most `cap`.

    Several workers share the run, since it is often a quarter of a search's whole effort.
    """
    parts = max(1, int(min(workers.count, _MOST_PARTS, cap / (2 * cheapest))))
    stop = EarlyStopping(
        tolerance=tolerance * math.sqrt(parts), max_effort=cap / parts if cap < math.inf else None
    )
    outcomes = workers.run_all([Trial(x, next(seeds), stop) for _ in range(parts)])
    effort = sum(each.effort for each in outcomes)
    if not (sound := [each for each in outcomes if each.status != "failed"]):
        return outcomes[0]._replace(effort=effort)
    stderrs = [each.stderr for each in sound if each.stderr is not None]
    stderr = math.hypot(*stderrs) / len(sound) if stderrs else None
    return Outcome(statistics.fmean(each.value for each in sound), stderr, effort, sound[0].status)
