"""The goal of `maximize`: the highest point, with its value from a fresh run."""

from __future__ import annotations

import itertools
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from botorch_boop.doubts import warn
from botorch_boop.engine.budget import Budget
from botorch_boop.engine.engine import Engine
from botorch_boop.engine.journal.records import Contents
from botorch_boop.engine.policy import Part
from botorch_boop.engine.seeds import Use
from botorch_boop.engine.workers import Workers
from botorch_boop.search.arms import Screening, arms_of
from botorch_boop.search.contest import Contest
from botorch_boop.search.design import Design, is_flat
from botorch_boop.search.endings import is_precise, warn_about
from botorch_boop.search.fresh_run import FreshRun
from botorch_boop.search.goal import Goal
from botorch_boop.search.joint import Jointly
from botorch_boop.search.phases import Phases, has_arrived
from botorch_boop.search.result import (
    Result,
    best_evaluated,
    concluded,
    conclusion_of,
    is_confirmed,
)
from botorch_boop.search.settings import Settings
from botorch_boop.search.step import Planner, Step, random_step
from botorch_boop.space.space import Space

_PART = Part(None, Use.EVALUATE, reserve=True)


def engine_for(space: Space, settings: Settings, stored: Contents | None = None) -> Engine[Result]:
    settings = settings.of_space(space)
    if space.dimension > Maximum.most_by_values and not settings.uses_gradients:
        raise ValueError(Maximum.too_many.format(space.dimension))
    return Engine(settings.ledger(space, _PART, stored), partial(Maximum, settings))


class Maximum(Goal[Result]):
    def design(self) -> Design:
        if not (space := self.ledger.space).contested:
            return super().design()
        x0 = None if self._x0 is None else space.to_unit(self._x0).numpy()
        self._arms = arms_of(space, partial(self.design_in, x0=self._x0), self._arms_planner)
        return Screening(self._arms, x0, space)

    def planner(self) -> Planner:
        space, settings = self.ledger.space, self.settings
        if not space.contested:
            return self._climber()
        shares = bool(settings.common_seeds)
        contest = Contest(self._arms, settings.aim, self.ledger.seeds, shares)
        if settings.budget is None or space.is_enumerated:
            return contest
        return Jointly(super().design(), self._climber(), contest, settings.budget, shares)

    def _arms_planner(self) -> Planner:
        """Most arms will be dropped, so none looks for other hills before it must."""
        settings, shares = self.settings, bool(self.settings.common_seeds)
        return Phases(settings.aim, self.ledger.seeds, has_arrived, shares, settings.budget, False)

    def _climber(self) -> Planner:
        settings, seeds = self.settings, self.ledger.seeds
        shares, cost = bool(settings.common_seeds), settings.gradient_cost
        if shares or (cost > 1 and settings.uses_gradients):
            budget = settings.budget if shares else None
            return Phases(settings.aim, seeds, has_arrived, shares, budget, gradient_cost=cost)
        return settings.method.planner(settings.aim, seeds)

    def decide(self, whole: bool) -> Step:
        data = self.ledger.snapshot.data
        if is_flat(data) and not self.ledger.space.contested:
            return random_step(data)
        return super().decide(whole)

    def ending(self) -> str | None:
        ending = "converged" if self._stands() else super().ending()
        if ending == "converged":
            return "unbounded" if self._unbounded() else ending
        if (sides := self.sides()) and sides.is_hopeless:
            return "unbounded"
        return "flat" if self._design.finds_nothing(self.ledger.snapshot) else ending

    def finish(self, ending: str, workers: Workers | None, budget: Budget) -> Result:
        if ending == "failing" or workers is None:
            return self.best_so_far(ending)
        ledger, asked = self.ledger, self.settings.final_stderr
        ending = "flat" if is_flat(ledger.snapshot.data) else ending
        step, result = self.decide(whole=True), self._stored()
        self.notices.give(step.errors)
        if result is None or result.tolerance != self.tolerance or not is_precise(result, asked):
            rows = len(ledger.history)
            seeds = (ledger.seeds.seed(Use.FRESH_RUN, i, rows) for i in itertools.count())
            run = FreshRun(step.outlook, step.errors, workers, seeds, budget, asked)
            result = run.confirm(self.best_so_far(ending))
            if is_confirmed(result):
                ledger.conclude(conclusion_of(result))
        result = replace(result, reason=ending)
        warn_about(result, ledger, step, asked, self._unbounded())
        return result

    def salvage(self, cause: BaseException) -> Result:
        result = self.best_so_far("interrupted")
        why = f" ({cause})" if isinstance(cause, BrokenExecutor) else ""
        warn(f"the search was interrupted{why}; the best so far, unconfirmed, is {result}")
        return result

    def best_so_far(self, ending: str) -> Result:
        """A result that takes no further evaluation."""
        result = best_evaluated(self.ledger.history, self.ledger.space, self.settings.sign, ending)
        return replace(result, tolerance=self.tolerance)

    def _stored(self) -> Result | None:
        """The result with which the history ends, if it was reached under these constraints."""
        ledger, conclusion = self.ledger, self.ledger.conclusion
        if conclusion is None:
            return None
        then, now = conclusion.margins, ledger.space.margins(conclusion.x)
        result = concluded(conclusion, ledger.history, ledger.space, self.settings.sign)
        same = len(then) == len(now) and np.allclose(then, now)
        return result if same and is_confirmed(result) else None

    def _stands(self) -> bool:
        """Whether the history ends with a converged result that the surrogate bears out."""
        if (result := self._stored()) is None or result.reason != "converged":
            return False
        return result.tolerance == self.tolerance > result.expected_regret / 2

    def _unbounded(self) -> list[str]:
        return [] if (sides := self.sides()) is None else sides.unbounded()
