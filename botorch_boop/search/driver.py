"""One search under way: asking, telling, the budget, the journal and the result.

`maximize` and `Optimizer` are two ways to drive it. It knows no surrogate. After the design, the
method's policy says where to evaluate and when enough is known.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
import torch

from botorch_boop.evaluation import Evaluation, without_gradient
from botorch_boop.items import check_gradient
from botorch_boop.models.errors import FIT_ERRORS
from botorch_boop.models.estimates import NATS
from botorch_boop.search.budget import Budget
from botorch_boop.search.design import Design, is_flat, is_flat_everywhere, tolerance_for
from botorch_boop.search.doubts import warn
from botorch_boop.search.endings import Notices, is_precise, warn_about
from botorch_boop.search.fresh_run import FreshRun
from botorch_boop.search.history import Snapshot
from botorch_boop.search.ledger import MOST_EVALUATIONS, Ledger
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.result import Result, best_evaluated
from botorch_boop.search.seeds import Seeds, Use
from botorch_boop.search.settings import Settings
from botorch_boop.search.space import Point, Space
from botorch_boop.search.step import Proposal, RandomStep, Step
from botorch_boop.search.trial import ObjectiveError, Trial
from botorch_boop.search.workers import Workers
from botorch_boop.stopping import EarlyStopping, GradientGoal
from botorch_boop.threads import modelling


class Search:
    """Hands out trials, takes their evaluations, and says when it is time to end."""

    def __init__(self, space: Space, settings: Settings) -> None:
        self.space, self.settings = space, settings
        method, d = settings.method, self.space.dimension
        if d > method.most[0] and not settings.uses_gradients:
            raise ValueError(method.most[1].format(d))
        cap = settings.max_effort or method.max_effort
        self._stop = EarlyStopping(alpha=settings.alpha, max_effort=cap)
        self._x0 = None if settings.x0 is None else _start(settings.x0, self.space)
        self._ledger = Ledger(self.space, settings)
        self.history, self.seeds = self._ledger.history, Seeds(self._ledger.seed)
        size = settings.initial_points or method.initial_points(d)
        self._design = Design(
            method.design(size, d, self.seeds.rng(Use.DESIGN)),
            1.0 if settings.initial_points else method.initial_width,
            None if self._x0 is None else self.space.to_unit(self._x0).numpy(),
        )
        self._policy = method.policy(settings.tolerance, self.seeds)
        self._snapshot = Snapshot.of([], self.space, settings.sign)
        self._step: tuple[int, Step] | None = None
        self._tolerance = 0, NATS
        self._pending: dict[int, Trial] = {}
        self._notices = Notices(hint_at_units=settings.tolerance is None)

    def close(self) -> None:
        self._ledger.close()

    @property
    def snapshot(self) -> Snapshot:
        """The history as the policy sees it."""
        if new := self.history[self._snapshot.rows :]:
            with torch.inference_mode(False):
                more = Snapshot.of(new, self.space, self.settings.sign)
            if not self.settings.uses_gradients:
                more = more._replace(data=more.data.without_gradients())
            self._snapshot = self._snapshot.joined(more)
        return self._snapshot

    @property
    def tolerance(self) -> float:
        if self.settings.tolerance is not None:
            return self.settings.tolerance
        if self._tolerance[0] != len(self.history):
            data = without_penalties(self.snapshot.data)
            self._tolerance = len(self.history), tolerance_for(data)
        return self._tolerance[1]

    @property
    def step(self) -> Step:
        """What the policy concludes from the history, once the design is done."""
        if self._step is None or self._step[0] != len(self.history):
            self._step = len(self.history), self._decide(whole=False)
        return self._step[1]

    @property
    def design_is_done(self) -> bool:
        # A likelihood that is flat still has a posterior, which is its prior.
        flat = self.settings.method.goal is not None and is_flat_everywhere(self.snapshot.data)
        return flat or self._design.is_done(self.snapshot)

    @property
    def reason(self) -> str | None:
        """Why the search should end now, counting pending trials; or None."""
        history, settings = self.history, self.settings
        if self._stands() or (history and history[-1].forecast is not None and self.step.converged):
            return "converged"
        if not self.design_is_done:
            if is_flat_everywhere(self.snapshot.data):
                return "flat"
        elif self.space.dimension > settings.method.most[0] and self._lacks_gradients():
            return "gradients"
        most = settings.max_evaluations or settings.method.max_evaluations(self.space.dimension)
        ours = sum(e.number is not None for e in history) + len(self._pending)
        if ours >= most or len(history) + len(self._pending) >= MOST_EVALUATIONS:
            return "max_evaluations"
        return "budget" if self._budget().exhausted else None

    @property
    def may_go_on(self) -> bool:
        """Whether higher limits would allow more evaluations."""
        return len(self.history) < MOST_EVALUATIONS

    @property
    def should_wait(self) -> bool:
        """Whether spare trials will soon complete the design, so a blind one would be a waste."""
        spare = len(self.history) + len(self._pending) > self._design.size
        return bool(self.history and self._pending) and spare and not self.design_is_done

    def ask(self) -> Trial:
        self._require_a_success()
        self._require_gradients()
        taken = {e.number for e in self.history} | set(self._pending)
        number = next(i for i in itertools.count() if i not in taken)
        u, forecast, stop = self._propose(number)
        given = number == 0 and self._x0 is not None
        x = (
            self._x0.clone()
            if self._x0 is not None and given
            else self.space.from_unit(torch.tensor(u))
        )
        # A warm start may come from a search with this seed, whose noise must not be repeated.
        use = self.settings.method.goal or Use.EVALUATE
        seed = self.seeds.seed(use, number, sum(e.number is None for e in self.history))
        forecast = forecast and forecast.signed(self.settings.sign)
        self._pending[number] = Trial(x, seed, self._in_users_terms(stop, x), number, forecast)
        return self._pending[number]

    def tell(self, trial: Trial | None, evaluation: Evaluation) -> None:
        """Record the evaluation of a trial; or without one, that of any point in the box."""
        if not self.settings.uses_gradients:
            evaluation = without_gradient(evaluation)
        elif evaluation.gradient is not None:
            check_gradient(evaluation.gradient, evaluation.gradient_stderr, len(self.space.names))
        matches = [n for n, each in self._pending.items() if torch.equal(each.x, evaluation.x)]
        if trial is not None:
            matches = [n for n in matches if n == trial.number]
            if not matches:
                raise ValueError("this trial has been told already, or is another search's")
        number = matches[0] if matches else None
        forecast = None if number is None else self._pending[number].forecast
        self._ledger.add(replace(evaluation, number=number, forecast=forecast))
        self._pending = {n: pending for n, pending in self._pending.items() if n != number}

    def finish(self, workers: Workers) -> Result:
        """Recommend a point, with its value from a fresh run."""
        if not self.history:
            raise ValueError("there is no result before the first evaluation has been told")
        self._require_a_success(now=True)
        reason, result = self.reason or "unfinished", self._ledger.result
        if not self.design_is_done and is_flat(self.snapshot.data):
            reason = "flat"
        step, asked = self._decide(whole=True), self.settings.final_stderr
        self._notices.give(step)
        if result is None or result.tolerance != self.tolerance or not is_precise(result, asked):
            rows = len(self.history)
            seeds = (self.seeds.seed(Use.FRESH_RUN, i, rows) for i in itertools.count())
            run = FreshRun(step, workers, seeds, self._budget(), asked, self.settings.sign)
            result = self._ledger.conclude(run.confirm(self.best_so_far(reason)))
        result = replace(result, reason=reason)
        warn_about(result, self.snapshot.data, step.understatement, asked)
        return result

    def conclusion(self) -> Step:
        """What a further goal's policy makes of the whole history."""
        self._require_a_success(now=True)
        with modelling():
            step = self._policy(self.snapshot, True)
        self._notices.give(step)
        return step

    def best_so_far(self, reason: str) -> Result:
        """A result that takes no further evaluation."""
        result = best_evaluated(self.history, self.space, self.settings.sign, reason)
        return replace(result, tolerance=self.tolerance)

    def _decide(self, whole: bool) -> Step:
        snapshot = self.snapshot
        try:
            with modelling():
                flat = is_flat(snapshot.data) and self.settings.method.goal is None
                return RandomStep(snapshot.data) if flat else self._policy(snapshot, whole)
        except FIT_ERRORS as error:
            return self._without_model(error)

    def _propose(self, number: int) -> Proposal:
        rng = self.seeds.rng(Use.PROPOSE, number)
        if not self.design_is_done or (number == 0 and self._x0 is not None):
            stop = EarlyStopping(tolerance=self.settings.method.initial_stderr)
            if self.settings.uses_gradients:
                stop = replace(stop, gradient_goal=GradientGoal())
            return Proposal(self._design.point(number, self.snapshot.data, rng), None, stop)
        pending = self.space.stack([trial.x for trial in self._pending.values()]).numpy()
        self._notices.give(self.step)
        try:
            with modelling():
                proposal = self.step.propose(pending, rng)
            if not np.isfinite([*proposal.x, *(proposal.forecast or ())[:3]]).all():
                raise FloatingPointError("its proposal is not finite")
        except FIT_ERRORS as error:
            return self._without_model(error).propose(pending, rng)
        return proposal

    def _in_users_terms(self, stop: EarlyStopping, x: torch.Tensor) -> EarlyStopping:
        """The policy's rule, with the user's sign, units and limits."""
        settings, sign, goal = self.settings, self.settings.sign, stop.gradient_goal
        if goal.weights is not None:
            jacobian = self.space.jacobian(x).numpy()
            weights = jacobian @ np.array(goal.weights) @ jacobian.T
            goal = goal._replace(weights=tuple(map(tuple, weights.tolist())))
        goal = goal._replace(
            ask=goal.ask and settings.asks and settings.uses_gradients,
            needs_value=goal.needs_value or not settings.uses_gradients,
        )
        return replace(
            stop,
            best_f=None if stop.best_f is None else sign * stop.best_f,
            mean=sign * stop.mean,
            maximize=sign > 0,
            alpha=self._stop.alpha,
            max_effort=self._budget().for_next,
            gradient_goal=goal,
        )

    def _without_model(self, error: Exception) -> Step:
        warn(f"the surrogate failed ({type(error).__name__}: {error}), so this step is random")
        return RandomStep(self.snapshot.data)

    def _stands(self) -> bool:
        """Whether the journal ends with a converged result that the surrogate bears out."""
        result = self._ledger.result
        if result is None or result.reason != "converged":
            return False
        return result.tolerance == self.tolerance > result.expected_regret / 2

    def _lacks_gradients(self) -> bool:
        return self.step.stuck or (self.step.fault is not None and bool(self.settings.method.goal))

    def _require_gradients(self) -> None:
        most, refusal = self.settings.method.most
        if self.space.dimension > most:
            ours = [e for e in self.history if e.number is not None and not e.failed]
            if len(ours) >= 2 and all(e.gradient is None for e in self.history):
                raise ValueError(refusal.format(self.space.dimension))

    def _require_a_success(self, now: bool = False) -> None:
        ours = sum(e.number is not None for e in self.history)
        if (now or ours >= self._design.size) and all(e.failed for e in self.history):
            raise ObjectiveError(
                f"the objective failed at every one of the {len(self.history)} initial points. "
                f"The first was {self.history[0].x.tolist()}, with {self.history[0].cause}"
            )

    def _budget(self) -> Budget:
        total, each = self.settings.budget or math.inf, self._stop.max_effort or math.inf
        fresh_run = self.settings.method.goal is None
        return Budget(total, each, self.history, self._pending.values(), fresh_run)


def _start(x0: Point, space: Space) -> torch.Tensor:
    try:
        return space.point(x0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 is no point of the box: {error}") from None
