"""The fresh run that gives the winner its value."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from botorch_boop.budget import Budget
from botorch_boop.methods.base import Step
from botorch_boop.result import Result, warn
from botorch_boop.stopping import EarlyStopping
from botorch_boop.trial import Outcome, Trial
from botorch_boop.workers import Workers

# Each part of a shared run pays for its own burn-in.
_MOST_PARTS = 4


def confirm(
    so_far: Result, step: Step, workers: Workers, seeds: Iterator[int], budget: Budget
) -> Result:
    """Move a result from the best evaluation to the recommended point, with a fresh value."""
    result = so_far
    # The surrogate's peak may lie where the objective fails. The best evaluation does not.
    for x in (so_far._space.from_unit(step.best), so_far.x, so_far.x):
        run = _fresh_run(x, workers, seeds, so_far.tolerance, budget.for_fresh_run, budget.cheapest)
        result = replace(result, effort=result.effort + run.effort)
        if run.status != "failed":
            stderr = step.inferred_stderr if run.stderr is None else run.stderr
            return replace(result, x=x, value=run.value, stderr=stderr)
    cause = str(run.cause).splitlines()[0]
    warn(f"the fresh run failed ({cause}), so the value is the search's own, and may be high")
    return result


def _fresh_run(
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
