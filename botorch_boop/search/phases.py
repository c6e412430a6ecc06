"""The default search's planner: which phase it is in, and when it may end.

After its first points, a search passes through four phases. Each evaluation records its phase.

- *Climb.* The top is far, and each point aims to be higher than the last.
- *Refine.* The top is near, and each point aims to locate it more precisely.
- *Survey.* Cheap evaluations look for a higher hill, once the top's height is roughly known.
- *Audit.* The peak is evaluated, and the standard errors and the gradients are checked.

The model of the top chooses the points of the first two. The others may lead back to them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import coefficients
from botorch_boop.models.peak.tuning import DEFAULT
from botorch_boop.models.scales import REPEATS, SIGNIFICANT
from botorch_boop.reasons import Phase
from botorch_boop.search import tuning
from botorch_boop.search.audit import Audit
from botorch_boop.search.blocks import Means, SeedChoice, in_block, may_share
from botorch_boop.search.local.base import LocalModel, Progress
from botorch_boop.search.local.differences import DifferenceModel
from botorch_boop.search.local.tracker import Fit, Tracker
from botorch_boop.search.nudges import nudge
from botorch_boop.search.stencils import as_base, first_base, next_leg
from botorch_boop.search.step import Errors, Outlook, Step, random_step
from botorch_boop.search.survey import Survey
from botorch_boop.search.tolerance import Tolerance, first_errors
from botorch_boop.space.space import MOST_BY_VALUES

StoppingRule: TypeAlias = Callable[[Progress, float], bool]


def has_arrived(progress: Progress, tolerance: float) -> bool:
    """The stopping rule: a model that fits the top is sure that the regret is below tolerance."""
    sure = np.quantile(progress.regrets, tuning.CERTAINTY) < tolerance
    return bool(sure) and not progress.climbing and progress.settled


class Phases:
    """A `Planner`. Unless it `surveys_early`, it pins its top down before it looks for others."""

    def __init__(
        self,
        tolerance: Tolerance | None,
        seeds: Seeds,
        has_arrived: StoppingRule = has_arrived,
        common_seeds: bool = False,
        budget: float | None = None,
        surveys_early: bool = True,
        gradient_cost: float = 1.0,
    ) -> None:
        self._seeds, self._has_arrived = seeds, has_arrived
        self._common_seeds, self._budget = common_seeds, budget or math.inf
        self._for_survey = tuning.SURVEY_SHARE * self._budget if surveys_early else 0.0
        self.tracker = Tracker(tolerance, seeds, gradient_cost)
        self._last: Agenda | None = None

    def __call__(self, snapshot: Snapshot, whole: bool = False) -> Step:
        step = self._step(snapshot, whole)
        return self._step(snapshot, True) if step.ending == "converged" else step

    def _step(self, snapshot: Snapshot, whole: bool) -> Step:
        fit = self.tracker.fit(snapshot, whole)
        if fit.model is None:
            ending = "gradients" if snapshot.space.dimension > MOST_BY_VALUES else None
            errors = Errors(fault=fit.verdict.fault)
            return random_step(fit.snapshot.data)._replace(errors=errors, ending=ending)
        if self._last is None or self._last.fit is not fit:
            rng = self._seeds.rng(Use.SURVEY, fit.snapshot.rows)
            arrived = self._has_arrived(fit.model.progress, fit.tolerance)
            self._last = Agenda(fit, fit.model, arrived, rng, self._for_survey)
        shares = self._common_seeds and may_share(snapshot) and not fit.is_apart
        return self._last.step(snapshot, Means.of(snapshot, self._budget) if shares else None)


class Agenda:
    """What is due after one fit: a check, or else a probe of the survey, or else a step."""

    def __init__(
        self,
        fit: Fit,
        model: LocalModel,
        arrived: bool,
        rng: np.random.Generator,
        for_survey: float = math.inf,
    ) -> None:
        self.fit, self._model, progress = fit, model, model.progress
        self._regret, self._audit = model.regret_at(progress.best), Audit(fit, model, arrived)
        self._check, self._survey = self._audit.due(), None
        if self._check is None and (arrived or _may_survey(fit.snapshot, progress, for_survey)):
            survey = Survey(fit, model, rng)
            self._survey = survey if survey.is_open else None
        self._converged = arrived and self._check is None and self._survey is None

    def step(self, snapshot: Snapshot, means: Means | None = None) -> Step:
        """The `snapshot` may be longer than the fit's. Its further points count as pending.

        With `means`, seeds are shared.
        """
        fit, hill, calibration = self.fit, self._model.hill, self.fit.calibration
        doubt = hill.depth + hill.top_sd + hill.level_sd
        floor = np.nan_to_num(hill.top + hill.level - DEFAULT.cliff * doubt, nan=-math.inf)
        outlook = Outlook(self._model.progress.best, self._regret, float(floor), self._doubt())
        factor = 1.0 if calibration.values.factor == 1 else calibration.factor * hill.inflation
        inferred, measured = hill.inferred or (hill.noise, REPEATS)
        errors = Errors(factor, fit.verdict.fault, inferred, self._noise_near_the_top(), measured)
        ending = "converged" if self._converged else None
        propose = partial(self._propose, snapshot, means)
        return Step(propose, outlook, errors, ending, model=self._model)

    def _propose(
        self, snapshot: Snapshot, means: Means | None, pending: Pending, rng: np.random.Generator
    ) -> Proposal:
        unseen = np.vstack([snapshot.data.X[self.fit.snapshot.rows :], pending.X])
        models = self.fit.models
        if means is not None and (first := nudge(snapshot, pending, self.fit.tolerance)):
            return first
        is_wide = snapshot.space.dimension > tuning.MOST_ONE_BY_ONE and snapshot.lattice is None
        if means is not None and is_wide and not (models.given_up or self.fit.is_white):
            return self._by_stencils(snapshot, means, pending, rng)
        probe = self._probe(pending, rng)
        if means is None or models.gp is None:
            return self._completed(probe or self._model.propose(unseen, rng))
        seeds = SeedChoice(models.gp.gp, snapshot, pending, means)
        if probe is None:
            proposal = seeds.poll(self._model.hill)
            proposal = proposal or models.gp.propose(seeds.alike(unseen), rng, seeds.starts_again)
            return in_block(self._completed(proposal), seeds.block_at(proposal.x))
        is_repeat = probe.reason.phase == Phase.AUDIT and self._check and self._check.is_repeat
        block = None if is_repeat else seeds.for_probe(probe.x)
        return self._completed(probe) if block is None else in_block(self._completed(probe), block)

    def _by_stencils(
        self, snapshot: Snapshot, means: Means, pending: Pending, rng: np.random.Generator
    ) -> Proposal:
        """A leg that is due, or else a probe, or else a new stencil."""
        model, d = self._model, snapshot.space.dimension
        steps = (
            model.steps if isinstance(model, DifferenceModel) else np.full((2, d), tuning.FIRST_LEG)
        )
        if (leg := next_leg(snapshot, pending, steps)) is not None:
            return leg
        if not isinstance(model, DifferenceModel):
            return first_base(snapshot, pending)
        if (probe := self._probe(pending, rng)) is not None:
            return self._completed(probe)
        base = self._completed(model.propose(pending.X, rng))
        return as_base(base, means.afforded(base.stop.min_effort, d + 1))

    def _probe(self, pending: Pending, rng: np.random.Generator) -> Proposal | None:
        """The check that is due, or else the survey's probe; unless it is under way."""
        proposal = None if self._check is None else self._audit.propose(self._check, rng)
        if proposal is not None and self.fit.snapshot.space.is_among(proposal.x, pending.X):
            proposal = None
        if proposal is None and self._survey is not None:
            proposal = self._survey.propose(pending.X)
        return proposal

    def _completed(self, proposal: Proposal) -> Proposal:
        """With what every proposal records, and allowing for errors that are known to be wrong."""
        (x, reason, stop, _), fault = proposal, self.fit.verdict.fault
        factor, goal = self.fit.calibration.factor, stop.gradient_goal
        if math.isinf(factor):  # Useless errors cannot say when to stop, so one item must do.
            stop = replace(stop, tolerance=math.inf)
        else:
            stop = replace(stop, inflation=factor * stop.inflation)
        if goal.weights is not None:
            by = min(self.fit.calibration.gradients.factor, tuning.USELESS) ** 2
            goal = goal.weighted(by * np.array(goal.weights))
        if fault or self.fit.models.given_up:
            goal = goal._replace(needs_value=True)
        stop = replace(stop, gradient_goal=goal._replace(ask=fault is None))
        if stop.floor is None and not math.isnan((hill := self._model.hill).top):
            doubt = SIGNIFICANT * (hill.top_sd + hill.level_sd)
            stop = replace(stop, floor=hill.top + hill.level - doubt - DEFAULT.miss * hill.depth)
        if reason.phase != Phase.AUDIT:
            stop = replace(stop, price=self.fit.price)
        expected = reason.expected and reason.expected._replace(regret=self._regret)
        return Proposal(x, reason._replace(expected=expected, fault=fault), stop)

    def _noise_near_the_top(self) -> float | None:
        """That of a first item. A fitted standard error counts only after many points.

        Of reported ones the least is taken, since a wide region holds far points with huge errors.
        """
        data, hill, progress = self.fit.snapshot.data, self._model.hill, self._model.progress
        rows, d = data.has_value & (hill.fall(data.X) < hill.depth), len(progress.best)
        near = np.where(np.isnan(data.stderr), np.nan, first_errors(data))[rows]
        if progress.climbing or len(near) < d + 2:
            return None
        if not np.isnan(near).any():
            return float(near.min())
        ample = len(near) > 2 * coefficients(d) + tuning.OVERDUE
        return hill.noise if ample and progress.settled else None

    def _doubt(self) -> str:
        progress = self._model.progress
        if progress.climbing:
            return "it was still climbing"
        if (most := np.quantile(progress.regrets, tuning.CERTAINTY)) >= self.fit.tolerance:
            return f"it could not yet rule out that the optimum is {most:.2g} better"
        if not progress.settled:
            return "its model of the top had not settled"
        doing = "looking for a higher hill" if self._check is None else "checking the answer"
        return f"it was still {doing}"


def _may_survey(snapshot: Snapshot, progress: Progress, allowed: float) -> bool:
    """The survey begins once the top is located, and then runs to its end or `allowed` effort."""
    if snapshot.effort[snapshot.during(Phase.SURVEY)].sum() >= allowed:
        return False
    if not snapshot.during(Phase.SURVEY).any():
        return progress.located
    return snapshot.reasons[-1].phase in (Phase.SURVEY, Phase.AUDIT) and not progress.climbing
