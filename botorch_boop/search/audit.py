"""The audit: extra evaluations that check the answer before the search may end.

They test three things. The objective must be as high, and as level, at the surrogate's peak as was
predicted. Its standard errors must be honest. Any gradients must agree with its values.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Proposal
from botorch_boop.models.estimates import coefficients
from botorch_boop.models.scales import REPEATS, USUAL_REGRET
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.face import unseen_side
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.local.tracker import Fit
from botorch_boop.search.repeats import Repeats
from botorch_boop.search.step import goal_for
from botorch_boop.stopping import EarlyStopping, GradientGoal


class Check(NamedTuple):
    """One evaluation that is due. By default it reads one item, or as many as a value takes.

    Attributes:
        x: Where; or None for a random point on a flank.
        stderr: The standard error to read the value to.
        slope_regret: The regret that the gradient's error alone may leave, if that matters.
        is_repeat: Whether it tests the errors, and so needs a seed of its own.
        effort: The least to spend on it.
    """

    x: ndarray | None
    needs_value: bool = True
    stderr: float = math.inf
    slope_regret: float | None = None
    is_repeat: bool = False
    effort: float = 0.0


class Audit:
    """What the checks know. Most of them wait until the search has `arrived`.

    Attributes:
        fall: How far below the top the model puts each evaluation.
        checks: Which evaluations were checks.
        at_the_peak: Which were made there.
        tries: The rows of the checks that were.
    """

    def __init__(self, fit: Fit, model: LocalModel, arrived: bool) -> None:
        self.fit, self.model, self.arrived = fit, model, arrived
        self.data, self.hill, self.progress = fit.snapshot.data, model.hill, model.progress
        self.checks, self.fall = fit.snapshot.during(Phase.AUDIT), self.hill.fall(self.data.X)
        # An evaluation from elsewhere has no phase, but it checks as well as ours if it is alike.
        # An exact copy may be a row that was given twice.
        elsewhere = ~fit.snapshot.ours
        for repeats in (fit.calibration.values, fit.calibration.gradients):
            self.checks[repeats.rows] |= elsewhere[repeats.rows] & repeats.differ
        self.at_the_peak = self.fall < tuning.AS_GOOD * fit.tolerance
        self.tries = np.flatnonzero((self.checks | elsewhere) & self.at_the_peak)

    def due(self) -> Check | None:
        return next((found for check in CHECKS if (found := check(self)) is not None), None)

    def propose(self, check: Check, rng: np.random.Generator) -> Proposal:
        x, top = self.model.flank(rng) if check.x is None else check.x, np.nan_to_num(self.hill.top)
        goal = GradientGoal(needs_value=check.needs_value or not self.data.values_come_late)
        if check.slope_regret is not None:
            goal = goal_for(check.slope_regret, self.hill.metric, goal.needs_value)
        stop = EarlyStopping(tolerance=check.stderr, gradient_goal=goal, min_effort=check.effort)
        return Proposal(x, Reason(Phase.AUDIT, Expectation(top, 0.0, top)), stop)

    @property
    def most_checks(self) -> int:
        """After so many the audit gives up, as it must on an objective that fails at random."""
        return tuning.MOST_REPEATS + 2 * self.flanks_wanted * bool(self.data.has_gradient.any())

    @property
    def may_try_the_peak(self) -> bool:
        """Not if all the latest evaluations were checks, as when it moves after every try."""
        return self.arrived and bool(self.checks[::-1].cumprod().sum() < self.most_checks)

    @property
    def flanks_wanted(self) -> int:
        """How many values on the flanks the test of the gradients needs."""
        d, suspicion = self.data.X.shape[1], self.fit.verdict.suspicion
        if suspicion > tuning.DOUBTED:
            return tuning.count(tuning.PAIRS_IF_DOUBTED, d)
        rule = tuning.PAIRS_IF_CLEARED if suspicion < tuning.CLEARED else tuning.PAIRS_IF_OPEN
        wanted = tuning.count(rule, d)
        # Values that come late in a stream are dear.
        return min(wanted, REPEATS) if self.data.values_come_late else wanted

    @property
    def point_to_repeat(self) -> ndarray:
        sound = self.tries[~self.data.failed[self.tries]]
        return self.data.X[sound[-1]] if len(sound) else self.hill.incumbent

    @property
    def is_overdue(self) -> bool:
        n, d = self.data.X.shape
        needed = 2 * d + 2 if self.data.has_gradient.any() else coefficients(d)
        return n > 2 * needed + tuning.OVERDUE

    def has_settled(self, repeats: Repeats) -> bool:
        """Whether the search's own repeats have cleared the errors, or never will."""
        own = self.checks[repeats.rows]
        if own.sum() >= tuning.MOST_REPEATS or self.checks.sum() >= self.most_checks:
            return True
        return own.any() and (repeats.log_odds < tuning.CLEARED or not repeats.differ[own].any())


def unknown_gradient_errors(audit: Audit) -> Check | None:
    """Gradients that report no error are repeated: anywhere at first, and then near the top."""
    calibration = audit.fit.calibration
    if not calibration.inferred or audit.checks.sum() >= audit.most_checks:
        return None
    near = audit.fall[calibration.gradients.rows] < tuning.FLANK_DEPTH * audit.hill.depth
    due = (near | audit.progress.climbing).sum() < REPEATS // 2
    return Check(audit.hill.incumbent, needs_value=False) if due else None


