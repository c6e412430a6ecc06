"""The quadratic model, fed with differences on shared seeds. It serves many parameters by values.

A GP for them needs hundreds of points before it knows a slope. A stencil gives one at once, and its
seed's error cancels but for that seed's own slope. Each stencil has a new seed, so the gradients'
errors are independent. Stencils that repeat a point measure them.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.quadratic.tuning import LEAST_CURVATURE
from botorch_boop.models.scales import JITTER, REPEATS, STRETCH, USUAL_REGRET
from botorch_boop.reasons import Phase
from botorch_boop.search import tuning
from botorch_boop.search.local.base import Progress
from botorch_boop.search.local.newton import NewtonModel
from botorch_boop.search.stencils import Stencil, stencils_of
from botorch_boop.stopping import EarlyStopping

# The curvatures along the axes are a mean over so many stencils, of which each counts double the
# one before. On a kinked surface one stencil alone may see none.
_REMEMBERED = 3
# A leg is at most this share of the way to the nearer bound, where the objective may plunge.
_OF_THE_ROOM = 0.2
# Sides of the box. A point that is this near to a bound may step onto it.
_AT_THE_BOUND = 1e-3


class DifferenceModel(NewtonModel):
    """See `LocalModel`. The quadratic sees each stencil as one evaluation with a gradient."""

    def __init__(
        self, snapshot: Snapshot, tolerance: float, seed: int, before: DifferenceModel | None
    ) -> None:
        alone = [row for row, reason in enumerate(snapshot.reasons) if reason.leg is None]
        stencils = stencils_of(snapshot) + [Stencil(row, [], row) for row in alone]
        stencils.sort(key=lambda each: each.end)
        bases = snapshot.some([each.base for each in stencils])
        gradient, curvatures, self._lengths = _derivatives(snapshot, stencils, before)
        data = bases.data._replace(gradient=gradient)
        self._draws, self._pairs = np.nan_to_num(data.draws, nan=1.0), _repeats(data)

        self._one_draw = _covariance(gradient, self._draws, self._pairs, before)
        gradients = [
            None if np.isnan(slope[0]) else (slope, self._one_draw / draws)
            for slope, draws in zip(gradient, self._draws, strict=True)
        ]
        data = Estimates.of(data.X, data.value, _pooled(data, self._draws), gradients)

        rows = np.flatnonzero(~np.isnan(curvatures[:, 0]))[-_REMEMBERED:]
        weights = self._draws[rows] * 2.0 ** np.arange(len(rows))
        diagonal = np.average(curvatures[rows].clip(0), 0, weights) + LEAST_CURVATURE * tolerance
        super().__init__(bases._replace(data=data), tolerance, seed, before, None, diagonal)

    @cached_property
    def steps(self) -> ndarray:
        """`2 x d`. The lengths of single legs and of paired ones, which follow the regret.

        A single leg's bias would cost a share of that, if it were not corrected.
        """
        metric, regret = self.hill.metric, self._gain + float(self._regret.draws.mean())
        bias = metric.diagonal() ** 0.5 / 2  # Of steps that are each one conditional sd long
        cost = bias @ np.linalg.solve(metric, bias) / 2
        paired = np.sqrt(USUAL_REGRET * max(self._tolerance, regret) / metric.diagonal())
        room = np.minimum(self._fit.center, 1 - self._fit.center)
        longest = (_OF_THE_ROOM * room).clip(_AT_THE_BOUND, tuning.LONGEST_LEG)
        return np.minimum([paired / math.sqrt(cost), paired], [longest / 2, longest])

    @cached_property
    def progress(self) -> Progress:
        progress = super().progress
        settled = progress.settled and not self._lacks_repeats
        return progress._replace(settled=settled, best=self._short_of_bounds(progress.best))

    def flank(self, rng: np.random.Generator) -> ndarray:
        return self._short_of_bounds(super().flank(rng))

    def _short_of_bounds(self, x: ndarray) -> ndarray:
        """Half way to a bound at most, until that is near: an objective may plunge there."""
        center = self._fit.center
        low, high = center / STRETCH, 1 - (1 - center) / STRETCH
        low, high = (
            np.where(low < _AT_THE_BOUND, 0, low),
            np.where(high > 1 - _AT_THE_BOUND, 1, high),
        )
        x = x.clip(low, high)
        constraints = self._snapshot.constraints
        return x if constraints is None else constraints.pulled(x[None], center)[0]

    @property
    def stuck(self) -> bool:
        """Also if values on seeds of their own would place the top far better for the effort."""
        data, d = self._snapshot.data, len(self._peak)
        if self.progress.climbing or not len(self._pairs):
            return super().stuck
        rows = self._pairs[-1]
        by_values = data.value_regrets(rows, self.hill.depth).mean() / (d + 1)
        by_gradients = data.gradient_regrets(rows, self.hill.metric).mean()
        wasteful = by_gradients > max(tuning.WORST_STENCIL * by_values, self._tolerance)
        return bool(wasteful) or super().stuck

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        """A stencil's base. Its `min_effort` is that which its gradient needs."""
        proposal, data = super().propose(pending, rng), self._snapshot.data
        needed = np.vdot(np.array(proposal.stop.gradient_goal.weights), self._one_draw)
        effort = min(float(needed), STRETCH**2 * self._draws.max())
        center = self._fit.center
        is_new = not self._snapshot.space.is_among(center, data.X[data.has_gradient])
        is_there = self._gain < max(self._tolerance, self._regret.of_noise / REPEATS)
        if is_new or (self._lacks_repeats and is_there):
            proposal = Proposal(center, proposal.reason._replace(phase=Phase.REFINE), proposal.stop)
        x = self._short_of_bounds(proposal.x)
        return Proposal(x, proposal.reason, EarlyStopping(min_effort=effort))

    def _should_probe(self) -> bool:
        """A stencil is dear, and the climb's give much of the curvature. So probes come last."""
        return self._gain + self._regret.of_noise < 2 * self._tolerance and super()._should_probe()

    def _values_say_more(self) -> bool:
        return False

    @property
    def _lacks_repeats(self) -> bool:
        """Whether the gradients' errors have yet to be measured here, with legs like today's."""
        regret = np.vdot(np.linalg.inv(self.hill.metric), self._one_draw) / 2 / self._draws.min()
        wanted = 2 if regret < self._tolerance / REPEATS**2 else REPEATS // 2
        return self._are_current(self._snapshot.data.X, self._pairs).sum() < wanted

    def _are_current(self, X: ndarray, pairs: ndarray) -> ndarray:
        """Which repeats were made near the top, with legs not much longer than today's."""
        rows = pairs[:, 1]
        longer = np.log(self._lengths[rows] / self.steps[0]).mean(1)
        return (self.hill.fall(X[rows]) < self.hill.depth) & (longer < math.log(STRETCH**2))


