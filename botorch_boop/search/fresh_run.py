"""The fresh run: a last evaluation at the answer, which gives the reported value.

The estimates that chose the answer are too high on average, so they cannot be reported.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.budget import Budget, effort_of_a_call
from botorch_boop.engine.trial import trial_in
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation, failure, without_gradient
from botorch_boop.models.scales import BEYOND_DOUBT, REPEATS, SURE
from botorch_boop.search.result import Result, shared_seeds
from botorch_boop.search.step import Errors, Outlook
from botorch_boop.search.tuning import RARE_EVENT
from botorch_boop.space.space import Space
from botorch_boop.stopping import EarlyStopping

# Unless more is asked for, the fresh run takes about this share of all the effort at most.
_SHARE = 1 / 7
# Each part of a shared run pays for its own burn-in.
_MOST_PARTS = 4
# An objective that gives no standard error is exact if this many calls agree.
_FEW = 3
# The search's view of the noise counts as this many repeats at most.
_MOST_POOLED = 3 * REPEATS
# However precise a value is asked for, no objective is called more often than this.
MOST_CALLS = 10_000


@dataclass(frozen=True)
class FreshRun:
    """Estimates at the recommended point that played no part in choosing it.

    Attributes:
        final_stderr: The standard error that the user asked for. Without one, the run aims at
            the tolerance and keeps to its share of the effort.
    """

    outlook: Outlook
    errors: Errors
    workers: Workers
    seeds: Iterator[int]
    budget: Budget
    final_stderr: float | None

    def confirm(self, so_far: Result) -> Result:
        """Move a result from the best evaluation to the recommended point, with a fresh value."""
        space = so_far.space
        peak = space.legal_point(self.outlook.best)
        at_peak, spent, cause = self._at(peak, so_far, 0.0)
        if at_peak is not None and not self._is_beaten(at_peak, so_far):
            regret = self.outlook.expected_regret
            return replace(at_peak, effort=so_far.effort + spent, stated_regret=regret)
        # The best evaluation is known to be sound.
        at_best, spent, _ = self._at(so_far.x, so_far, spent)
        if at_best is None:
            why = cause or "the surrogate's peak is lower, and the best point could not be run"
            warn(f"the fresh run failed ({why}), so the value is the search's own, and may be high")
        elif at_peak is not None and so_far.sign * (at_peak.value - at_best.value) > 0:
            at_best = at_peak
        elif at_peak is None and not _is_same(space, peak, so_far.x):
            warn(
                f"the objective failed at the surrogate's peak ({cause}), so the answer is the "
                "best evaluated point, which may be further below the top than the tolerance"
            )
        return replace(at_best or so_far, effort=so_far.effort + spent)

    def _at(self, x: Tensor, so_far: Result, spent: float) -> tuple[Result | None, float, str]:
        """The result at `x`, or None; all that has been `spent`; and the cause of any failure."""
        cause = ""
        for _ in range(2):  # A failure may be a passing one.
            if (spent or cause) and self.budget.left - spent < self.budget.cheapest:
                break
            parts = self._estimates(x, so_far, spent)
            spent += sum(part.effort for part in parts)
            if sound := [part for part in parts if not part.failed]:
                value = statistics.fmean(part.value for part in sound)
                found = replace(so_far, x=x, value=value, stderr=self._stderr(sound))
                return replace(found, margins=so_far.space.margins(x)), spent, ""
            cause = cause or str(parts[0].cause).splitlines()[0]
        return None, spent, cause

    def _is_beaten(self, fresh: Result, best: Result) -> bool:
        """Whether a search that was cut short has measured a higher point than its model's peak.

        A converged one has tried its peak already.
        """
        if best.reason == "converged" or _is_same(best.space, fresh.x, best.x):
            return False
        own = self.errors.understatement * best.stderr
        if shared_seeds(best):
            # The best value is then that of the luckiest seed, whose error may be small by chance.
            usual = np.median([e.stderr or 0.0 for e in best.history if e.has_value])
            own = SURE * max(own, usual)
        doubt = math.hypot(fresh.stderr, own if math.isfinite(own) else self.errors.inferred)
        return best.sign * (best.value - fresh.value) > best.tolerance + SURE * np.nan_to_num(doubt)

    def _estimates(self, x: Tensor, so_far: Result, spent: float) -> list[Evaluation]:
        """Independent estimates at `x`, whose mean aims at the standard error that is wanted."""
        budget, asked = self.budget, self.final_stderr is not None
        stderr, fair = self.final_stderr or so_far.tolerance, _SHARE / (1 - _SHARE) * budget.spent
        allowed = budget.left - spent if asked else min(budget.left, fair) - spent
        # Only the user's own limits may keep the run from giving a value at all.
        least = min(budget.cheapest_value, max(budget.left - spent, budget.cheapest))
        cap = min(budget.each, max(allowed, least))
        # Several workers share the run.
        count = max(
            1,
            int(min(self.workers.count, _MOST_PARTS, cap / (2 * least) if least < math.inf else 1)),
        )
        stop = EarlyStopping(
            min_effort=_enough_to_vary(so_far) / count,
            tolerance=stderr * math.sqrt(count) / self.errors.understatement or math.inf,
            max_effort=cap / count if cap < math.inf else None,
        )
        parts = self._run(x, so_far, count, stop)
        if all(part.failed for part in parts):
            return parts
        each = max(part.effort for part in parts)
        if any(not part.failed and part.stderr is None for part in parts):
            # Their spread measures the noise. An honest error comes before the fair share.
            affordable = min((budget.left - spent) / each, max(allowed / each, REPEATS // 2))
            for wanted in (_FEW, REPEATS):
                parts += self._run(x, so_far, int(min(wanted, affordable)) - len(parts), stop)
                if len({part.value for part in parts}) == 1:
                    break
        if asked and all(part.status in ("complete", "failed") for part in parts):
            # The objective cannot be read any further, so it is called again.
            sound = [part for part in parts if not part.failed]
            short = self._stderr(sound) / stderr
            wanted = math.ceil(len(parts) * short**2) if math.isfinite(short) else 0
            parts += self._run(
                x, so_far, int(min(wanted, allowed / each, MOST_CALLS)) - len(parts), stop
            )
        return parts

    def _run(self, x: Tensor, so_far: Result, count: int, stop: EarlyStopping) -> list[Evaluation]:
        trials = [trial_in(so_far.space, x, next(self.seeds), stop) for _ in range(count)]
        call = effort_of_a_call(so_far.history)
        outcomes = [replace(e, effort=e.effort or call) for e in self.workers.run_all(trials)]
        return [self._screened(outcome, so_far.sign) for outcome in outcomes]

    def _screened(self, outcome: Evaluation, sign: int) -> Evaluation:
        """As a failure if it is a penalty, and without its standard error if those are useless."""
        outcome = without_gradient(outcome)
        if sign * outcome.value + BEYOND_DOUBT * (outcome.stderr or 0.0) < self.outlook.floor:
            cause = f"it gave {outcome.value:g}, far from what was expected"
            return failure(outcome.x, cause, outcome.effort)
        return replace(outcome, stderr=None) if math.isinf(self.errors.understatement) else outcome

    def _stderr(self, parts: list[Evaluation]) -> float:
        """The standard error of the mean of independent estimates."""
        n, reported = len(parts), [part.stderr for part in parts if part.stderr is not None]
        if len(reported) == n:
            return self.errors.understatement * math.hypot(*reported) / n
        noise = statistics.stdev(part.value for part in parts) if n > 1 else 0.0
        if n < (REPEATS // 2 if noise else _FEW):
            warn(
                f"the standard error is only a guess: the objective reports none, and the budget "
                f"or its failures left {n} of {REPEATS} repeats to measure it"
            )
            inferred = self.errors.inferred
            noise = max(noise, inferred) if noise else inferred
        elif noise and not math.isnan(inferred := self.errors.inferred):
            # A few repeats often agree by chance, so they are pooled with the search's own view.
            # That is from the flanks, where noise may differ, so its weight and size have limits.
            prior = min(inferred, BEYOND_DOUBT * noise)
            weight = min(self.errors.measured, _MOST_POOLED) if prior > noise else 0.0
            pooled = ((n - 1) * noise**2 + weight * prior**2) / (n - 1 + weight)
            noise = math.sqrt(pooled)
        return noise / math.sqrt(n)


def _enough_to_vary(so_far: Result) -> float:
    """A few runs of a simulator may all agree by chance, and claim an error of 0.

    If some of the search's did, and others did not or shared their seed, the fresh run reads on.
    """
    exact = [e.effort for e in so_far.history if e.stderr == 0 and e.status != "complete"]
    varied = any(e.stderr for e in so_far.history if e.has_value)
    return RARE_EVENT * min(exact) if exact and (varied or shared_seeds(so_far)) else 0.0


def _is_same(space: Space, x: Tensor, other: Tensor) -> bool:
    return space.is_among(space.to_unit(x).numpy(), space.stack([other]).numpy())
