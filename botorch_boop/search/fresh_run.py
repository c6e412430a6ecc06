"""The fresh run: a last evaluation at the answer, which gives the reported value.

The estimates that chose the answer are too high on average, so they cannot be reported.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.budget import Budget
from botorch_boop.engine.trial import Trial
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation, failure, without_gradient
from botorch_boop.search.result import Result
from botorch_boop.search.step import Step
from botorch_boop.stopping import EarlyStopping

# Each part of a shared run pays for its own burn-in.
_MOST_PARTS = 4
# An objective that gives no standard error is repeated this often, unless the first few agree.
_REPEATS = 10
_FEW = 3
# However precise a value is asked for, no objective is called more often than this.
_MOST_CALLS = 10_000
# A value is a penalty if it lies this many standard errors below the floor of the hill.
_SURELY = 10


@dataclass(frozen=True)
class FreshRun:
    """Estimates at the recommended point that played no part in choosing it.

    Attributes:
        final_stderr: The standard error that the user asked for. Without one, the run aims at
            the tolerance and keeps to its share of the effort.
    """

    step: Step
    workers: Workers
    seeds: Iterator[int]
    budget: Budget
    final_stderr: float | None
    sign: int

    def confirm(self, so_far: Result) -> Result:
        """Move a result from the best evaluation to the recommended point, with a fresh value."""
        best = so_far.space.feasible(self.step.best)
        peak, spent, cause = so_far.space.from_unit(torch.tensor(best)), 0.0, ""
        # A failure may be a passing one. If it is not, the best evaluation is known to be sound.
        for x in (peak, peak, so_far.x, so_far.x):
            if cause and self.budget.left - spent < self.budget.cheapest:
                break
            parts = self._estimates(x, self.final_stderr or so_far.tolerance, spent)
            spent += sum(part.effort for part in parts)
            if sound := [part for part in parts if not part.failed]:
                if (so_far.space.to_unit(x) - so_far.space.to_unit(peak)).abs().max() < 1e-12:
                    so_far = replace(so_far, stated_regret=self.step.expected_regret)
                else:
                    warn(
                        f"the objective failed at the surrogate's peak ({cause}), so the answer is "
                        "the best evaluated point, which may be further below the top than the "
                        "tolerance"
                    )
                value, effort = statistics.fmean(p.value for p in sound), so_far.effort + spent
                return replace(so_far, x=x, value=value, stderr=self._stderr(sound), effort=effort)
            cause = cause or str(parts[0].cause).splitlines()[0]
        warn(f"the fresh run failed ({cause}), so the value is the search's own, and may be high")
        return replace(so_far, effort=so_far.effort + spent)

    def _estimates(self, x: Tensor, stderr: float, spent: float) -> list[Evaluation]:
        """Independent estimates at `x`, whose mean aims at this standard error."""
        budget, asked = self.budget, self.final_stderr is not None
        allowed = budget.left - spent if asked else min(budget.left, budget.fair_share) - spent
        # Only the user's own limits may keep the run from giving a value at all.
        least = min(budget.cheapest_value, max(budget.left - spent, budget.cheapest))
        cap = min(budget.each, max(allowed, least))
        # Several workers share the run.
        count = max(
            1,
            int(min(self.workers.count, _MOST_PARTS, cap / (2 * least) if least < math.inf else 1)),
        )
        stop = EarlyStopping(
            tolerance=stderr * math.sqrt(count) / self.step.understatement or math.inf,
            max_effort=cap / count if cap < math.inf else None,
        )
        parts = self._run(x, count, stop)
        if all(part.failed for part in parts):
            return parts
        each = max(part.effort for part in parts)
        if any(not part.failed and part.stderr is None for part in parts):
            # Their spread measures the noise. An honest error comes before the fair share.
            affordable = min((budget.left - spent) / each, max(allowed / each, _REPEATS // 2))
            for wanted in (_FEW, _REPEATS):
                parts += self._run(x, int(min(wanted, affordable)) - len(parts), stop)
                if len({part.value for part in parts}) == 1:
                    break
        if asked and all(part.status in ("complete", "failed") for part in parts):
            # The objective cannot be read any further, so it is called again.
            sound = [part for part in parts if not part.failed]
            short = self._stderr(sound) / stderr
            wanted = math.ceil(len(parts) * short**2) if math.isfinite(short) else 0
            parts += self._run(x, int(min(wanted, allowed / each, _MOST_CALLS)) - len(parts), stop)
        return parts

    def _run(self, x: Tensor, count: int, stop: EarlyStopping) -> list[Evaluation]:
        outcomes = self.workers.run_all([Trial(x, next(self.seeds), stop) for _ in range(count)])
        return [self._screened(outcome) for outcome in outcomes]

    def _screened(self, outcome: Evaluation) -> Evaluation:
        """As a failure if it is a penalty, and without its standard error if those are useless."""
        outcome = without_gradient(outcome)
        if self.sign * outcome.value + _SURELY * (outcome.stderr or 0.0) < self.step.floor:
            cause = f"it gave {outcome.value:g}, far from what was expected"
            return failure(outcome.x, cause, outcome.effort)
        return replace(outcome, stderr=None) if math.isinf(self.step.understatement) else outcome

    def _stderr(self, parts: list[Evaluation]) -> float:
        """The standard error of the mean of independent estimates."""
        n, reported = len(parts), [part.stderr for part in parts if part.stderr is not None]
        if len(reported) == n:
            return self.step.understatement * math.hypot(*reported) / n
        noise = statistics.stdev(part.value for part in parts) if n > 1 else 0.0
        if n < (_REPEATS // 2 if noise else _FEW):
            warn(
                f"the standard error is only a guess: the objective reports none, and the budget "
                f"or its failures left {n} of {_REPEATS} repeats to measure it"
            )
            inferred = self.step.inferred_stderr
            noise = max(noise, inferred) if noise else inferred
        return noise / math.sqrt(n)
