"""What a confidence region asks of the surface: its intervals' ends, and its edge."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag, null_space
from scipy.stats import chi2

from botorch_boop.inference import profile, tuning
from botorch_boop.inference.curvature import curvature_of
from botorch_boop.inference.design import Contrasts, OptimalDesign, Pace, jittered
from botorch_boop.inference.pieces import gaps
from botorch_boop.inference.rounds import Fresh
from botorch_boop.inference.surface import Surface
from botorch_boop.models.arrays import norm2
from botorch_boop.models.scales import SIGNIFICANT, SURE
from botorch_boop.search.tuning import count

# A ray is bisected this often, which places the edge to a hundredth of a radius.
_BISECTIONS = 9


class IntervalQuestion:
    """Intervals reach `drop` nats below the top, and the joint region `joint`.

    `logs` is that of the `Space`.
    """

    # Only differences from the peak are tested, so they may share a seed, as long as it is new.
    tests_share = True

    def __init__(self, level: float, logs: ndarray) -> None:
        self.logs = logs
        self.drop, self.joint = (float(chi2.ppf(level, df)) / 2 for df in (1, len(logs)))
        self.cover = self.joint + 0.5

    def findings(
        self, surface: Surface, before: Intervals | None, rng: np.random.Generator
    ) -> Intervals:
        return Intervals(surface, self, None if before is None else before.ends, rng)


class Intervals:
    """What one surface says, and how surely.

    Attributes:
        ends: `2 d x d`. The point at the lower end of each parameter's interval, then the upper.
        doubts: `2 d`. The error of the profile's height at each, in nats.
        at_wall: `2 d`. Whether the objective fails just beyond it.
        gaps: Those within the intervals, which span all the pieces of their sets.
        curvature: What gives the standard errors.
        edge_stderr, edge_doubt: The sd of the drop along the joint region's edge: the largest, and
            that which most of it is within.
    """

    def __init__(
        self,
        surface: Surface,
        question: IntervalQuestion,
        hints: ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        self.surface, self.question, d = surface, question, len(surface.peak)
        self.axes, sides = np.tile(np.arange(d), 2), np.repeat([-1, 1], d)
        self.ends = np.array(
            [
                profile.end(surface, axis, side, question.drop, None if hints is None else hints[k])
                for k, (axis, side) in enumerate(zip(self.axes, sides, strict=True))
            ]
        )
        self.at_wall, gap = _at_wall(surface, self.ends), surface.support.brink(self.ends)[1]
        # An end that is cut short need only be surely above the level. Any other must be on it.
        above = (surface.cautious(self.ends) - surface.top + question.drop).clip(0, question.drop)
        self._spare = np.where(_is_cut(surface, self.ends), above, 0.0)
        aims = np.maximum(tuning.END_STDERR, self._spare / 4)
        self._parts: list[Contrasts] = []
        self.curvature = curvature = curvature_of(surface, question.logs)

        at_top = self._regret(surface.peak, None, tuning.END_STDERR, rng)
        regrets = [
            self._regret(*each, rng) for each in zip(self.ends, self.axes, aims, strict=True)
        ]
        variances = self._drops(self.ends, aims, 1.0)
        self.doubts = np.sqrt(
            variances + np.square(regrets) + at_top**2 + (above - self._spare) ** 2
        )
        self.gaps = gaps(surface, question.drop)
        inner = np.reshape([x for gap in self.gaps for x in gap[1:]], (-1, d))
        inner = inner[~_is_cut(surface, inner)] if len(inner) else inner
        inner_aims = np.full(len(inner), tuning.END_STDERR)
        inner_sd = self._drops(inner, inner_aims, 1.0) ** 0.5 if len(inner) else inner_aims
        curvature_sd = self._wanted(curvature.contrasts, curvature.aims**2, 1.0) ** 0.5
        self._edge = _edge(surface, question.joint, rng)
        edge_aim = np.full(len(self._edge), tuning.EDGE_SHARE * question.joint)
        edge_sd = self._drops(self._edge, edge_aim, 0.1) ** 0.5
        self.edge_stderr, self.edge_doubt = edge_sd.max(), np.quantile(edge_sd, tuning.NEARLY_ALL)

        share, spans = surface.support.brink(self._edge)
        wide = np.r_[self.at_wall, share > tuning.GP.peak_daring - 0.1] & (
            np.r_[gap, spans] > tuning.WALL_GAP
        )
        beyond = np.r_[surface.radius(self.ends) > tuning.GP.near, np.zeros(len(spans), bool)]
        # These are tried whatever the design thinks: the surface knows nothing of either.
        unknown = wide | (beyond & (not surface.uncovered))
        self._frontier = np.vstack([self.ends, self._edge])[unknown]
        ratios = [
            (self.doubts / aims).max(),
            (curvature_sd / curvature.aims).max(),
            self.edge_doubt / edge_aim[0],
            (inner_sd / inner_aims).max(initial=0),
        ]
        self._vagueness = max(ratios) ** 2
        self.shortfall = max(self._vagueness, (1 + len(self._frontier)) ** 0.1)

    @property
    def high(self) -> ndarray:
        return self.ends

    @property
    def doubtful(self) -> ndarray:
        """Which ends are too uncertain to be given without a warning."""
        return self.doubts > np.maximum(tuning.END_ERROR / SURE, self._spare / 2)

    def belied(self) -> ndarray:
        """Which standard errors are not how far the profile takes to fall by half a nat.

        The mean of both sides is used, which skew leaves alone.
        """
        surface, stderr = self.surface, np.linalg.norm(self.curvature.root, axis=1)
        belied = np.zeros(len(stderr), dtype=bool)
        for axis in np.flatnonzero(~np.isnan(self.curvature.doubts)).tolist():
            ends = np.array([profile.end(surface, axis, side, 0.5, None) for side in (-1, 1)])
            ratio = np.ptp(ends[:, axis]) / 2 / stderr[axis]
            belied[axis] = (
                abs(ratio - 1) > SIGNIFICANT * tuning.STDERR_SHARE
                and not _is_cut(surface, ends).any()
            )
        return belied

    def explore(self, pace: Pace, most: int, rng: np.random.Generator) -> tuple[ndarray, float]:
        surface, few = self.surface, count(tuning.BATCH, len(self.surface.peak))
        frontier = jittered(surface, rng.permutation(self._frontier)[:few], rng)
        errors = Contrasts(
            np.vstack([part.X for part in self._parts]),
            block_diag(*(part.weights for part in self._parts)),
        )
        deeper = jittered(surface, np.vstack([self.ends] * 2), rng, 1.5 * tuning.SLOPE_STEP)
        pool = np.vstack([self.ends, rng.permutation(errors.X)[: tuning.TARGETS], deeper])
        pool = pool[profile.heights(surface, pool) > surface.top - 2 * surface.support.region.depth]
        design = OptimalDesign(surface, errors, np.vstack([surface.peak, pool]))
        chosen, stderr = design.round(pace, self._vagueness, tuning.END_STDERR, most, rng)
        return np.vstack([frontier, chosen])[:most], stderr

    def test(self, pace: Pace, most: int, rng: np.random.Generator) -> tuple[ndarray, float]:
        """Each end, and the peak. An objective that cannot be read far is called again."""
        points = np.vstack([self.ends, self.surface.peak])
        finest = tuning.FINEST / (np.mean(self.surface.unshared(points)) if pace.block > 1 else 1)
        stderr = max(finest, pace.floor)
        repeats = min((stderr / finest) ** 2, pace.rows / 3 / len(points))
        return np.vstack([points] * math.ceil(repeats))[:most], stderr

    def passes(self, fresh: Fresh, surface: Surface) -> bool:
        return bool(self.confirmed(fresh, surface).all())

    def confirmed(self, fresh: Fresh, surface: Surface) -> ndarray:
        """Which ends were found as foreseen, and stay where they were on the later `surface`."""
        count, data = len(self.ends), fresh.data
        noise = surface.errors(data)
        mean, sd = self.surface.at(self.ends)
        confirmed = np.zeros(count, dtype=bool)
        for k, (x, axis) in enumerate(zip(self.ends, self.axes, strict=True)):
            rows = (fresh.points % (count + 1) == k) & data.has_value
            if self.at_wall[k] or not rows.any():
                confirmed[k] = self.at_wall[k]
                continue
            error = math.hypot(sd[k], np.linalg.norm(noise[rows]) / rows.sum())
            miss = abs(data.value[rows].mean() - mean[k])
            now = profile.end(surface, axis, 1 if k >= count / 2 else -1, self.question.drop, x)
            moved = abs(now[axis] - x[axis]) / (abs(x[axis] - surface.peak[axis]) + 1e-6)
            level = abs(np.diff(surface.mean(np.stack([x, now])))[0]) < tuning.END_ERROR
            foreseen = miss < max(tuning.SURPRISE * error, tuning.END_STDERR, self._spare[k] / 2)
            cut = self._spare[k] > tuning.END_ERROR and moved < tuning.MOVED_SHARE
            confirmed[k] = foreseen and (cut or (level and moved < tuning.MOVED_SHARE))
        return confirmed

    def _drops(self, X: ndarray, aims: ndarray, weight: float) -> ndarray:
        """The variance of how far each point lies below the peak."""
        weights = np.column_stack([np.eye(len(X)), -np.ones(len(X))])
        part = Contrasts(np.vstack([X, self.surface.peak]), weights)
        return self._wanted(part, aims**2, weight)

    def _regret(self, x: ndarray, axis: int | None, aim: float, rng: np.random.Generator) -> float:
        """How much higher than at `x` the objective is expected to be, with `axis` held.

        Along a line with slope g and curvature −2 a, that is g² / 4 a.
        """
        shape, held = self.surface.shape_at(x), profile.on_bound(x)
        if axis is not None:
            held[axis] = True
        barred = shape.axes[held]
        if shape.constraints is not None:
            normals = shape.constraints.normals(x)[profile.active(self.surface, x)]
            barred = np.vstack([barred, normals @ shape.jacobian(x)])
        ways = (
            null_space(barred / (norm2(barred)[:, None] ** 0.5 + 1e-300))
            if len(barred)
            else np.eye(len(x))
        )
        if not (free := ways.shape[1]):
            return 0.0
        ways = ways @ np.linalg.qr(rng.normal(size=(free, free)))[0][:, : tuning.MOST_SLOPES]
        X = shape.nearest(shape.to_local(x) + tuning.SLOPE_STEP * np.vstack([ways.T, -ways.T]))
        falls = self.surface.mean(x[None]) - self.surface.mean(X)
        curve = falls.reshape(2, -1).mean(0).clip(tuning.LEAST_CURVE)
        weights = np.diag(np.sqrt(free / len(curve) / (16 * curve)))
        part = Contrasts(X, np.hstack([weights, -weights]))
        variances = part.variances(self.surface)
        self._parts.append(part._replace(weights=part.weights * variances.sum() ** 0.5 / aim))
        return float(variances.sum())

    def _wanted(self, part: Contrasts, aims: ndarray, weight: float) -> ndarray:
        """Its variances. It joins the design, where those that are furthest off count most."""
        variances = part.variances(self.surface)
        urgency = np.sqrt(weight * variances) / aims
        self._parts.append(part._replace(weights=part.weights * urgency[:, None]))
        return variances


def _is_cut(surface: Surface, ends: ndarray) -> ndarray:
    """Which ends lie on a bound or a constraint, or just before the objective fails."""
    active = [profile.active(surface, x).any() for x in ends]
    return _at_wall(surface, ends) | profile.on_bound(ends).any(1) | active


def _at_wall(surface: Surface, ends: ndarray) -> ndarray:
    return surface.support.brink(ends)[0] > tuning.GP.peak_daring - 0.05


def _edge(surface: Surface, drop: float, rng: np.random.Generator) -> ndarray:
    """Points where rays from the patches' centres leave the region within `drop` of the top."""
    level, d = surface.top - drop, len(surface.peak)
    shapes = [patch.shape for patch in surface.patches]
    shapes = [shapes[0], *(each for each in shapes[1:] if each.top > level)]
    points = []
    for shape in shapes:
        rays = rng.normal(size=(math.ceil(count(tuning.RAYS, d) / len(shapes) ** 0.5), d))
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        low, high = np.zeros((len(rays), 1)), np.full((len(rays), 1), tuning.REACH)
        for _ in range(_BISECTIONS):
            # Stepping outward before bisecting finds the nearest crossing, and not a far one.
            middle = np.minimum(low + 0.5, (low + high) / 2)
            X = shape.from_local(middle * rays)
            inside = surface.allows(X) & (profile.heights(surface, X.clip(0, 1)) > level)
            low = np.where(inside[:, None], middle, low)
            high = np.where(inside[:, None], high, middle)
        points.append(shape.from_local(low * rays).clip(0, 1))
    return np.vstack(points)
