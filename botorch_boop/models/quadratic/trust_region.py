"""Newton's method in a trust region, one evaluation at a time."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.estimates import Estimates, trapezoid
from botorch_boop.models.quadratic import tuning
from botorch_boop.models.quadratic.regression import Quadratic, Shape
from botorch_boop.models.scales import (
    BEYOND_DOUBT,
    JITTER,
    LONG_STEP,
    REPEATS,
    SIGNIFICANT,
    STRETCH,
    SURE,
    TRAPEZOID,
)


class Kind(Enum):
    """How a new point bears on the trust region."""

    STEP = auto()  # Newton's step, which tests the reach.
    PROBE = auto()  # A point nearby, which teaches the curvature.
    FAR = auto()  # A point elsewhere, which matters only if its value is higher.
    JUMP = auto()  # A point that is known to be higher.


class NewtonState(NamedTuple):
    """Where the method stands.

    Attributes:
        fit: The quadratic about the best point so far.
        reach: How far the next step may go along each axis of the unit cube.
        first: How many evaluations there were at the start.
        arrival, landing: How many evaluations there were when that point last moved far, and where.
        setbacks: How many steps went downhill.
        gaps: How many of the latest steps had no gradient.
    """

    fit: Quadratic
    reach: float
    first: int
    arrival: int
    landing: ndarray
    setbacks: int = 0
    gaps: int = 0

    @classmethod
    def start(
        cls,
        data: Estimates,
        tolerance: float,
        x: ndarray | None = None,
        diagonal: ndarray | None = None,
    ) -> NewtonState:
        """At `x`, or else at the highest point that has a gradient.

        `diagonal` has the curvatures along the axes, if those have been measured.
        """
        x = data.X[_highest(data)] if x is None else x
        fit = _fitted(data, x, Shape.guess(data, tolerance), tolerance, 2 * tuning.PASSES, diagonal)
        return cls(fit, LONG_STEP, len(data.X), len(data.X), x)

    def after(
        self, data: Estimates, kind: Kind, tolerance: float, diagonal: ndarray | None = None
    ) -> NewtonState:
        """Take in the last of `data`."""
        fit, x, state = self.fit, data.X[-1], self
        rise, sd = self._rise(data, kind)
        length = float(np.abs(x - fit.center).max())
        if kind is Kind.STEP:
            moves = rise > -SURE * sd - tuning.NEGLIGIBLE * tolerance
            reach = self._reach_after(moves, rise + SURE * sd, fit.gain(x), length)
            gaps = 0 if data.has_gradient[-1] else self.gaps + 1
            state = self._replace(reach=reach, setbacks=self.setbacks + (not moves), gaps=gaps)
        elif moves := rise > SIGNIFICANT * sd + tolerance:
            state = self._replace(reach=max(self.reach, min(length, LONG_STEP) / 2))
        if not moves:
            near = kind in (Kind.STEP, Kind.PROBE)
            return (
                state._replace(fit=_fitted(data, fit.center, fit.shape, tolerance, 1, diagonal))
                if near
                else state
            )

        times, least, most = tuning.STRIDE
        stride = np.clip(times * fit.radius2, least * tolerance, most * tolerance)
        moved = x - self.landing
        if (
            kind is Kind.JUMP
            or fit.shape.distance2(moved) > stride
            or np.abs(moved).max() > tuning.LONGEST_CLOSE
        ):
            state = state._replace(arrival=len(data.X), landing=x)
        return state._replace(fit=_fitted(data, x, fit.shape, tolerance, tuning.PASSES, diagonal))

    def top(self, data: Estimates) -> tuple[float, float]:
        """The value at the centre and its sd, from the values nearby; NaN and ∞ without any."""
        fit, data = self.fit, data.rows(data.has_value)
        if not len(data.X):
            return math.nan, math.inf
        steps = data.X - fit.center
        ends = np.where(data.has_gradient[:, None], data.gradient, fit.slope - steps @ fit.hessian)
        below = ((ends + fit.slope) * steps).sum(1) / 2
        change = np.maximum(fit.shape.distance2(steps), np.abs(((ends - fit.slope) * steps).sum(1)))
        misfit = TRAPEZOID * (change + np.abs(below))
        variance = np.square(data.stderr.clip(1e-3 * fit.tolerance)) + np.square(misfit)
        # Far values err alike, so those that are far vaguer than the best are left out.
        weights = (variance < BEYOND_DOUBT**2 * variance.min()) / variance
        return float(weights @ (data.value - below) / weights.sum()), float(weights.sum() ** -0.5)

    def _rise(self, data: Estimates, kind: Kind) -> tuple[float, float]:
        """How much higher than the centre the last point is, and the sd of that."""
        fit = self.fit
        if data.failed[-1] or kind is Kind.JUMP:
            return -math.inf if data.failed[-1] else math.inf, 0.0
        top, top_sd = self.top(data.rows(slice(-1)))
        by_value = data.value[-1] - top, math.hypot(data.stderr[-1], top_sd)
        valued = math.isfinite(by_value[1])
        if kind is Kind.FAR or not data.has_gradient[-1]:
            return by_value if valued else (0.0, math.inf)
        step, gradient = data.X[-1] - fit.center, data.gradient[-1]
        rise, sd = trapezoid(fit.slope @ step, gradient @ step, data.variance_along(-1, step) / 2)
        sd += JITTER * fit.tolerance
        clash = abs(by_value[0] - rise) > SIGNIFICANT * (sd + by_value[1])
        return by_value if valued and (by_value[1] < sd or clash) else (rise, sd)

    def _reach_after(self, moves: bool, most: float, foreseen: float, length: float) -> float:
        """`most` is the most by which the step may have risen."""
        if not moves:
            return tuning.SHRINK**2 * min(length, self.reach)
        if most < tuning.SHORTFALL * foreseen and foreseen > tuning.NEGLIGIBLE * self.fit.tolerance:
            return tuning.SHRINK * min(length, self.reach)
        if length > tuning.FULL_STEP * self.reach:
            return STRETCH * min(self.reach, LONG_STEP)
        return self.reach


def with_errors(data: Estimates, tolerance: float) -> Estimates:
    """Give the values that report no error one, from how trapezoids miss between near points."""
    if not np.isnan(data.stderr).any():
        return data
    seen = data.rows(data.has_value & data.has_gradient)
    steps = np.diff(seen.X, axis=0)
    misses = np.diff(seen.value) - ((seen.gradient[1:] + seen.gradient[:-1]) * steps).sum(1) / 2
    shortest = misses[np.abs(steps).max(1).argsort(kind="stable")[:REPEATS]]
    # The median size of a difference of two normals is about the sd of each.
    noise = np.median(np.abs(shortest)) if len(shortest) else tolerance
    return data._replace(stderr=np.where(np.isnan(data.stderr), noise, data.stderr))


def _fitted(
    data: Estimates,
    center: ndarray,
    shape: Shape,
    tolerance: float,
    times: int,
    diagonal: ndarray | None,
) -> Quadratic:
    shape = shape if diagonal is None else shape.with_diagonal(diagonal)
    fit = Quadratic(data, center, shape, tolerance)
    return fit if times == 1 else _fitted(data, center, fit.shape, tolerance, times - 1, diagonal)


def _highest(data: Estimates) -> int:
    rows = np.flatnonzero(data.has_gradient)
    if data.has_value[rows].all():
        return int(rows[(data.value - np.nan_to_num(data.stderr))[rows].argmax()])
    # The sum of the trapezoids from all the others, which is exact on a quadratic.
    X, G = data.X[rows], data.gradient[rows]
    return int(rows[((G * (X - X.mean(0))).sum(1) + X @ G.mean(0)).argmax()])
