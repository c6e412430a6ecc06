"""Scans along one axis of the box, for a higher top that a local model cannot see.

The likelihood of a small variance is level on the log scale, and the top may lie beyond that level
stretch. So an axis is scanned if the answer lies on its bound, or if the top is level along it.
So is one with an open side, since only a fall towards that side shows that the box is wide enough.
Points are evaluated outwards from the answer, until one is clearly far lower or clearly higher.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Proposal
from botorch_boop.models.estimates import trapezoid
from botorch_boop.models.scales import CLOSE, SURE
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.local.base import LocalModel
from botorch_boop.search.local.tracker import Fit
from botorch_boop.space.space import MOST_BY_VALUES
from botorch_boop.stopping import EarlyStopping, GradientGoal

_NODES = np.linspace(0, 1, tuning.SCAN_NODES)


class Normal(NamedTuple):
    mean: float
    sd: float

    @classmethod
    def pooled(cls, values: ndarray, stderr: ndarray, least: float) -> Normal:
        if not len(values):
            return cls(0.0, math.inf)
        weights = 1 / (stderr**2 + least**2)
        return cls(float(weights @ values / weights.sum()), float(weights.sum() ** -0.5))


def line_scans(fit: Fit, model: LocalModel) -> list[Proposal]:
    """The next evaluation of each scan that is not over."""
    best, level = model.progress.best, model.hill.metric.diagonal() < tuning.LEVEL * fit.tolerance
    on_bound = np.minimum(best, 1 - best) < CLOSE
    # With many parameters the scans would be most of the search, so a clear curvature must do.
    is_open = fit.snapshot.space.open_sides.any(0) & (len(best) <= MOST_BY_VALUES)
    axes = np.flatnonzero(level | on_bound | is_open)
    scans = [Scan(fit, model, axis) for axis in axes.tolist()]
    return [due for scan in scans for side in (1, -1) if (due := scan.next(side)) is not None]


class Scan:
    """The nodes that have been read along one axis, through the present answer or close to it."""

    def __init__(self, fit: Fit, model: LocalModel, axis: int) -> None:
        self._fit, self._axis, self._best = fit, axis, model.progress.best
        self._hill, data = (hill := model.hill), fit.snapshot.data
        along = np.array([reason.axis == axis for reason in fit.snapshot.reasons])
        lattice, self._nodes = fit.snapshot.lattice, _NODES
        if lattice is not None and axis in lattice.axes:
            self._nodes = np.unique(lattice.moved(_NODES, axis))
        on_a_node = np.abs(data.X[:, [axis]] - self._nodes).min(1) < CLOSE
        self._spent = along.sum() >= tuning.MOST_SCANNED
        along = along | (on_a_node & ~fit.snapshot.ours)
        feet = data.X.copy()
        feet[:, axis] = self._best[axis]
        self._rows = along & (hill.fall(feet) < hill.depth / 2)
        self._moves = self._rows & fit.snapshot.during(Phase.CLIMB)

    def next(self, side: int) -> Proposal | None:
        data, axis, tolerance = self._fit.snapshot.data, self._axis, self._fit.tolerance
        last, nodes = self._best[axis], self._nodes[::side]
        # The rise so far by trapezoids, and the slope at the last node.
        summed, before = Normal(0.0, 0.0), 0.0
        noisiest, doubted = (0.0, last), None
        for node in () if self._spent else nodes[side * (nodes - last) > _NODES[1] / 2]:
            rows = self._rows & (np.abs(data.X[:, axis] - node) < CLOSE)
            if not rows.any():
                proposal = self._proposal(node, Phase.SURVEY, math.inf)
                constraints = self._fit.snapshot.constraints
                if constraints is not None and (constraints(proposal.x[None]) <= 0).any():
                    break
                return proposal
            by_value, slope = self._estimates(rows, side)
            gap, last = abs(node - last), node
            step, sd = trapezoid(gap * before, gap * slope.mean, (gap * slope.sd) ** 2)
            summed, before = Normal(summed.mean + step, math.hypot(summed.sd, sd)), slope.mean
            rise = min(by_value, summed, key=lambda each: each.sd)
            if rise.sd == math.inf or (rows & self._moves).any():
                break
            # A shallower dip may be a saddle.
            if rise.mean + SURE * rise.sd < -self._hill.depth / 2:
                break
            if rise.mean > max(tolerance, SURE * rise.sd):
                return self._proposal(node, Phase.CLIMB, math.inf)
            noisiest = max(noisiest, (slope.sd, node))
            if rise.mean + SURE * rise.sd > tuning.AS_GOOD * tolerance:
                doubted = noisiest
        if self._fit.models.newton is None or doubted is None:
            return None
        if tuning.PROBE_STDERR * tolerance < doubted[0] < math.inf:
            return self._proposal(doubted[1], Phase.SURVEY, doubted[0] / tuning.SCAN_SHARPER)
        return None

    def _estimates(self, rows: ndarray, side: int) -> tuple[Normal, Normal]:
        """One node's height above the top, and its slope onward."""
        data, hill, least = self._fit.snapshot.data, self._hill, 1e-3 * self._fit.tolerance
        valued, sloped = data.rows(rows & data.has_value), data.rows(rows & data.has_gradient)
        value = Normal.pooled(valued.value, np.nan_to_num(valued.stderr, nan=hill.noise), least)
        slope = Normal.pooled(
            sloped.gradient[:, self._axis], sloped.gradient_stderr[:, self._axis], least
        )
        height = Normal(value.mean - hill.top, math.hypot(value.sd, hill.top_sd))
        return height, slope._replace(mean=side * slope.mean)

    def _proposal(self, node: float, phase: Phase, slope_stderr: float) -> Proposal:
        """A node that is proposed as a step of the climb becomes the local model's centre."""
        hill, data = self._hill, self._fit.snapshot.data
        x, weights = self._best.copy(), np.zeros((len(self._best),) * 2)
        x[self._axis], weights[self._axis, self._axis] = node, slope_stderr**-2
        goal = GradientGoal(needs_value=not data.values_come_late).weighted(weights)
        top = float(np.nan_to_num(hill.top))
        reason = Reason(phase, Expectation(top, 0.0, top), axis=self._axis)
        stderr = max(hill.top_sd, self._fit.tolerance) if phase == Phase.CLIMB else math.inf
        return Proposal(x, reason, EarlyStopping(tolerance=stderr, gradient_goal=goal))
