"""How a search by differences begins, and how it learns early that they are of no use.

It nudges the best point a few times, on the design's seed. If those values agree, the noise is
shared, and two stencils follow at that point. They give a first gradient, and its error.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.scales import HUGE, JITTER
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.blocks import in_block
from botorch_boop.search.stencils import as_base, stencils_of
from botorch_boop.stopping import EarlyStopping

# A nudge is so many sides long, which no slope turns into a difference. There are `_NUDGES`.
_NUDGE, _NUDGES = 10 * JITTER, 3


def is_ready(snapshot: Snapshot) -> bool:
    """Whether there are enough stencils for the model to start from."""
    return sum(bool(each.legs) for each in stencils_of(snapshot)) >= 2


def opening(snapshot: Snapshot, pending: Pending) -> Proposal:
    """The next nudge, or the base of the next stencil. If those fail, lower points are tried."""
    data, reasons = snapshot.data, [each for each in snapshot.reasons + pending.reasons if each]
    plain = np.array([each.leg is None and each.lead is None for each in snapshot.reasons])
    order = np.flatnonzero(plain & data.has_value)
    order = order[np.argsort(-data.value[order], kind="stable")]
    begun = sum(each.leg == 0 for each in reasons)
    row = int(order[begun // 2 % len(order)])
    reason = Reason(Phase.CLIMB, Expectation(data.value[row], 0.0, -HUGE))
    nudges = sum(each.phase == Phase.AUDIT and each.lead is not None for each in reasons)
    block = snapshot.reasons[row].block
    if block is None or begun or nudges >= _NUDGES:
        return as_base(Proposal(data.X[row], reason, EarlyStopping()), 0.0)
    x = data.X[row] + (nudges + 1) * _NUDGE * np.sign(0.5 - data.X[row])
    return in_block(
        Proposal(x, reason._replace(phase=Phase.AUDIT, lead=row), EarlyStopping()), block
    )


def is_white(snapshot: Snapshot, tolerance: float) -> bool:
    """Whether too much of the noise is left in differences on one seed."""
    data, pairs = snapshot.data, _nudges(snapshot)
    pairs = pairs[data.has_value[pairs].all(1)]
    if len(pairs) >= _NUDGES:
        whole = np.nan_to_num(data.stderr[pairs[0, 0]], nan=tolerance) + tolerance / 10
        if np.abs(np.diff(data.value[pairs])).max() > tuning.MOST_WHITE * whole:
            return True
    # Noise that is rough, as a particle filter's is, shows only over a longer step.
    both = [each for each in stencils_of(snapshot) if each.legs][:2]
    bases = [each.base for each in both]
    if len(both) < 2 or np.ptp(data.X[bases], axis=0).any():
        return False
    one, two = (each.differences(snapshot)[1] for each in both)
    whole = max(np.nan_to_num(data.stderr[bases]).mean(), data.value[bases].std(ddof=1))
    return len(one) == len(two) and bool(
        np.std(one - two) > math.sqrt(2) * tuning.MOST_WHITE * whole
    )


def _nudges(snapshot: Snapshot) -> ndarray:
    """`m x 2`. The row of each point that was nudged, and that of the nudge."""
    rows = np.flatnonzero(snapshot.during(Phase.AUDIT)).tolist()
    pairs = [(lead, row) for row in rows if (lead := snapshot.reasons[row].lead) is not None]
    return np.array(pairs, dtype=int).reshape(-1, 2)
