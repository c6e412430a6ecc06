"""The quadratic model as the search's local model: Newton's steps, and probes of the curvature."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import top_depth
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.quadratic import tuning
from botorch_boop.models.quadratic.regret import Regret
from botorch_boop.models.quadratic.trust_region import Kind, NewtonState, with_errors
from botorch_boop.models.scales import CLEAR_FALL, LONG_STEP, SAME_BOUND, SIGNIFICANT, USUAL_REGRET
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search.local.base import Hill, Progress
from botorch_boop.search.step import goal_for
from botorch_boop.search.tuning import count
from botorch_boop.space.space import MOST_BY_VALUES
from botorch_boop.stopping import EarlyStopping

_KINDS = {Phase.CLIMB: Kind.STEP, Phase.REFINE: Kind.PROBE, Phase.AUDIT: Kind.PROBE}


class NewtonModel:
    """See `LocalModel`. Its steps count as the climb, and its probes as refining.

    Args:
        before: The model for an earlier snapshot of the same history, if there is one.
        start: Without that, the point to start from. The default is the highest.
        diagonal: The curvatures along the axes, if those have been measured.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        tolerance: float,
        seed: int,
        before: NewtonModel | None,
        start: ndarray | None = None,
        diagonal: ndarray | None = None,
    ) -> None:
        data = with_errors(snapshot.data, tolerance)
        self._snapshot, self._tolerance, self._seed = snapshot._replace(data=data), tolerance, seed
        self._state: NewtonState
        if before is None:
            self._state = NewtonState.start(data, tolerance, start, diagonal)
        else:
            self._state = before._state
            for row in range(before._snapshot.rows, snapshot.rows):
                seen = data.rows(slice(row + 1))
                kind = _kind(snapshot.reasons[row])
                self._state = self._state.after(seen, kind, tolerance, diagonal)
        self._fit = fit = self._state.fit
        self._peak = fit.peak(self._state.reach, snapshot.constraints)
        self._gain = max(0.0, fit.gain(self._peak))
        self._probes = snapshot.during(Phase.REFINE)
        self._probes[: self._state.first] = False
        self._failures = int((snapshot.during(Phase.REFINE, Phase.AUDIT) & data.failed).sum())

    @cached_property
    def hill(self) -> Hill:
        data, metric, d = self._snapshot.data, self._fit.shape.metric, len(self._peak)
        (top, top_sd), depth = self._state.top(data), top_depth(self._tolerance, d)
        axes = np.linalg.inv(np.linalg.cholesky(metric / (2 * depth))).T
        region = TrustRegion.of(self._peak, axes, np.zeros(d), top, depth)
        noise = float(np.median(data.stderr[data.has_value])) if data.has_value.any() else math.nan
        region = region.within(self._snapshot.constraints)
        return Hill(region, metric, self._fit.center, top, top_sd, noise)

    @cached_property
    def progress(self) -> Progress:
        """The top counts as located whatever the regret, since that is large on a plateau."""
        gain, tolerance = self._gain, self._tolerance
        climbing = gain >= CLEAR_FALL * tolerance + SIGNIFICANT * self._regret.of_noise
        located = gain < tolerance and not self._owes_probes
        settled = located and gain < USUAL_REGRET * tolerance
        best = self._fit.center if climbing else self._peak
        return Progress(best, self._regret.draws, climbing, located, settled)

    @property
    def stuck(self) -> bool:
        """Whether the GP would now do better."""
        state, d = self._state, len(self._peak)
        if state.gaps >= tuning.MOST_GAPS or d > MOST_BY_VALUES:
            return state.gaps >= tuning.MOST_GAPS
        return (
            state.reach < SAME_BOUND
            or state.setbacks > count(tuning.MOST_SETBACKS, d)
            or self._probes.sum() > count(tuning.MOST_PROBES, d)
            or self._values_say_more()
        )

    def regret_at(self, x: ndarray) -> float:
        return max(0.0, self._gain - self._fit.gain(x)) + float(self.progress.regrets.mean())

    def flank(self, rng: np.random.Generator) -> ndarray:
        wide = 2 * CLEAR_FALL * self._tolerance + tuning.WIDE * np.nan_to_num(self.hill.noise)
        wide = max(self._close, min(0.5**self._failures * wide, 2 * self.hill.depth))
        return self._probe(wide, LONG_STEP, rng)

    def noise_odds(self) -> float:
        return 0.0

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        top, tolerance = float(np.nan_to_num(self.hill.top)), self._tolerance
        if self._snapshot.space.is_among(self._peak, pending) or self._should_probe():
            x = self._probe(self._close, tuning.LONGEST_CLOSE, rng)
            regret = (
                float(self._fit.shape.distance2(x - self.progress.best))
                * tuning.PROBE_PRECISION
                * max(2, len(x))
            )
            phase, stderr = Phase.REFINE, math.inf
        else:
            regret = tuning.STEP_PRECISION * self._regret.of_slope + self._gain
            x, regret = self._peak, max(regret, USUAL_REGRET * tolerance)
            phase, stderr = Phase.CLIMB, max(tolerance, self._gain / 2)
        goal = goal_for(max(regret, 1e-6 * tolerance), self.hill.metric)
        stop = EarlyStopping(tolerance=stderr, gradient_goal=goal)
        return Proposal(x, Reason(phase, Expectation(top, 0.0, top)), stop)

    @cached_property
    def _regret(self) -> Regret:
        constraints, normals = self._snapshot.constraints, None
        if constraints is not None:
            normals = constraints.normals(self._peak)[constraints.active(self._peak)]
        return Regret.at(self._fit, self._peak, np.random.default_rng(self._seed), normals)

    @property
    def _close(self) -> float:
        """The distance² of a probe. It halves with each one that fails."""
        close = np.clip(self._fit.radius2, 2 * tuning.NEGLIGIBLE * self._tolerance, self.hill.depth)
        return 0.5**self._failures * float(close)

    @cached_property
    def _owes_probes(self) -> bool:
        """Whether the curvature must be measured again, since the last step was a long one."""
        data, d = self._snapshot.data, len(self._peak)
        fresh = self._snapshot.during(Phase.REFINE, Phase.AUDIT)
        fresh[: self._state.arrival] = False
        fresh |= ~self._snapshot.ours
        close = 2 * self.hill.fall(data.X) < tuning.CLOSE_ENOUGH * self._close
        hopeless = self._failures > count(tuning.MOST_FAILURES, d)
        hopeless |= (fresh & self._snapshot.ours).sum() > count(tuning.MOST_PROBES, d) / 2
        return not hopeless and bool((fresh & close).sum() < min(d + 1, tuning.MOST_CLOSE))

    def _should_probe(self) -> bool:
        regret, snapshot, tolerance = self._regret, self._snapshot, self._tolerance
        last = snapshot.reasons[-1].phase
        in_a_row = int(snapshot.during(last)[::-1].cumprod().sum())
        worth = max(regret.of_slope + self._gain, tuning.NEGLIGIBLE * tolerance / 2)
        doubtful = bool(regret.of_curvature.sum() > worth)
        least, parameters = tuning.PROBE_RUN
        if last == Phase.REFINE and in_a_row > least + len(self._peak) // parameters:
            return self._owes_probes and self._gain < USUAL_REGRET * tolerance
        if self.progress.climbing:  # Steps along one line leave the other directions unknown.
            return doubtful and last == Phase.CLIMB and in_a_row > tuning.STEP_RUN
        # The probes that are owed teach the curvature, so they come before the last precision.
        return doubtful or (self._owes_probes and self._gain < tolerance + 2 * regret.of_noise)

    def _probe(self, distance2: float, longest: float, rng: np.random.Generator) -> ndarray:
        distance2 *= 1 + tuning.SCATTER * rng.uniform(-1, 1)
        offset = self._regret.probe(self._fit, rng) * math.sqrt(distance2)
        offset *= min(1, longest / np.abs(offset).max())
        sides = (self.progress.best + np.outer([1, -1], offset)).clip(0, 1)
        if (constraints := self._snapshot.constraints) is not None:
            sides = constraints.pulled(sides, self.progress.best)
        lengths = [self._fit.shape.distance2(x - self.progress.best) for x in sides]
        return sides[int(lengths[1] > 2 * lengths[0])]

    def _values_say_more(self) -> bool:
        """Compare the regret that one probe's gradient leaves with that of its value."""
        data, d, tolerance = self._snapshot.data, len(self._peak), self._tolerance
        rows = np.flatnonzero(self._probes & data.has_gradient)
        rows = rows[rows >= self._state.arrival][-(d + 1) :]
        if len(rows) <= d or self._gain > self.hill.depth:
            return False
        by_gradient = data.gradient_regrets(rows, self.hill.metric).mean()
        by_value = np.median(data.value_regrets(rows, CLEAR_FALL * tolerance))
        return bool(by_gradient > CLEAR_FALL * tolerance and by_gradient > by_value)


def _kind(reason: Reason) -> Kind:
    jump = reason.phase == Phase.CLIMB and reason.axis is not None
    return Kind.JUMP if jump else _KINDS.get(reason.phase, Kind.FAR)
