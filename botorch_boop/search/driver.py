"""One search under way. `maximize` and `Optimizer` are two ways to drive it."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import torch

from botorch_boop.models.peak.screening import NATS
from botorch_boop.search.budget import Budget
from botorch_boop.search.doubts import warn
from botorch_boop.search.endings import warn_about
from botorch_boop.search.fresh_run import FreshRun
from botorch_boop.search.history import Evaluation
from botorch_boop.search.ledger import MOST_EVALUATIONS, Ledger
from botorch_boop.search.planner import Planner
from botorch_boop.search.result import Result, best_evaluated
from botorch_boop.search.seeds import Seeds, Use
from botorch_boop.search.settings import Settings
from botorch_boop.search.space import MOST_BY_VALUES, Bounds, Point, Space
from botorch_boop.search.trial import ObjectiveError, Outcome, Trial
from botorch_boop.search.workers import Workers
from botorch_boop.stopping import EarlyStopping

# With standard errors this many times the default tolerance, the units are probably not nats.
_NOISY = 80
_TOO_MANY = f"without gradients a search takes at most {MOST_BY_VALUES} parameters, not {{}}"


class Search:
    """Hands out trials, takes their outcomes, and says when it is time to end."""

    def __init__(self, bounds: Bounds, settings: Settings) -> None:
        self.space, self.settings = Space(bounds), settings
        if self.space.dimension > MOST_BY_VALUES and not settings.uses_gradients:
            raise ValueError(_TOO_MANY.format(self.space.dimension))
        cap = settings.max_effort or settings.method.max_effort
        self._stop = EarlyStopping(alpha=settings.alpha, max_effort=cap)
        x0 = None if settings.x0 is None else _start(settings.x0, self.space)
        self._ledger = Ledger(self.space, settings)
        self.history, self._seeds = self._ledger.history, Seeds(self._ledger.seed)
        self.planner = Planner(self.history, self.space, settings, self._seeds, x0)
        self._pending: dict[int, Trial] = {}
        self._hinted, self._distrusted = settings.tolerance is not None, False

    def close(self) -> None:
        self._ledger.close()

    @property
    def reason(self) -> str | None:
        """Why the search should end now, counting pending trials; or None."""
        history, settings = self.history, self.settings
        if self._stands() or (
            history and history[-1].forecast is not None and self.planner.step().converged
        ):
            return "converged"
        if self.planner.is_flat:
            return "flat"
        if self.space.dimension > MOST_BY_VALUES and not self.planner.wants_gradients:
            return "gradients"
        most = settings.max_evaluations or settings.method.max_evaluations(self.space.dimension)
        ours = sum(e.number is not None for e in history) + len(self._pending)
        if ours >= most or len(history) + len(self._pending) >= MOST_EVALUATIONS:
            return "max_evaluations"
        return "budget" if self._budget().exhausted else None

    @property
    def should_wait(self) -> bool:
        """Whether spare trials will soon complete the design, so a blind one would be a waste."""
        spare = len(self.history) + len(self._pending) > len(self.planner.design)
        return bool(self.history and self._pending) and spare and not self.planner.design_is_done

    def ask(self) -> Trial:
        self._require_a_success()
        self._require_gradients()
        taken = {e.number for e in self.history} | set(self._pending)
        number = next(i for i in itertools.count() if i not in taken)
        pending = self.space.stack([trial.x for trial in self._pending.values()])
        proposal = self.planner.propose(number, pending)
        self._mind_the_units()
        self._mind_the_gradients()
        sign, stop, goal = self.settings.sign, proposal.stop, proposal.stop.gradient_goal
        stop = replace(
            stop,
            best_f=None if stop.best_f is None else sign * stop.best_f,
            mean=sign * stop.mean,
            maximize=sign > 0,
            alpha=self._stop.alpha,
            max_effort=self._budget().for_next,
            gradient_goal=goal._replace(ask=goal.ask and self.settings.asks),
        )
        forecast = proposal.forecast and proposal.forecast.signed(sign)
        x0 = self.planner.x0 if number == 0 else None
        x = self.space.from_unit(proposal.x) if x0 is None else x0.clone()
        # A warm start may come from a search with this seed, whose noise must not be repeated.
        seed = self._seeds.seed(Use.EVALUATE, number, sum(e.number is None for e in self.history))
        trial = Trial(x, seed, stop, number, forecast)
        self._pending[number] = trial
        return trial

    def tell(self, trial: Trial | Point, outcome: Outcome) -> None:
        outcome = outcome.checked(len(self.space.names))
        if not self.settings.uses_gradients:
            outcome = outcome.without_gradient()
        x = self.space.point(trial.x if isinstance(trial, Trial) else trial)
        matches = [n for n, pending in self._pending.items() if torch.equal(pending.x, x)]
        if isinstance(trial, Trial):
            matches = [n for n in matches if n == trial.number]
            if not matches:
                raise ValueError("this trial has been told already, or is another search's")
        number = matches[0] if matches else None
        forecast = None if number is None else self._pending[number].forecast
        self._ledger.add(Evaluation(x, number=number, forecast=forecast, **outcome._asdict()))
        self._pending = {n: pending for n, pending in self._pending.items() if n != number}

    def finish(self, workers: Workers) -> Result:
        """Recommend a point, with its value from a fresh run."""
        if not self.history:
            raise ValueError("there is no result before the first evaluation has been told")
        self._require_a_success(now=True)
        reason, result = self.reason or "unfinished", self._ledger.result
        sloped = any(e.has_slope for e in self.history)
        if (
            not (sloped or self.planner.design_is_done)
            and self.best_so_far("").observations().is_flat()
        ):
            reason = "flat"
        self._mind_the_gradients()
        step, asked = self.planner.step(whole=reason != "converged"), self.settings.final_stderr
        if (
            result is None
            or result.tolerance != self.planner.tolerance
            or result.stderr > 1.05 * (asked or math.inf)
        ):
            rows = len(self.history)
            seeds = (self._seeds.seed(Use.FRESH_RUN, i, rows) for i in itertools.count())
            run = FreshRun(step, workers, seeds, self._budget(), asked, self.settings.sign)
            result = self._ledger.conclude(run.confirm(self.best_so_far(reason)))
        result = replace(result, reason=reason)
        warn_about(result, step.understatement, asked)
        return result

    def best_so_far(self, reason: str) -> Result:
        """A result that takes no further evaluation."""
        result = best_evaluated(self.history, self.space, self.settings.sign, reason)
        return replace(result, tolerance=self.planner.tolerance)

    def _stands(self) -> bool:
        """Whether the journal ends with a converged result that the surrogate bears out."""
        result = self._ledger.result
        if result is None or result.reason != "converged":
            return False
        return result.tolerance == self.planner.tolerance > result.expected_regret / 2

    def _mind_the_units(self) -> None:
        if self._hinted or not self.planner.design_is_done:
            return
        noise = self.planner.step().noise
        if noise is not None and noise > _NOISY * NATS:
            self._hinted = True
            warn(
                f"estimates near the top are uncertain by {noise:.2g}, and the default tolerance "
                f"of {NATS} suits a log likelihood in nats. Reaching it will take great effort; if "
                "the objective has other units, pass a tolerance in those"
            )

    def _mind_the_gradients(self) -> None:
        climb = self.planner.climb
        if not self._distrusted and climb is not None and climb.verdict.fault:
            self._distrusted = True
            warn(
                f"the gradient disagrees with the values: it seems that it {climb.verdict.fault}. "
                "It is dropped. Check that it is by x itself and not by its log, and that a short "
                "run's is unbiased"
            )

    def _require_gradients(self) -> None:
        if self.space.dimension > MOST_BY_VALUES:
            ours = [e for e in self.history if e.number is not None and not e.failed]
            if len(ours) >= 2 and all(e.gradient is None for e in self.history):
                raise ValueError(_TOO_MANY.format(self.space.dimension))

    def _require_a_success(self, now: bool = False) -> None:
        ours = sum(e.number is not None for e in self.history)
        if (now or ours >= len(self.planner.design)) and all(e.failed for e in self.history):
            raise ObjectiveError(
                f"the objective failed at every one of the {len(self.history)} initial points. "
                f"The first was {self.history[0].x.tolist()}, with {self.history[0].cause}"
            )

    def _budget(self) -> Budget:
        total, each = self.settings.budget or math.inf, self._stop.max_effort or math.inf
        return Budget(total, each, self.history, self._pending.values())


def _start(x0: Point, space: Space) -> torch.Tensor:
    try:
        return space.point(x0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 is no point of the box: {error}") from None
