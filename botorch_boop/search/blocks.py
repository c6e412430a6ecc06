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

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.reasons import Block, Phase, Reason
from botorch_boop.search import tuning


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


def in_block(proposal: Proposal, block: Block) -> Proposal:
    """It is read as far as the others, unless it is hopeless."""
    stop = replace(proposal.stop, tolerance=math.inf, min_effort=block.effort)
    return proposal._replace(reason=proposal.reason._replace(block=block), stop=stop)
