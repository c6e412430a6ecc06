"""Points at which an estimator breaks down, as a particle filter does far from the data.

An estimate's *price* is its effort times its variance. Where that is far above the top's, a value
such as −500 ± 400 could be ruled out only at many times the cost of the whole search. So a *dear*
point is given up on weaker evidence, and the surrogate is told to believe that verdict. Otherwise
it would go back there for ever.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.scales import SIGNIFICANT
from botorch_boop.stopping import is_too_dear


def price_at_the_top(snapshot: Snapshot) -> float | None:
    """That of the d + 1 values that are most surely high, if they report errors."""
    rows = _highest(snapshot)
    prices = snapshot.effort[rows] * snapshot.data.stderr[rows] ** 2
    return float(np.median(prices)) if len(rows) else None


def believed(data: Estimates, snapshot: Snapshot, depth: float) -> Estimates:
    """The `data` of a snapshot, with errors so small that dear values are surely below `depth`."""
    if (usual := price_at_the_top(snapshot)) is None:
        return data
    best, reported = _highest(snapshot)[0], snapshot.data.stderr
    top = data.value[best] - SIGNIFICANT * reported[best]
    drop = top - depth - data.value
    stderr = data.stderr.copy()
    for row in np.flatnonzero(data.has_value & snapshot.ours & (drop > 0)):
        # Of a stream that could be read no further, no more evidence is to be had.
        sds = np.inf if snapshot.exhausted[row] else drop[row] / (reported[row] or np.inf)
        if is_too_dear(snapshot.effort[row] * reported[row] ** 2 / usual, sds):
            stderr[row] = min(stderr[row], drop[row] / SIGNIFICANT)
    return data._replace(stderr=stderr)


def _highest(snapshot: Snapshot) -> ndarray:
    data = snapshot.data
    rows = np.flatnonzero(data.has_value & snapshot.ours & (data.stderr > 0))
    sure = (data.value - SIGNIFICANT * data.stderr)[rows]
    return rows[np.argsort(-sure, kind="stable")[: data.X.shape[1] + 1]]
