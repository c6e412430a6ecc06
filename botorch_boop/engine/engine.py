"""The engine: it turns a policy's proposals into trials, and records their evaluations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from botorch_boop.engine import outage
from botorch_boop.engine.budget import Budget, effort_of_a_call
from botorch_boop.engine.ledger import Ledger
from botorch_boop.engine.policy import Answer, Pending, Policy, Proposal
from botorch_boop.engine.seeds import Use
from botorch_boop.engine.trial import Trial, trial_in
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation, without_gradient
from botorch_boop.items import check_gradient
from botorch_boop.reasons import Phase, Reason
from botorch_boop.stopping import EarlyStopping, GradientGoal


class Engine(Generic[Answer]):
    """Hands out trials, takes their evaluations, and says when it is time to end.

    Attributes:
        pending: The trials that have been asked for and not told, by their numbers.
        resumed: How many evaluations it began with. Failures among those may have been mended.
    """

    def __init__(self, ledger: Ledger, policy: Callable[[Ledger], Policy[Answer]]) -> None:
        self.ledger, self.terms, self.history = ledger, ledger.terms, ledger.history
        self.pending: dict[int, Trial] = {}
        self.resumed = len(self.history)
        try:
            self.policy = policy(ledger)
            self.policy.observe()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.ledger.close()

    @property
    def ending(self) -> str | None:
        """Why it should end now, counting pending trials; or None."""
        if outage.is_lasting(self.ledger.snapshot.data, self.resumed):
            return "failing"
        if ending := self.policy.ending():
            return ending
        ours = sum(e.number is not None for e in self.history) + len(self.pending)
        most = self.terms.max_evaluations or self.terms.usual_evaluations
        if ours >= most or len(self.pending) >= self.ledger.room:
            return "max_evaluations"
        return "budget" if self._budget().exhausted else None

    def ask(self) -> Trial:
        space, taken = self.ledger.space, self._taken()
        number = next(i for i in itertools.count() if i not in taken)
        u, reason, stop, x = self._retry() or self._proposal(number)
        if reason.block is not None and reason.block.number is None:
            reason = reason._replace(block=reason.block._replace(number=self._next_block(number)))
        x = space.legal_point(u) if x is None else x.clone()
        seed, stop = self._seed(number, reason, self._elsewhere), self._in_users_terms(stop, x)
        reason, by_position = reason.signed(self.terms.sign), self.ledger.by_position
        self.pending[number] = trial_in(space, x, seed, stop, number, reason, by_position)
        return self.pending[number]

    def tell(self, trial: Trial | None, evaluation: Evaluation) -> None:
        """Record the evaluation of a trial; or without one, that of any point in the box."""
        if not self.terms.gradients:
            evaluation = without_gradient(evaluation)
        elif evaluation.gradient is not None:
            check_gradient(evaluation.gradient, evaluation.gradient_stderr, len(evaluation.x))
        trial = self._trial_at(evaluation.x) if trial is None else self._own(trial)
        if trial is None:
            self.ledger.add(evaluation)
        else:
            effort = evaluation.effort or effort_of_a_call(self.history)
            evaluation = replace(evaluation, effort=effort, number=trial.number)
            self.ledger.add(replace(evaluation, seed=trial.seed, reason=trial.reason))
            self.pending = {n: each for n, each in self.pending.items() if n != trial.number}
        self.policy.observe()

    def finish(self, workers: Workers | None) -> Answer:
        if not self.history:
            raise ValueError("there is no result before the first evaluation has been told")
        outage.require_a_success(self.history)
        if (ending := self.ending or "unfinished") == "failing":
            outage.warn_of_it(self.history, self.terms.journal is not None)
        return self.policy.finish(ending, workers, self._budget())

    def _retry(self) -> Proposal | None:
        """After a run of failures, a point that has worked."""
        data = self.ledger.snapshot.data
        if (row := outage.known_good(data)) is None:
            return None
        stop = EarlyStopping(tolerance=math.inf, gradient_goal=GradientGoal())
        return Proposal(data.X[row], Reason(Phase.RETRY), stop, self.history[row].x)

    def _proposal(self, number: int) -> Proposal:
        X = self.ledger.space.stack([trial.x for trial in self.pending.values()]).numpy()
        reasons = (trial.reason for trial in self.pending.values())
        pending = Pending(X, tuple(each and each.signed(self.terms.sign) for each in reasons))
        rng = self.ledger.seeds.rng(Use.PROPOSE, number, self._elsewhere)
        return self.policy.propose(number, pending, rng)

    def _in_users_terms(self, stop: EarlyStopping, x: Tensor) -> EarlyStopping:
        """The policy's rule, with the user's sign, units and limits."""
        terms, sign, goal = self.terms, self.terms.sign, stop.gradient_goal
        if goal.weights is not None:
            jacobian = self.ledger.space.jacobian(x).numpy()
            goal = goal.weighted(jacobian @ np.array(goal.weights) @ jacobian.T)
        goal = goal._replace(
            ask=goal.ask and terms.asks and terms.gradients,
            needs_value=goal.needs_value or not terms.gradients,
        )
        limits = filter(None, (self._budget().for_next, stop.max_effort))
        return replace(
            stop,
            best_f=None if stop.best_f is None else sign * stop.best_f,
            floor=None if stop.floor is None else sign * stop.floor,
            mean=sign * stop.mean,
            maximize=sign > 0,
            alpha=terms.alpha,
            max_effort=min(limits, default=None),
            gradient_goal=goal,
        )

    def _own(self, trial: Trial) -> Trial:
        """Our record of a trial that is under way. An earlier run with this seed may have asked."""
        if trial.number is not None:
            ours = self.pending.get(trial.number)
            if ours is not None and torch.equal(ours.x, trial.x):
                return ours
            seeds = (self._seed(trial.number, trial.reason, n) for n in range(self._elsewhere + 1))
            if trial.number not in self._taken() and trial.seed in seeds:
                return trial
        raise ValueError("this trial has been told already, or is another search's")

    def _trial_at(self, x: Tensor) -> Trial | None:
        """Users may tell a trial by its point alone."""
        if broken := self.ledger.space.broken(x):
            raise ValueError(f"this point breaks {broken}")
        return next((trial for trial in self.pending.values() if torch.equal(trial.x, x)), None)

    def _next_block(self, number: int) -> int:
        """A trial that takes the number of one that was lost must not take an old block's too."""
        reasons = [e.reason for e in self.history] + [t.reason for t in self.pending.values()]
        return max([number, *((r.block.number or 0) + 1 for r in reasons if r and r.block)])

    def _taken(self) -> set[int | None]:
        return {e.number for e in self.history} | set(self.pending)

    @property
    def _elsewhere(self) -> int:
        return sum(e.number is None for e in self.history)

    def _seed(self, number: int, reason: Reason | None, elsewhere: int) -> int:
        """A warm start may come from a search with this seed, whose noise must not be repeated."""
        block = reason and reason.block
        number = number if block is None or block.number is None else block.number
        return self.ledger.seeds.seed(self.terms.part.seeds, number, elsewhere)

    def _budget(self) -> Budget:
        total, each = self.terms.budget or math.inf, self.terms.max_effort or math.inf
        promised = sum(trial.stop.max_effort or 0.0 for trial in self.pending.values())
        return Budget(total, each, self.history, promised, self.terms.part.reserve)