def gradients_against_values(audit: Audit) -> Check | None:
    """The test of the gradients needs values on the flanks; see `gradient_check.py`."""
    data, wanted = audit.data, audit.flanks_wanted
    if not ((audit.arrived or audit.progress.located) and data.has_gradient.any()):
        return None
    flank = ~audit.at_the_peak & (audit.fall < tuning.FLANK_DEPTH * audit.hill.depth)
    paired = flank & data.has_value & data.has_gradient
    # Values may never come within the user's limit on effort.
    fruitless = (audit.checks & flank & ~paired).sum()
    tried = audit.checks.sum() >= 2 * wanted or fruitless >= REPEATS / 2
    return Check(None) if paired.sum() < wanted and not tried else None


def sides_of_a_constrained_peak(audit: Audit) -> Check | None:
    """See `face.py`. A gradient would already show the slope on every side."""
    if not audit.may_try_the_peak or audit.data.has_gradient.any():
        return None
    tolerance = audit.fit.tolerance
    side = unseen_side(audit.hill.region, audit.progress.best, audit.data.X, tolerance)
    return None if side is None else Check(side, stderr=tuning.PROBE_STDERR * tolerance)


def height_of_the_peak(audit: Audit) -> Check | None:
    """A peak between the data can beat all its neighbours for sure, and yet be an illusion."""
    return Check(audit.progress.best) if audit.may_try_the_peak and not len(audit.tries) else None


def slope_at_the_peak(audit: Audit) -> Check | None:
    """Gradients on the flanks place the peak only as well as the model fits the way between."""
    data, progress = audit.data, audit.progress
    if not (audit.may_try_the_peak and progress.from_the_flanks):
        return None
    # A posterior's search ends with a regret far above the tolerance.
    allowed = max(audit.fit.tolerance, float(np.quantile(progress.regrets, tuning.CERTAINTY)))
    aim = USUAL_REGRET * allowed
    regrets = data.gradient_regrets(audit.at_the_peak & data.has_gradient, audit.hill.metric)
    known = np.sum(aim / regrets.clip(aim))
    return Check(progress.best, slope_regret=aim) if known < tuning.NEARLY_READ else None


def errors_of_the_values(audit: Audit) -> Check | None:
    """One point is repeated until its values show whether their standard errors are honest."""
    fit, data, repeats = audit.fit, audit.fit.calibration.data, audit.fit.calibration.values
    ours = fit.snapshot.ours & data.has_value
    claimed = data.stderr[ours if ours.any() else data.has_value]
    if np.isnan(claimed[-1:]).all() or repeats.factor > 1 or audit.has_settled(repeats):
        return None
    suspicious = audit.hill.inflation > tuning.SUSPICIOUS and not audit.progress.climbing
    by_pairs = fit.verdict.noise_odds
    if repeats.log_odds > tuning.DOUBTED or by_pairs > tuning.CONVICTED:
        due = True
    elif data.values_come_late:  # They are dear, so only a suspicion is worth a repeat.
        due = False
    elif not audit.checks[repeats.rows].any():
        due = audit.arrived or suspicious or not claimed.any() or audit.is_overdue
    elif audit.arrived:  # A fit may be wrong, so it clears them only as surely as it would convict.
        due = by_pairs > -tuning.CONVICTED and audit.model.noise_odds() > -tuning.CONVICTED
    else:
        due = suspicious
    return Check(audit.point_to_repeat, is_repeat=True) if due else None


def exactness(audit: Audit) -> Check | None:
    """A few runs that all agree claim an error of 0, though a rare event may yet change them all.

    On one seed they agree at every point. So one evaluation goes on much longer.
    """
    snapshot, data = audit.fit.snapshot, audit.fit.calibration.data
    top = data.has_value & (audit.fall < audit.hill.depth)
    if not (audit.may_try_the_peak and data.shared[top].any()) or data.stderr[top].any():
        return None
    wanted = tuning.RARE_EVENT * snapshot.effort[top].min()
    is_done = snapshot.exhausted[top].any() or snapshot.effort[top].max() >= wanted
    return None if is_done else Check(audit.point_to_repeat, is_repeat=True, effort=wanted)


def errors_of_the_gradients(audit: Audit) -> Check | None:
    """One point is repeated until its gradients show whether their errors are honest."""
    calibration, repeats = audit.fit.calibration, audit.fit.calibration.gradients
    if calibration.inferred or not audit.data.has_gradient.any() or audit.has_settled(repeats):
        return None
    if repeats.factor > 1:
        due = repeats.surprises.size < REPEATS
    elif audit.checks[repeats.rows].any():
        due = audit.arrived or repeats.log_odds > tuning.DOUBTED
    else:
        due = audit.arrived or audit.is_overdue
    return Check(audit.point_to_repeat, needs_value=False) if due else None


# The first that is due is made.
CHECKS = (
    unknown_gradient_errors,
    gradients_against_values,
    sides_of_a_constrained_peak,
    height_of_the_peak,
    slope_at_the_peak,
    exactness,
    errors_of_the_values,
    errors_of_the_gradients,
)
