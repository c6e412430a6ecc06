"""Which evaluations of a search share a seed, and how far they are read.

The search holds its first seed while it climbs, as one would by hand. Once that seed's error is all
that is left to learn, it takes the points in *blocks*, each on a new seed. A block measures the
slope at the top once more, and its effort grows with all that is known.

A gradient is itself a difference on one seed. So while gradients are in use, no seed is shared.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.engine.budget import RESERVE
from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import coefficients
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.scales import CLEAR_FALL, SIGNIFICANT, STRETCH, USUAL_REGRET
from botorch_boop.reasons import Block, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.local.base import Hill
from botorch_boop.search.poll import poll
from botorch_boop.stopping import EarlyStopping, GradientGoal


class Means(NamedTuple):
    """What a budget allows: the effort that is `left`, and how many first items it buys in all."""

    left: float
    items: float

    @classmethod
    def of(cls, snapshot: Snapshot, budget: float) -> Means:
        ours = snapshot.effort[snapshot.ours]
        first = np.min(ours[ours > 0], initial=math.inf) if ours.any() else 1.0
        return cls((1 - RESERVE) * budget - ours.sum(), budget / first)

    def afforded(self, effort: float, size: int) -> float:
        """The effort for each of a block, which is of little use unless it is finished."""
        return max(0.0, min(effort, self.left / size / STRETCH))


def may_share(snapshot: Snapshot) -> bool:
    return bool(snapshot.fault or not snapshot.data.has_gradient.any())


def latest_block(reasons: Sequence[Reason | None]) -> Block | None:
    blocks = [reason.block for reason in reasons if reason and reason.block]
    return max(blocks, key=lambda block: block.number or 0, default=None)


def next_block(snapshot: Snapshot, pending: Pending, effort: float | None) -> Block:
    """The latest block, until it is full; and then a new one with this `effort`.

    With None, the latest is never full.
    """
    reasons = snapshot.reasons + pending.reasons
    block = latest_block(reasons)
    size = sum(
        reason.block == block and reason.phase not in (Phase.SURVEY, Phase.AUDIT)
        for reason in filter(None, reasons)
    )
    is_full = effort is not None and size >= tuning.count(tuning.BLOCK, snapshot.space.dimension)
    return Block(effort=effort or 0.0) if block is None or is_full else block


def is_opening(snapshot: Snapshot, rows: int) -> bool:
    """Whether so many rows end amid a block's first d + 1, which say little until all are in."""
    last = snapshot.reasons[rows - 1]
    size = sum(reason.block == last.block for reason in snapshot.reasons[:rows])
    is_step = last.phase in (Phase.CLIMB, Phase.REFINE)
    return last.block is not None and is_step and size <= snapshot.space.dimension


def in_block(proposal: Proposal, block: Block) -> Proposal:
    """It is read as far as the others, unless it is hopeless."""
    stop = replace(proposal.stop, tolerance=math.inf, min_effort=block.effort)
    return proposal._replace(reason=proposal.reason._replace(block=block), stop=stop)


def as_first_point(
    u: ndarray, snapshot: Snapshot, pending: Pending, shares: bool, stderr: float = math.inf
) -> Proposal:
    """A point of a design, on the seed that is held if the search `shares` seeds."""
    stop = EarlyStopping(tolerance=stderr, gradient_goal=GradientGoal())
    proposal = Proposal(u, Reason(Phase.DESIGN), stop)
    return in_block(proposal, next_block(snapshot, pending, None)) if shares else proposal


def lacks_seeds(gp: LocalGP) -> bool:
    """Whether the seeds could move the top by more than they have been seen to."""
    if (seeding := gp.posterior.seeding) is None:
        return False
    worst = len(gp.peak) * (SIGNIFICANT * seeding.scale) ** 2 / (4 * gp.region.depth)
    harmless = worst < USUAL_REGRET * gp.tolerance and not np.isnan(gp.reported.stderr).any()
    freedom = 0.0 if seeding.slopes is None else seeding.slopes.freedom
    return not harmless and freedom < tuning.LEAST_FREEDOM