def _repeats(data: Estimates) -> ndarray:
    """`m x 2`. The latest stencils that repeated a point, each with the one before it there."""
    places, pairs = data.places(), []
    last: dict[int, int] = {}
    for row in np.flatnonzero(data.has_gradient).tolist():
        if places[row] in last:
            pairs.append((last[places[row]], row))
        last[places[row]] = row
    # The first pair was made far from the top, and serves only until there is another.
    return np.array(pairs[1:][-REPEATS:] or pairs, dtype=int).reshape(-1, 2)


def _derivatives(
    snapshot: Snapshot, stencils: list[Stencil], before: DifferenceModel | None
) -> ndarray:
    """Each one's gradient, its curvatures along the axes, and its legs' lengths; or NaNs."""
    d = snapshot.space.dimension
    found = np.full((3, len(stencils), d), np.nan)
    for row, stencil in enumerate(stencils):
        if not stencil.legs:
            continue
        steps, rises = stencil.differences(snapshot)
        lengths = found[2, row] = np.linalg.norm(steps[:d], axis=1).clip(JITTER)
        steps = steps / lengths
        if len(steps) > d:
            both = np.linalg.lstsq(np.hstack([steps, -(steps**2) / 2]), rises, rcond=None)[0]
            found[:2, row] = both.reshape(2, d) / [lengths, lengths**2]
        else:  # The curvature that is known takes out the bias of a single leg.
            falls = 0.0 if before is None else before._fit.shape.distance2(steps * lengths) / 2
            found[0, row] = np.linalg.lstsq(steps, rises + falls, rcond=None)[0] / lengths
    return found


def _covariance(
    gradient: ndarray, draws: ndarray, pairs: ndarray, before: DifferenceModel | None
) -> ndarray:
    """Of a gradient from one draw. Few repeats must not make any axis or direction look exact."""
    if not len(pairs):
        return np.diag(np.nanmedian(np.square(tuning.UNMEASURED * gradient), 0))
    first, second = pairs.T
    misses = (gradient[first] - gradient[second]) / np.sqrt(1 / draws[first] + 1 / draws[second])[
        :, None
    ]
    scatter, count = misses.T @ misses, len(pairs)
    curvature = np.ones(len(scatter)) if before is None else before.hill.metric.diagonal()
    even = np.mean(scatter.diagonal() / curvature) / count * curvature
    return (scatter + np.diag(scatter.diagonal())) / 2 / count + np.diag(even) * 2 / count


def _pooled(data: Estimates, draws: ndarray) -> ndarray:
    """The values' errors, none below the usual. One from a few draws may be small by chance."""
    latest = np.flatnonzero(data.has_gradient)[-REPEATS:]
    usual = np.median(data.stderr[latest] * np.sqrt(draws[latest]))
    return np.where(data.has_value, np.maximum(data.stderr, usual / np.sqrt(draws)), data.stderr)
