"""Choosing a round of points, and how far to read each, so that given errors shrink most."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.inference import tuning
from botorch_boop.inference.surface import Surface
from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import coefficients
from botorch_boop.models.scales import REPEATS
from botorch_boop.search.tuning import BLOCK, count

# An exact value counts as one with an error of this many nats.
_EXACT = 0.005


class Contrasts(NamedTuple):
    """`t` linear combinations, `weights @ f(X)`, of the objective at `n x d` points."""

    X: ndarray
    weights: ndarray

    def variances(self, surface: Surface) -> ndarray:
        covariance = surface.covariance(self.X, self.X)
        return ((self.weights @ covariance) * self.weights).sum(1).clip(0)


class Pace(NamedTuple):
    """What evaluations on the high ground give, and what they cost.

    Attributes:
        rough: The standard error of a first item.
        floor: The least that the objective has been able to give, or 0.
        known: The sum of all their precisions.
        cheapest: The effort of a first item.
        price: The effort that a standard error of 1 takes.
        few: Whether there are too few points for precise ones to pay.
        rows: How many there are.
        sloped: Whether they have gradients. A fit holds only so many, so each must count.
        block: How many share each new seed; 1 if none do.
        unshared: The share of a standard error that does not cancel against the peak's, on a flank.
    """

    rough: float
    floor: float
    known: float
    cheapest: float
    price: float
    few: bool
    rows: int
    sloped: bool
    block: int = 1
    unshared: float = 1.0

    @classmethod
    def of(cls, snapshot: Snapshot, surface: Surface, shares: bool = False) -> Pace:
        data, d = snapshot.data, snapshot.data.X.shape[1]
        latest = slice(-2 * REPEATS, None)  # These show what the next ones will be like.
        radius = np.where(data.has_value, surface.radius(data.X), np.inf)
        near = radius <= max(tuning.GP.near, radius.min())
        stderr = surface.errors(data)[near].clip(_EXACT)
        effort, spent = snapshot.effort[near], snapshot.exhausted[near][latest]
        first = effort <= np.quantile(effort, 0.1)
        floor = float(np.median(stderr[latest][spent])) if 2 * spent.sum() > len(spent) else 0.0
        sloped = int((data.has_gradient & (surface.radius(data.X) < tuning.GP.near)).sum())
        few = near.sum() < 2 * coefficients(d) + tuning.ENOUGH_POINTS
        if sloped:
            few = sloped < max(tuning.GP.most_derivatives / d / 2, 2 * d)
        return cls(
            max(float(np.median(stderr[first])), floor),
            floor,
            float(np.sum(stderr**-2.0)),
            float(np.median(effort[first])),
            float(np.median((effort * stderr**2)[latest])),
            bool(few),
            max(int(near.sum()), sloped),
            sloped > 0,
            count(BLOCK, d) if shares else 1,
            float(np.median(surface.unshared(data.X[near]))) if shares else 1.0,
        )

    def effort(self, stderr: float) -> float:
        """What each of a block must be read to, for this standard error; 0 for one item."""
        return 0.0 if stderr >= self.rough else self.price / stderr**2

    def batch(self, d: int, shortfall: float, finest: float) -> tuple[int, float]:
        """How many evaluations to make, and to what error, if variances are `shortfall` times
        too large and only more precision can cut them."""
        growth = float(
            np.clip(shortfall - 1, tuning.GROWTH[0] * (1 + self.sloped), tuning.GROWTH[1])
        )
        size = max(count(tuning.BATCH, d), math.ceil(tuning.GROWTH[0] * self.rows))
        if self.few:
            return size, self.rough
        stderr = min(
            max(math.sqrt(size / (growth * self.known)), finest / self.unshared), self.rough
        )
        if stderr < self.floor:  # It cannot be read that far, so it is called more often.
            return min(math.ceil(size * (self.floor / stderr) ** 2), self.rows), self.floor
        return size, stderr


class OptimalDesign:
    """Picks `candidates` one by one, each to cut the sum of the variances of `errors` most.

    This is greedy A-optimality.
    """

    def __init__(self, surface: Surface, errors: Contrasts, candidates: ndarray) -> None:
        self._surface, self._candidates = surface, candidates
        self._total = errors.variances(surface).sum()
        self._cross = errors.weights @ surface.covariance(errors.X, candidates)
        self._covariance = surface.covariance(candidates, candidates)

    def round(
        self, pace: Pace, shortfall: float, finest: float, most: int, rng: np.random.Generator
    ) -> tuple[ndarray, float]:
        """At most so many points, and the error to read them to."""
        d = self._candidates.shape[1]
        size, stderr = min(count(tuning.BATCH, d), most), pace.rough
        if pace.block > 1:
            size, stderr = pace.batch(d, shortfall, finest)
            return self._blocks(min(size, most), pace.block, stderr, rng), stderr
        rows, cut = self._picks(size, stderr)
        if cut < tuning.QUICK_GAIN or pace.sloped:
            size, stderr = pace.batch(d, shortfall, finest)
            rows = self._picks(size := min(size, most), stderr)[0]
        at_random = math.ceil(tuning.AT_RANDOM * self._distinct(size))
        others = rng.permutation(len(self._candidates))[:at_random]
        X = jittered(self._surface, self._candidates[np.r_[rows, others]], rng)
        return X[np.arange(size) % len(X)], stderr

    def _blocks(self, size: int, block: int, stderr: float, rng: np.random.Generator) -> ndarray:
        """Points in whole blocks, each of which starts at the peak, to show its seed's offset."""
        X, surface = self._candidates, self._surface
        count = max(1, size // block)
        distinct = min(count, math.ceil(self._distinct(size) / block))
        shared, white = surface.seed_covariance(X)
        noise = (shared + max(white, _EXACT) ** 2 * np.eye(len(X))) * stderr**2 * distinct / count
        cross, covariance, blocks = self._cross, self._covariance, []
        peak = int(norm2(X - surface.peak).argmin())
        for _ in range(distinct):
            given = [peak, *rng.permutation(len(X))[: math.ceil(tuning.AT_RANDOM * block)]]
            rows = _greedy(cross, covariance + noise, 0.0, block, given)[0]
            gain = np.linalg.pinv((covariance + noise)[np.ix_(rows, rows)]) @ covariance[rows]
            cross, covariance = (
                cross - cross[:, rows] @ gain,
                covariance - covariance[:, rows] @ gain,
            )
            blocks.append(jittered(surface, X[rows], rng))
        return np.vstack([blocks[k % distinct] for k in range(count)])[:size]

    def _distinct(self, size: int) -> int:
        """A large round repeats its points, which keeps the fits small."""
        return min(size, max(tuning.ENOUGH_POINTS, coefficients(self._candidates.shape[1])))

    def _picks(self, size: int, stderr: float) -> tuple[ndarray, float]:
        """The designed rows of a round, and the share of the variance that they remove."""
        distinct = self._distinct(size)
        picks = math.ceil((1 - tuning.AT_RANDOM) * distinct)
        rows, removed = _greedy(self._cross, self._covariance, stderr**2 * distinct / size, picks)
        return np.array(rows), removed / (self._total + 1e-300)


def _greedy(
    cross: ndarray, covariance: ndarray, noise: float, picks: int, given: Sequence[int] = ()
) -> tuple[list[int], float]:
    """So many candidates, the `given` ones first; and the variance that they remove."""
    rows: list[int] = []
    removed = 0.0
    for k in range(picks):
        total = covariance.diagonal().clip(0) + noise + 1e-300
        gains = norm2(cross.T) / total
        if not noise:  # A point that has had this seed has nothing more to give.
            gains[rows] = -math.inf
        is_given = k < len(given) and given[k] not in rows
        rows.append(j := int(given[k] if is_given else gains.argmax()))
        removed += gains[j]
        gain = covariance[j] / total[j]
        cross = cross - np.outer(cross[:, j], gain)
        covariance = covariance - np.outer(covariance[:, j], gain)
    return rows, removed


def jittered(
    surface: Surface, X: ndarray, rng: np.random.Generator, radii: float = tuning.SCATTER
) -> ndarray:
    """Each point moved at random by about so many radii."""
    moved, owner = X.copy(), surface.shares(X).argmax(0)
    for k, patch in enumerate(surface.patches):
        Z = patch.shape.to_local(X[owner == k])
        steps = radii * rng.normal(size=Z.shape) / X.shape[1] ** 0.5
        moved[owner == k] = patch.shape.nearest(Z + steps)
    return moved
