"""The poll: steps along one axis at a time, where the surrogate's own steps gain nothing.

A simulator may jump, or have kinks and walls, which no smooth model follows. On one seed, though,
any two values can be compared. So when the climb stalls there, the search goes on without its
model, as BADS does (Acerbi and Ma 2017). Along each axis it doubles its step until the value falls,
and then halves the bracket.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.lattice import Lattice
from botorch_boop.models.scales import LONG_STEP, STRETCH
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search.local.base import Hill
from botorch_boop.stopping import EarlyStopping

# So many rounds try both sides of each axis at two lengths.
_ROUNDS = 4


def poll(
    snapshot: Snapshot, pending: Pending, hill: Hill, least: float, at_once: bool
) -> Proposal | None:
    """The next step of a poll, if one is due. A gain of less than `least` counts for nothing.

    The `snapshot` must end with evaluations on the seed that is held.
    """
    data, d = snapshot.data, snapshot.space.dimension
    values = np.where(data.has_value & (data.seed == data.seed[-1]), data.value, -np.inf)
    # An audit may come between its steps.
    steps = np.flatnonzero(~snapshot.during(Phase.AUDIT))
    polled, climbed = (
        int(snapshot.during(phase)[steps][::-1].cumprod().sum())
        for phase in (Phase.POLL, Phase.CLIMB)
    )
    rows = steps[len(steps) - polled :].tolist()
    leads = [snapshot.reasons[row].lead or 0 for row in rows]

    def has_gained(count: int) -> bool:
        return bool(values.max() > values[:-count].max(initial=-np.inf) + least)

    # It starts after as many steps in vain as a design has. It ends once its steps change nothing,
    # or have been halved several times in vain.
    starts = at_once or (climbed >= d + 2 and not has_gained(d + 2))
    matters = polled < d or np.abs(values[rows] - values[leads])[-2 * d :].sum() > least
    goes_on = polled > 0 and matters and (polled < _ROUNDS * d or has_gained(_ROUNDS * d))
    if not (starts or goes_on):
        return None
    base, waiting = int(values.argmax()), sum(r.phase == Phase.POLL for r in pending.reasons if r)
    if waiting >= d:
        return None
    for axis in np.roll(np.arange(d), -(polled + waiting)).tolist():
        x = data.X[base].copy()
        tried = [
            (data.X[lead, axis], data.X[row, axis], values[row] > values[lead])
            for row, lead in zip(rows, leads, strict=True)
            if np.abs(data.X[row] - data.X[lead]).argmax() == axis
        ]
        first = min(hill.region.widths[axis], LONG_STEP) / STRETCH**2
        step = _step(x[axis], tried, math.copysign(first, hill.region.center[axis] - x[axis]))
        x[axis] = _stepped(snapshot.lattice, axis, x[axis], step)
        # Along a discrete axis the bracket may have closed.
        seen = np.vstack([data.X[data.seed == data.seed[-1]], pending.X])
        if snapshot.lattice is None or not snapshot.space.is_among(x, seen):
            reason = Reason(Phase.POLL, Expectation(hill.top, 0.0, hill.top), lead=base)
            return Proposal(x, reason, EarlyStopping())
    return None


def _stepped(lattice: Lattice | None, axis: int, here: ndarray, step: float) -> ndarray:
    """Along a discrete axis it goes at least to the next level."""
    if lattice is None or axis not in lattice.axes:
        return here + step
    ends = lattice.moved(here + step, axis), lattice.moved(here, axis, int(np.sign(step)))
    return max(ends, key=lambda end: abs(end - here))


def _step(here: float, tried: list[tuple[float, float, bool]], first: float) -> float:
    """Along one axis, given where each earlier step began and ended, and whether it rose."""
    rises = [end - start for start, end, rose in tried if rose]
    wanted = STRETCH * rises[-1] if rises else first
    lower = np.array([start if rose else end for start, end, rose in tried]) - here
    ahead, behind = (_room(here, lower, side) for side in (np.sign(wanted), -np.sign(wanted)))
    # The way that last rose is the better bet, until its bracket is much the shorter.
    turns = ahead < behind / STRETCH**2 if rises else ahead < behind and len(tried) > 0
    room = behind if turns else ahead
    return (-1 if turns else 1) * math.copysign(min(abs(wanted), room / 2), wanted)


def _room(here: float, lower: ndarray, side: float) -> float:
    """How far it is to the nearest lower point on one side, or else to the bound."""
    return float((side * lower)[side * lower > 0].min(initial=1 - here if side > 0 else here))