class SeedChoice:
    """The seed for the next trial, after one fit.

    Attributes:
        block: That of a step which the model chooses.
    """

    def __init__(self, gp: LocalGP, snapshot: Snapshot, pending: Pending, means: Means) -> None:
        self._gp, self._snapshot, self._pending, self._means = gp, snapshot, pending, means
        self._regret = float(gp.samples.regret.mean())
        self._near = gp.region.radius(gp.data.X) < gp.tuning.near
        self._holds = self._has_more_to_tell()
        self._size = tuning.count(tuning.BLOCK, snapshot.space.dimension)
        self.block = next_block(snapshot, pending, None if self._holds else self._afforded())

    def block_at(self, x: ndarray) -> Block:
        """A new one if the `block` has had this point, as on a lattice it soon has had all."""
        snapshot = self._snapshot
        is_spent = snapshot.lattice is not None and snapshot.space.is_among(x, self._own)
        return Block(effort=self._afforded()) if is_spent else self.block

    @property
    def starts_again(self) -> bool:
        """Whether to repeat a point that another seed has had, as a block's first d + 1 do.

        Two seeds differ there by their errors alone, whatever the objective's shape.
        """
        is_first = self._gp.is_held and self._holds
        return not is_first and len(self._own) <= self._snapshot.space.dimension

    def alike(self, unseen: ndarray) -> ndarray:
        """The points that the next should differ from: its block's, or the `unseen` ones."""
        return unseen if self._holds and self._gp.is_held else self._own[-2 * self._size :]

    @property
    def _own(self) -> ndarray:
        reasons = self._snapshot.reasons + self._pending.reasons
        own = np.array([reason is not None and reason.block == self.block for reason in reasons])
        return np.vstack([self._snapshot.data.X, self._pending.X])[own]

    def poll(self, hill: Hill) -> Proposal | None:
        gp, last = self._gp, self._snapshot.reasons[-1]
        if not (gp.is_held and last.block == self.block) or (
            last.phase != Phase.POLL and not gp.climbing
        ):
            return None
        least = max(CLEAR_FALL * gp.tolerance, gp.misled, SIGNIFICANT * gp.noise)
        is_scant = self._means.items < tuning.SCANT_BUDGET * coefficients(len(gp.peak))
        at_once = is_scant and not self._snapshot.during(Phase.POLL).any()
        return poll(self._snapshot, self._pending, hill, least, at_once)

    def for_probe(self, x: ndarray) -> Block | None:
        """The latest block, unless a seed of its own would compare `x` with the top as well."""
        gp, seeding = self._gp, self._gp.posterior.seeding
        if seeding is None:
            return None
        error = seeding.scale * gp.likelihood.sharing.within(gp.region.radius(x) ** 2)
        helps = gp.is_held or error <= STRETCH * seeding.level_sd
        return latest_block(self._snapshot.reasons) if helps else None

    def _has_more_to_tell(self) -> bool:
        """The latest seed has while the doubt is of the hill's shape, and not of the noise."""
        gp, data, block = self._gp, self._gp.data, latest_block(self._snapshot.reasons)
        gain = self._regret + gp.climbing * (gp.top - gp.best_f)
        if gp.posterior.seeding is None or gain <= gp.misled * (1 if gp.is_held else tuning.HOLD):
            return False
        if gp.climbing:
            return True
        # A second seed is due once the first has located its own top.
        if self._regret < CLEAR_FALL * gp.tolerance and lacks_seeds(gp):
            return False
        seeds = self._snapshot.data.seed[[each.block == block for each in self._snapshot.reasons]]
        return bool((self._near & np.isin(data.seed, seeds)).sum() < gp.readings)

    def _afforded(self) -> float:
        return self._means.afforded(self._effort(), self._size)

    def _effort(self) -> float:
        """For a new block: a share of all that is known, unless the noise is already too fine."""
        gp = self._gp
        varied = self._near & (gp.reported.stderr > 0)
        if varied.any() and not (varied & gp.data.shared).any():
            # Only a longer run has met what is rare, and shorter ones would agree again.
            told = self._snapshot.data
            agreed = np.nan_to_num(told.draws[told.has_value & (told.stderr == 0)]).max(initial=0.0)
            return float(max(np.nan_to_num(gp.data.draws[varied]).max(), STRETCH * agreed))
        later = gp.data.seed != gp.data.seed[0]
        counted = (self._near | (later & (not gp.climbing))) & gp.data.shared & gp.data.has_value
        draws = np.nan_to_num(gp.data.draws[counted])
        if not len(draws):
            return 0.0
        last, finest = np.median(draws[-len(gp.peak) - 1 :]), gp.tolerance / 2
        return float(max(last, min(draws.sum() / gp.readings, last * (gp.noise / finest) ** 2)))
