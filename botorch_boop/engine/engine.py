"""The state of a running search: its history, budget, journal and result.

`maximize` and `Optimizer` both work by asking it for points and telling it the outcomes. It fits no
model itself. After the first points, a policy says where to evaluate and when enough is known.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from botorch_boop.doubts import warn
from botorch_boop.engine import outage
from botorch_boop.engine.budget import Budget
from botorch_boop.engine.ledger import MOST_EVALUATIONS, Ledger
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.engine.trial import ObjectiveError, Trial
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation, Forecast, without_gradient
from botorch_boop.items import check_gradient
from botorch_boop.models.errors import FIT_ERRORS
from botorch_boop.models.estimates import NATS
from botorch_boop.search.design import Design, is_flat, is_flat_everywhere, tolerance_for
from botorch_boop.search.endings import Notices, is_precise, warn_about, warn_of_failing
from botorch_boop.search.fresh_run import FreshRun
from botorch_boop.search.penalties import without_penalties
from botorch_boop.search.result import Result, best_evaluated, is_confirmed, margins_at
from botorch_boop.search.settings import Settings
from botorch_boop.search.step import Proposal, RandomStep, Step
from botorch_boop.search.tuning import BROKEN_RUN, count
from botorch_boop.search.widening import Sides, high_ground
from botorch_boop.space.space import Point, Space
from botorch_boop.stopping import EarlyStopping, GradientGoal
from botorch_boop.threads import modelling


class Search:
    """Hands out trials, takes their evaluations, and says when it is time to end."""

    _snapshot: Snapshot
    _step: tuple[int, Step] | None
    _tolerance: tuple[int, float]

    def __init__(self, space: Space, settings: Settings) -> None:
        self.settings, method, d = settings, settings.method, space.dimension
        if d > method.most[0] and not settings.uses_gradients:
            raise ValueError(method.most[1].format(d))
        cap = settings.max_effort or method.max_effort
        self._stop = EarlyStopping(alpha=settings.alpha, max_effort=cap)
        self._x0 = None if settings.x0 is None else _start(settings.x0, space)
        space = space if self._x0 is None else space.holding([self._x0])
        if space.constraints is not None:
            space.constraints.interior  # noqa: B018  If there is none, that is said at once.
        self._ledger = Ledger(space, settings)
        self.history, self.seeds = self._ledger.history, Seeds(self._ledger.seed)
        self._pending: dict[int, Trial] = {}
        self._notices = Notices(hint_at_units=settings.tolerance is None)
        self._resumed = len(self.history)
        self._enter_box()
        self._follow_box()

    def __getstate__(self) -> dict[str, Any]:
        """The history is the only state. The fits are made again from it."""
        state = {k: v for k, v in vars(self).items() if k not in ("_policy", "_step", "_snapshot")}
        return state if self.settings.journal is None else state | {"_ledger": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.settings.journal is not None:  # It may have grown since.
            self._ledger = Ledger(self.space, self.settings)
            self.history, told = self._ledger.history, {e.number for e in self._ledger.history}
            self._pending = {n: trial for n, trial in self._pending.items() if n not in told}
        self._enter_box()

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
            # What was surveyed in a smaller box counts for nothing in this one.
            old = max(0, self._ledger.boxes[-1].rows - self._snapshot.rows)
            forecasts = (None,) * min(old, more.rows) + more.forecasts[old:]
            self._snapshot = self._snapshot.joined(more._replace(forecasts=forecasts))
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
        if self._is_failing():
            return "failing"
        searching = settings.method.goal is None
        if self._stands() or (self.design_is_done and self.step.converged):
            return "unbounded" if searching and self._unbounded() else "converged"
        if searching and (sides := self._sides()) and sides.is_hopeless:
            return "unbounded"
        if not self.design_is_done:
            if is_flat_everywhere(self.snapshot.data):
                return "flat"
        elif self.space.dimension > settings.method.most[0] and self._lacks_gradients():
            return "gradients"
        most = settings.max_evaluations or count(
            settings.method.max_evaluations, self.space.dimension
        )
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
        x, forecast, stop = self._choose(number)
        seed = self._seed(number, self._elsewhere)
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
            if not matches and self._was_asked_before(trial):
                assert trial.number is not None
                self._pending[trial.number], matches = trial, [trial.number]
            if not matches:
                raise ValueError("this trial has been told already, or is another search's")
        elif broken := self.space.broken(evaluation.x):
            raise ValueError(f"this point breaks {broken}")
        number = matches[0] if matches else None
        forecast = None if number is None else self._pending[number].forecast
        self._ledger.add(replace(evaluation, number=number, forecast=forecast))
        self._pending = {n: pending for n, pending in self._pending.items() if n != number}
        self._follow_box()

    def finish(self, workers: Workers) -> Result:
        """Recommend a point, with its value from a fresh run."""
        if not self.history:
            raise ValueError("there is no result before the first evaluation has been told")
        self._require_a_success(now=True)
        reason, result = self.reason or "unfinished", self._ledger.result
        if reason == "failing":
            warn_of_failing(self.history, self.settings.journal is not None)
            return self.best_so_far(reason)
        if not self.design_is_done and is_flat(self.snapshot.data):
            reason = "flat"
        step, asked = self._decide(whole=True), self.settings.final_stderr
        self._notices.give(step)
        if result is None or result.tolerance != self.tolerance or not is_precise(result, asked):
            rows = len(self.history)
            seeds = (self.seeds.seed(Use.FRESH_RUN, i, rows) for i in itertools.count())
            run = FreshRun(step, workers, seeds, self._budget(), asked, self.settings.sign)
            result = run.confirm(self.best_so_far(reason))
            result = replace(result, margins=margins_at(result.x, self.space))
            if is_confirmed(result):
                self._ledger.conclude(result)
        result = replace(result, reason=reason)
        warn_about(result, self.snapshot.data, step, asked, self._unbounded())
        return result

    def conclusion(self) -> Step:
        """What a further goal's policy makes of the whole history."""
        self._require_a_success(now=True)
        with modelling():
            step = self._policy(self.snapshot, True)
        self._notices.give(step)
        if self._is_failing():
            warn_of_failing(self.history, self.settings.journal is not None)
        return step

    def best_so_far(self, reason: str) -> Result:
        """A result that takes no further evaluation."""
        result = best_evaluated(self.history, self.space, self.settings.sign, reason)
        return replace(result, tolerance=self.tolerance, margins=margins_at(result.x, self.space))

    def _decide(self, whole: bool) -> Step:
        snapshot = self.snapshot
        try:
            with modelling():
                flat = is_flat(snapshot.data) and self.settings.method.goal is None
                return RandomStep(snapshot.data) if flat else self._policy(snapshot, whole)
        except FIT_ERRORS as error:
            return self._without_model(error)

    def _enter_box(self) -> None:
        """Start afresh in the ledger's latest box."""
        self.space, settings = self._ledger.space, self.settings
        method, d = settings.method, self.space.dimension
        size = settings.initial_points or count(method.initial_points, d)
        self._design = Design(
            method.design(size, d, self.seeds.rng(Use.DESIGN)),
            1.0 if settings.initial_points else method.initial_width,
            None if self._x0 is None else self.space.to_unit(self._x0).numpy(),
            self.space,
        )
        self._policy = method.policy(settings.tolerance, self.seeds)
        self._snapshot = Snapshot.of([], self.space, settings.sign)
        self._step = None
        self._tolerance = 0, NATS

    def _follow_box(self) -> None:
        """Widen the box, if it is time to."""
        if self._ledger.space is self.space and (sides := self._sides()) is not None:
            fresh = len(self.history) - self._ledger.boxes[-1].rows
            due = self.design_is_done and self.step.converged
            if (due or fresh >= self.space.dimension + 2) and (wider := sides.widened()):
                self._ledger.widen(wider)
        if self._ledger.space is not self.space:
            self._enter_box()

    def _sides(self) -> Sides | None:
        """What the history asks of the open sides, if there are any and it asks anything yet."""
        if not self.space.open_sides.any() or self.snapshot.data.failed.all():
            return None
        data = without_penalties(self.snapshot.data)
        if not (self.design_is_done or is_flat_everywhere(data)):
            return None
        high = self.step.high if self.design_is_done else np.outer([0, 1], np.ones(data.X.shape[1]))
        high = high_ground(self.step.best, data, self.tolerance) if high is None else high
        return Sides(self._ledger.boxes, high, data, self.tolerance)

    def _unbounded(self) -> list[str]:
        return [] if (sides := self._sides()) is None else sides.unbounded()

    def _is_failing(self) -> bool:
        """Only failures since it was resumed count, as their cause may have been mended."""
        run = outage.run_of_failures(self.snapshot.data)
        return run < len(self.history) and min(run, len(self.history) - self._resumed) >= BROKEN_RUN

    @property
    def _elsewhere(self) -> int:
        return int((~self.snapshot.ours).sum())

    def _seed(self, number: int, elsewhere: int) -> int:
        """A warm start may come from a search with this seed, whose noise must not be repeated."""
        return self.seeds.seed(self.settings.method.goal or Use.EVALUATE, number, elsewhere)

    def _was_asked_before(self, trial: Trial) -> bool:
        """Whether an earlier search with this seed handed it out, and it has not been told."""
        taken = {e.number for e in self.history} | set(self._pending)
        if trial.number is None or trial.number in taken:
            return False
        return any(self._seed(trial.number, n) == trial.seed for n in range(self._elsewhere + 1))

    def _choose(self, number: int) -> tuple[torch.Tensor, Forecast | None, EarlyStopping]:
        """The next point in the user's units, which no constraint forbids."""
        data, rng = self.snapshot.data, self.seeds.rng(Use.PROPOSE, number, self._elsewhere)
        pending = self.space.stack([trial.x for trial in self._pending.values()]).numpy()
        stop = EarlyStopping(tolerance=self.settings.method.initial_stderr)
        stop = replace(stop, gradient_goal=GradientGoal()) if self.settings.uses_gradients else stop
        if (row := outage.known_good(data)) is not None:
            return self.history[row].x.clone(), None, replace(stop, tolerance=math.inf)
        if not self.design_is_done or (number == 0 and self._x0 is not None):
            seen, failing = np.vstack([data.X, pending]), bool(len(data.X) and data.failed.all())
            u = self._design.point(number, seen, failing, rng)
            if u is None:
                assert self._x0 is not None
                return self._x0.clone(), None, stop
            if not self.design_is_done:
                return self.space.from_unit(torch.tensor(u)), None, stop
        u, forecast, stop = self._propose(pending, rng)
        return self.space.from_unit(torch.tensor(self.space.feasible(u))), forecast, stop

    def _propose(self, pending: np.ndarray, rng: np.random.Generator) -> Proposal:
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
        point = space.point(x0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 is no point of the box: {error}") from None
    if broken := space.broken(point):
        raise ValueError(f"x0 is not feasible: it breaks {broken}")
    return point
