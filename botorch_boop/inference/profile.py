"""Profiles of a surface: how high it can be with one parameter held, and where that ends."""

from __future__ import annotations

import numpy as np
import scipy.optimize
from numpy import ndarray

from botorch_boop.inference import tuning
from botorch_boop.inference.surface import Surface
from botorch_boop.models.peak.summit import SOLVER_ITERATIONS, SOLVER_STEP
from botorch_boop.models.peak.transforms import bent
from botorch_boop.models.scales import CLOSE

# A solver's answer may miss its level by this many nats.
_SLACK = 2e-3
# A solver starts again in the patch that it has reached, at most this often.
_RESTARTS = 4


def heights(surface: Surface, X: ndarray) -> ndarray:
    """The surface at `n x d` points, with a cliff where the objective fails."""
    beyond = (surface.support.brink(X)[0] - tuning.GP.peak_daring).clip(0)
    return surface.cautious(X) - tuning.GP.cliff * surface.support.region.depth * beyond


def end(surface: Surface, axis: int, side: int, drop: float, hint: ndarray | None) -> ndarray:
    """The point that goes furthest along `axis`, down or up, within `drop` of the top.

    The solver starts from the furthest such point that is known, so it sees a second hill too.
    """
    level, known = surface.top - drop, surface.data.X[surface.heights > surface.top - drop]
    starts = np.vstack([surface.peak, known])
    if hint is not None and heights(surface, hint[None]) > level - tuning.END_ERROR:
        starts = np.vstack([starts, hint])
    x = starts[(side * starts[:, axis]).argmax()]
    for _ in range(_RESTARTS):
        x, shape = _Solver(surface, x, axis).furthest(side, level), surface.shape_at(x)
        if surface.shape_at(x) is shape and shape.radius(x) < tuning.REACH:
            break
    if heights(surface, x[None]) < level - 10 * _SLACK:  # The hint was too low, and stayed so.
        return end(surface, axis, side, drop, None) if hint is not None else surface.peak
    return highest(surface, x, axis) if heights(surface, x[None]) > level + 10 * _SLACK else x


def furthest(surface: Surface, start: ndarray, axis: int, side: int, level: float) -> ndarray:
    """The same for the hill that `start` is on, down to a `level`."""
    return _Solver(surface, start, axis).furthest(side, level)


def highest(surface: Surface, start: ndarray, axis: int) -> ndarray:
    """The highest point that has the same coordinate `axis` as `start`."""
    return start if len(start) == 1 else _Solver(surface, start, axis).highest()


def path(surface: Surface, axis: int, last: ndarray) -> ndarray:
    """The profile's points from the peak to the end `last`, and a little beyond it."""
    count, points = tuning.PROFILE_POINTS, [surface.peak, surface.peak]
    shares = np.arange(1, count + 1 + round(tuning.BEYOND * count)) / count
    targets = surface.peak[axis] + shares * (last[axis] - surface.peak[axis])
    known = np.vstack([last, surface.data.X[surface.heights > heights(surface, last[None]) - 1]])
    for target in targets[(targets > -1e-9) & (targets < 1 + 1e-9)]:
        starts = np.vstack([points[-1], 2 * points[-1] - points[-2], known]).clip(0, 1)
        starts[:, axis] = target.clip(0, 1)
        points.append(highest(surface, starts[heights(surface, starts).argmax()], axis))
    X = np.array(points[2:])
    return X[surface.allows(X)]


def active(surface: Surface, x: ndarray) -> ndarray:
    """Which constraints a point lies on."""
    constraints = surface.patches[0].shape.constraints
    return np.zeros(0, dtype=bool) if constraints is None else constraints.active(x)


def on_bound(x: ndarray) -> ndarray:
    return np.minimum(x, 1 - x) < CLOSE


class _Solver:
    """SLSQP, in the coordinates in which the surface is round at `start`."""

    def __init__(self, surface: Surface, start: ndarray, axis: int) -> None:
        self._surface, self._shape = surface, (shape := surface.shape_at(start))
        self._start, self._axis, self._z = start, axis, shape.to_local(start)
        self._axes = shape.axes / shape.widths[:, None]
        self._seen: dict[bytes, tuple[float, ndarray]] = {}

    def furthest(self, side: int, level: float) -> ndarray:
        way, depth = side * self._axes[self._axis], self._shape.depth
        above = {
            "type": "ineq",
            "fun": lambda z: self._height(z)[0] - level / depth,
            "jac": lambda z: self._height(z)[1],
        }
        X = self._solve(lambda z: (-way @ z, -way), above)
        allowed = self._surface.allows(X) & (heights(self._surface, X) > level - _SLACK)
        return X[np.where(allowed, side * X[:, self._axis], -np.inf).argmax()]

    def highest(self) -> ndarray:
        shape, way, held = self._shape, self._axes[self._axis], self._start[self._axis]
        offset = (bent(self._start - shape.center, shape.bend) / shape.widths)[self._axis]
        fixed = {"type": "eq", "fun": lambda z: way @ z - offset, "jac": lambda z: way}
        top = self._surface.top / shape.depth
        X = self._solve(lambda z: ((top - self._height(z)[0]) / 2, -self._height(z)[1] / 2), fixed)
        X[:, self._axis] = held
        return X[np.where(self._surface.allows(X), heights(self._surface, X), -np.inf).argmax()]

    def _solve(self, loss: object, constraint: dict[str, object]) -> ndarray:
        """The start and all the points that it tried, since the last need not be the best."""
        axes, (low, high) = self._axes, self._shape.cube / self._shape.widths
        inside = {
            "type": "ineq",
            "fun": lambda z: np.r_[axes @ z - low, high - axes @ z],
            "jac": lambda z: np.vstack([axes, -axes]),
        }
        rules, constraints = [inside, constraint], self._shape.constraints
        if constraints is not None:
            rules.append(constraints.for_solver(self._shape.from_local, self._z))
        scipy.optimize.minimize(
            loss,
            self._z,
            jac=True,
            method="SLSQP",
            constraints=rules,
            options={"maxiter": SOLVER_ITERATIONS, "ftol": 1e-5},
        )
        tried = self._shape.from_local(np.array([np.frombuffer(z) for z in self._seen]))
        return np.vstack([self._start, tried[np.isfinite(tried).all(1)].clip(0, 1)])

    def _height(self, z: ndarray) -> tuple[float, ndarray]:
        """In depths, with its gradient."""
        if (key := z.tobytes()) not in self._seen:
            Z = z + SOLVER_STEP * np.vstack([0 * z, np.eye(len(z))])
            values = heights(self._surface, self._shape.from_local(Z)) / self._shape.depth
            self._seen[key] = values[0], (values[1:] - values[0]) / SOLVER_STEP
        return self._seen[key]
