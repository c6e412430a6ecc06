"""The audit: extra evaluations that check the answer before the search may end.

They test three things. The objective must be as high, and as level, at the surrogate's peak as was
predicted. Its standard errors must be honest. Any gradients must agree with its values.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from botorch_boop.evaluation import Forecast, Phase
from botorch_boop.models.estimates import coefficients
from botorch_boop.search import tuning
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.local.tracker import Fit
from botorch_boop.search.repeats import Repeats
from botorch_boop.search.step import Proposal, goal_for
from botorch_boop.stopping import EarlyStopping, GradientGoal

# Estimates whose χ² is below this repeat exactly: the objective is exact, or ignores its seed.
_EXACT = 1e-6


class Audit:
    """The next check that is due, if any is. Most wait until the search has `arrived`.

    Attributes:
        is_open: Whether one is due.
    """

    def __init__(self, fit: Fit, model: LocalModel, arrived: bool) -> None:
        self._fit, self._model, self._arrived = fit, model, arrived
        data, elsewhere = fit.snapshot.data, ~fit.snapshot.ours
        self._checks, self._fall = fit.snapshot.during(Phase.AUDIT), model.fall(data.X)
        # An evaluation from elsewhere has no phase, but it checks as well as ours if it is alike.
        # An exact copy may be a row that was given twice.
        for repeats in (fit.calibration.values, fit.calibration.gradients):
            differs = (repeats.surprises >= _EXACT).any(1)
            self._checks[repeats.rows] |= elsewhere[repeats.rows] & differs
        at_the_peak = self._fall < tuning.AT_THE_PEAK * fit.tolerance
        tries = np.flatnonzero((self._checks | elsewhere) & at_the_peak)
        self._x: ndarray | None = None
        self._needs_value, self.is_open, self._stderr = True, True, math.inf
        self._slope_regret: float | None = None
        if self._lacks_gradient_errors():
            self._x, self._needs_value = model.incumbent, False
            return
        if (arrived or model.located) and self._wants_flanks():
            return
        by_values = arrived and not data.has_gradient.any() and not self._keeps_checking()
        if by_values and (side := model.unseen_side(data.X)) is not None:
            self._x, self._stderr = side, tuning.SIDE_STDERR * fit.tolerance
            return
        # A peak between the data can beat all its neighbours for sure, and yet be an illusion.
        if arrived and not len(tries) and not self._keeps_checking():
            self._x = model.best
            return
        if arrived and model.led_by_gradients and not self._keeps_checking():
            self._slope_regret = self._slope_wanted(at_the_peak)
            if self._slope_regret is not None:
                self._x = model.best
                return
        sound = tries[~data.failed[tries]]
        self._x = data.X[sound[-1]] if len(sound) else model.incumbent
        self._needs_value = self._doubts_values()
        self.is_open = self._needs_value or self._doubts_gradients()

    def propose(self, rng: np.random.Generator) -> Proposal:
        """Most checks read one item, or as many as it takes to get a value."""
        model = self._model
        x = model.flank(rng) if self._x is None else self._x
        forecast = Forecast(*model.forecast(x), np.nan_to_num(model.top), purpose=Phase.AUDIT.value)
        goal = GradientGoal(
            needs_value=self._needs_value or not self._fit.snapshot.data.values_come_late
        )
        if self._slope_regret is not None:
            goal = goal_for(self._slope_regret, model.metric, goal.needs_value)
        return Proposal(x, forecast, EarlyStopping(tolerance=self._stderr, gradient_goal=goal))

    @property
    def _most_checks(self) -> int:
        """Whether the audit must give up, as it must on an objective that fails at random."""
        data = self._fit.snapshot.data
        return tuning.MOST_REPEATS + 2 * self._flanks_wanted() * bool(data.has_gradient.any())

    def _keeps_checking(self) -> bool:
        """Whether all the latest evaluations were checks. A peak may move after every try."""
        return bool(self._checks[::-1].cumprod().sum() >= self._most_checks)

    def _lacks_gradient_errors(self) -> bool:
        """Whether they are inferred, and need more repeats: anywhere at first, and then nearby."""
        calibration, model = self._fit.calibration, self._model
        if not calibration.inferred or self._checks.sum() >= self._most_checks:
            return False
        near = self._fall[calibration.gradients.rows] < tuning.FLANK[1] * model.depth
        return bool((near | model.climbing).sum() < tuning.GRADIENT_REPEATS)

    def _slope_wanted(self, at_the_peak: ndarray) -> float | None:
        """The regret that one more gradient at the peak may leave; None if those there will do.

        Gradients on the flanks place the peak only as well as the model fits the way between.
        """
        fit, model, data = self._fit, self._model, self._fit.snapshot.data
        # A posterior's search ends with a regret far above the tolerance.
        allowed = max(fit.tolerance, float(np.quantile(model.regrets, tuning.CERTAINTY)))
        aim = tuning.SLOPE_AT_THE_PEAK * allowed
        regrets = data.gradient_regrets(at_the_peak & data.has_gradient, model.metric)
        return aim if np.sum(aim / regrets.clip(aim)) < tuning.NEARLY_READ else None

    def _wants_flanks(self) -> bool:
        """Whether the check of the gradients needs more values on the flanks."""
        data, (least, most) = self._fit.snapshot.data, tuning.FLANK
        if not data.has_gradient.any():
            return False
        flank = (self._fall > least * self._fit.tolerance) & (self._fall < most * self._model.depth)
        wanted = self._flanks_wanted()
        # Values may never come within the user's limit on effort.
        fruitless = (self._checks & flank & ~(data.has_value & data.has_gradient)).sum()
        tried = self._checks.sum() >= 2 * wanted or fruitless >= tuning.DEAR_VALUES / 2
        return (flank & data.has_value & data.has_gradient).sum() < wanted and not tried

    def _flanks_wanted(self) -> int:
        data, suspicion = self._fit.snapshot.data, self._fit.verdict.suspicion
        if suspicion > tuning.SUSPECTED:
            return tuning.count(tuning.PAIRS_IF_SUSPECTED, data.X.shape[1])
        rule = tuning.PAIRS_IF_CLEARED if suspicion < tuning.CLEARED else tuning.PAIRS_IF_OPEN
        wanted = tuning.count(rule, data.X.shape[1])
        return min(wanted, tuning.DEAR_VALUES) if data.values_come_late else wanted

    def _doubts_values(self) -> bool:
        fit, model, data = self._fit, self._model, self._fit.snapshot.data
        repeats, ours = fit.calibration.values, fit.snapshot.ours & data.has_value
        claimed = data.stderr[ours if ours.any() else data.has_value]
        if np.isnan(claimed[-1:]).all() or repeats.factor > 1 or self._is_settled(repeats):
            return False
        by_pairs = fit.verdict.noise_odds
        if repeats.log_odds > tuning.DOUBTED or by_pairs > tuning.CONVICTED:
            return True
        if data.values_come_late:  # They are dear, so only a suspicion is worth a repeat.
            return False
        if not self._checks[repeats.rows].any():
            suspicious = model.inflation > tuning.SUSPICIOUS and not model.climbing
            return self._arrived or suspicious or not claimed.any() or self._is_overdue()
        if not self._arrived:
            return model.inflation > tuning.SUSPICIOUS and not model.climbing
        return by_pairs > tuning.CLEARED_BY_FIT and model.noise_odds() > tuning.CLEARED_BY_FIT

    def _doubts_gradients(self) -> bool:
        repeats = self._fit.calibration.gradients
        if self._fit.calibration.inferred:
            return False
        if not self._fit.snapshot.data.has_gradient.any() or self._is_settled(repeats):
            return False
        if repeats.factor > 1:
            return repeats.surprises.size < tuning.MEASURING
        if self._checks[repeats.rows].any():
            return self._arrived or repeats.log_odds > tuning.DOUBTED
        return self._arrived or self._is_overdue()

    def _is_settled(self, repeats: Repeats) -> bool:
        """Whether the search's own repeats have cleared the errors, or never will."""
        own = repeats.surprises[self._checks[repeats.rows]]
        if len(own) >= tuning.MOST_REPEATS or self._checks.sum() >= self._most_checks:
            return True
        return len(own) > 0 and (repeats.log_odds < tuning.CLEARED or own.max() < _EXACT)

    def _is_overdue(self) -> bool:
        data = self._fit.snapshot.data
        n, d = data.X.shape
        needed = 2 * d + 2 if data.has_gradient.any() else coefficients(d)
        return n > 2 * needed + tuning.OVERDUE
