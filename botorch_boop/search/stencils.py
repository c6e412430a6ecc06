"""Gradients from values: a point, and one short step along each axis, all on one seed.

Such a *stencil* is a block whose first trial is its base. The others are its *legs*. A stencil of
the climb has two along each axis, which give the curvature there too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.scales import HUGE, SIGNIFICANT
from botorch_boop.reasons import Block, Expectation, Phase, Reason
from botorch_boop.search.blocks import latest_block
from botorch_boop.stopping import EarlyStopping


class Stencil(NamedTuple):
    """The rows of one that is over: its base, its legs or none, and the last of them."""

    base: int
    legs: list[int]
    end: int

    def differences(self, snapshot: Snapshot) -> tuple[ndarray, ndarray]:
        """Each leg's step, `legs x d`, and its rise."""
        X, value = snapshot.data.X, snapshot.data.value
        return X[self.legs] - X[self.base], value[self.legs] - value[self.base]


def stencils_of(snapshot: Snapshot) -> list[Stencil]:
    """Those that are over, in the order in which they ended."""
    d, data, found = snapshot.space.dimension, snapshot.data, []
    for rows in _rows_by_block(snapshot).values():
        if 0 in rows and _is_dropped(snapshot, rows[0]):
            found.append(Stencil(rows[0], [], rows[0]))
        elif 0 in rows and len(rows) > _legs(snapshot.reasons[rows[0]], d):
            legs = [rows[leg] for leg in range(1, len(rows))]
            found.append(
                Stencil(rows[0], legs * bool(data.has_value[legs].all()), max(rows.values()))
            )
    return sorted(found, key=lambda stencil: stencil.end)


def ends_a_stencil(snapshot: Snapshot, row: int) -> bool:
    reason = snapshot.reasons[row]
    if reason.leg == 0 and _is_dropped(snapshot, row):
        return True
    told = sum(each.block == reason.block for each in snapshot.reasons[: row + 1])
    return told > _legs(reason, snapshot.space.dimension)


def are_enough(snapshot: Snapshot) -> bool:
    """Whether there are the two that a model starts from. They give a gradient, and its error."""
    return sum(bool(each.legs) for each in stencils_of(snapshot)) >= 2


def first_base(snapshot: Snapshot, pending: Pending) -> Proposal:
    """Of one of those two, at the best point. If they fail, lower points are tried."""
    data = snapshot.data
    plain = np.array([each.leg is None and each.lead is None for each in snapshot.reasons])
    rows = np.flatnonzero(plain & data.has_value)
    begun = sum(each.leg == 0 for each in snapshot.reasons + pending.reasons if each)
    row = rows[np.argsort(-data.value[rows], kind="stable")][begun // 2 % len(rows)]
    reason = Reason(Phase.CLIMB, Expectation(data.value[row], 0.0, -HUGE))
    return as_base(Proposal(data.X[row], reason, EarlyStopping()), 0.0)


def as_base(proposal: Proposal, effort: float) -> Proposal:
    """The first trial of a new stencil. Its reason keeps the value below which no leg follows."""
    floor, expected = proposal.stop.floor, proposal.reason.expected
    assert expected is not None
    expected = expected if floor is None else expected._replace(best_f=floor)
    reason = proposal.reason._replace(expected=expected, block=Block(effort=effort), leg=0)
    stop = EarlyStopping(tolerance=math.inf, floor=floor, min_effort=effort)
    return Proposal(proposal.x, reason, stop)


def next_leg(snapshot: Snapshot, pending: Pending, steps: ndarray) -> Proposal | None:
    """Of the latest stencil, if it lacks one. `steps` are the lengths of single and paired legs."""
    reasons, d = snapshot.reasons + pending.reasons, snapshot.space.dimension
    block = latest_block(reasons)
    rows = {each.leg: row for row, each in enumerate(reasons) if each and each.block == block}
    if block is None or (base := rows.get(0)) is None or not (first := reasons[base]):
        return None
    legs = _legs(first, d)
    leg = next((leg for leg in range(legs) if leg + 1 not in rows), None)
    if leg is None or not first.expected or (base < snapshot.rows and _is_dropped(snapshot, base)):
        return None
    # Forwards and then backwards. Where one way is barred, it goes twice as far the other.
    x, axis = np.vstack([snapshot.data.X, pending.X])[base], leg % d
    multiples = [1, -1] if legs == d else [1, -2] if leg < d else [-1, 2]
    ends = x + np.outer(multiples, steps[int(legs > d), axis] * np.eye(d)[axis])
    allowed = (np.abs(ends - 0.5) <= 0.5).all(1)
    if snapshot.constraints is not None:
        allowed &= snapshot.constraints.allow(ends.clip(0, 1))
    stop = EarlyStopping(tolerance=math.inf, min_effort=block.effort)
    return Proposal(ends[allowed.argmax()].clip(0, 1), first._replace(leg=leg + 1), stop)


def _legs(base: Reason, d: int) -> int:
    return d if base.phase == Phase.REFINE else 2 * d


def _rows_by_block(snapshot: Snapshot) -> dict[Block | None, dict[int, int]]:
    blocks: dict[Block | None, dict[int, int]] = {}
    for row, reason in enumerate(snapshot.reasons):
        if reason.leg is not None:
            blocks.setdefault(reason.block, {})[reason.leg] = row
    return blocks


def _is_dropped(snapshot: Snapshot, base: int) -> bool:
    """Whether a base failed, was cut short, or lies so low that its gradient would be of no use."""
    data, reason = snapshot.data, snapshot.reasons[base]
    expected, wanted = reason.expected, reason.block.effort if reason.block else 0.0
    if snapshot.effort[base] < wanted and not snapshot.exhausted[base]:
        return True
    highest = data.value[base] + SIGNIFICANT * np.nan_to_num(data.stderr[base])
    return not data.has_value[base] or (expected is not None and highest < expected.best_f)
