"""A test of whether sharing seeds is of any use, which a search makes after its first points.

It *nudges* the best of them, by too little for the objective to change, and keeps its seed. Any
change in the value is then white noise. If that is much of the whole error, seeds are shared no
further, and the nudges count as repeats of that point.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import OWN, Estimates
from botorch_boop.models.scales import JITTER
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.blocks import in_block
from botorch_boop.stopping import EarlyStopping


def nudge(snapshot: Snapshot, pending: Pending, tolerance: float) -> Proposal | None:
    """The next one, unless the test is over or under way."""
    data, rows = snapshot.data, _rows(snapshot)
    begun = len(rows) + sum(map(_is_nudge, pending.reasons))
    held = data.has_value & np.array([reason.block is not None for reason in snapshot.reasons])
    # Two that change next to nothing settle it. One does so by chance in one search of 25.
    is_plain = len(rows) > 1 and white_share(snapshot, tolerance) < tuning.NUDGE
    fixed = [] if snapshot.lattice is None else snapshot.lattice.axes
    axes = np.delete(np.arange(data.X.shape[1]), fixed)
    if begun >= tuning.NUDGES or is_plain or not held.any() or not len(axes):
        return None
    row = int(rows[0, 0] if len(rows) else np.where(held, data.value, -np.inf).argmax())
    # The first points show the slope that there may be over one side of the box.
    slope = np.ptp(data.value[data.has_value]) / tuning.DESIGN_WIDTH + JITTER * tolerance
    length = np.clip(tuning.NUDGE * _error(data, row, tolerance) / slope, JITTER, tuning.FIRST_LEG)
    x, axis, block = data.X[row].copy(), axes[begun % len(axes)], snapshot.reasons[row].block
    x[axis] += np.copysign(length * (1 + begun) / tuning.NUDGES, 0.5 - x[axis])
    reason = Reason(Phase.AUDIT, Expectation(data.value[row], 0.0, data.value[row]), lead=row)
    return block and in_block(Proposal(x, reason, EarlyStopping()), block)


def white_share(snapshot: Snapshot, tolerance: float) -> float:
    """The scatter of the nudged values over their standard error, or over the tolerance."""
    data, rows = snapshot.data, np.unique(_rows(snapshot))
    rows = rows[data.has_value[rows]]
    if len(rows) < 2:
        return 0.0
    return float(data.value[rows].std(ddof=1) / _error(data, int(rows[0]), tolerance))


def is_white(snapshot: Snapshot, tolerance: float) -> bool:
    is_over = len(_rows(snapshot)) >= tuning.NUDGES
    return is_over and white_share(snapshot, tolerance) > tuning.MOST_WHITE


def as_independent(snapshot: Snapshot) -> Estimates:
    """Its estimates with no seed shared, and each nudge at the point that was nudged."""
    X, (points, nudges) = snapshot.data.X.copy(), _rows(snapshot).T
    X[nudges] = X[points]
    return snapshot.data._replace(X=X, seed=np.full(len(X), OWN))


def _error(data: Estimates, row: int, tolerance: float) -> float:
    """Noise that is far below the tolerance does no harm, white or not."""
    return max(float(np.nan_to_num(data.stderr[row], nan=tolerance)), tuning.NUDGE * tolerance)


def _is_nudge(reason: Reason | None) -> bool:
    return reason is not None and reason.phase == Phase.AUDIT and reason.lead is not None


def _rows(snapshot: Snapshot) -> ndarray:
    """`m x 2`. The row of the point that was nudged, and that of each nudge."""
    pairs = [(each.lead, row) for row, each in enumerate(snapshot.reasons) if _is_nudge(each)]
    return np.array(pairs, dtype=int).reshape(-1, 2)
