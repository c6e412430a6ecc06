"""The fresh run that gives the winner its value."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from botorch_boop.search.budget import Budget
from botorch_boop.search.methods.base import Step
from botorch_boop.search.result import Result, warn
from botorch_boop.search.trial import Outcome, Trial
from botorch_boop.search.workers import Workers
from botorch_boop.stopping import EarlyStopping

# Each part of a shared run pays for its own burn-in.
_MOST_PARTS = 4
# An objective that gives no standard error is repeated this often, unless the first few agree.
_REPEATS = 10
_FEW = 3


def fresh_run(
    so_far: Result, step: Step, workers: Workers, seeds: Iterator[int], budget: Budget
) -> Result:
    """Move a result from the best evaluation to the recommended point, with a fresh value."""
    peak, spent, cause = so_far.space.from_unit(step.best), 0.0, ""
    # A failure may be a passing one. If it is not, the best evaluation is known to be sound.
    for x in (peak, peak, so_far.x, so_far.x):
        cap = budget.for_fresh_run(spent)
        parts = _share_run(x, workers, seeds, so_far.tolerance, cap, budget.cheapest)
        if any(part.status != "failed" and part.stderr is None for part in parts):
            parts = _repeat(x, parts, workers, seeds, budget.left - spent)
        spent += sum(part.effort for part in parts)
        if sound := [part for part in parts if part.status != "failed"]:
            if not x.allclose(peak):
                warn(
                    f"the objective failed at the surrogate's peak ({cause}), so the answer is the "
                    "best evaluated point, which may be further below the top than the tolerance"
                )
            value, stderr = statistics.fmean(p.value for p in sound), _stderr(sound, step)
            return replace(so_far, x=x, value=value, stderr=stderr, effort=so_far.effort + spent)
        cause = cause or str(parts[0].cause).splitlines()[0]
    warn(f"the fresh run failed ({cause}), so the value is the search's own, and may be high")
    return replace(so_far, effort=so_far.effort + spent)


def _share_run(
    x: Tensor, workers: Workers, seeds: Iterator[int], tolerance: float, cap: float, cheapest: float
) -> list[Outcome]:
    """Estimates at `x` whose mean has a standard error of `tolerance`, for at most `cap` in all.

    Several workers share the run, since it is often a quarter of a search's whole effort.
    """
    parts = max(1, int(min(workers.count, _MOST_PARTS, cap / (2 * cheapest))))
    stop = EarlyStopping(
        tolerance=tolerance * math.sqrt(parts), max_effort=cap / parts if cap < math.inf else None
    )
    return workers.run_all([Trial(x, next(seeds), stop) for _ in range(parts)])


def _repeat(
    x: Tensor, parts: list[Outcome], workers: Workers, seeds: Iterator[int], left: float
) -> list[Outcome]:
    """Add calls at `x`. Their spread measures the noise, which a GP on few points can miss."""
    affordable = left / max(part.effort for part in parts)
    for wanted in (_FEW, _REPEATS):
        more = range(len(parts), int(min(wanted, affordable)))
        parts = parts + workers.run_all([Trial(x, next(seeds), EarlyStopping()) for _ in more])
        if len({part.value for part in parts}) == 1:
            break
    return parts


def _stderr(parts: list[Outcome], step: Step) -> float:
    """The standard error of the mean of independent estimates."""
    n, reported = len(parts), [part.stderr for part in parts if part.stderr is not None]
    if len(reported) == n:
        return math.hypot(*reported) / n
    noise = statistics.stdev(part.value for part in parts) if n > 1 else 0.0
    if n < (_REPEATS // 2 if noise else _FEW):
        warn(
            f"the standard error is only a guess: the objective reports none, and the budget or "
            f"its failures left {n} of {_REPEATS} repeats to measure it"
        )
        noise = max(noise, step.inferred_stderr) if noise else step.inferred_stderr
    return noise / math.sqrt(n)
