"""Finding the lower local maxima that a search has come upon."""

from __future__ import annotations

import numpy as np

from botorch_boop.models.arrays import distance2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.scales import CLEAR_FALL, SIGNIFICANT
from botorch_boop.search import tuning


def other_hills(data: Estimates, tolerance: float) -> list[int]:
    """The row of the highest value on each hill but the highest, from the top down.

    Such a point has several lower ones nearer to it than any higher one is, as in nearest-better
    clustering (Preuss 2010). And on the way to each higher one near it, a value is clearly lower.
    """
    rows = np.flatnonzero(data.has_value)
    rows = rows[np.argsort(-data.value[rows], kind="stable")]
    X, value, stderr = data.X[rows], data.value[rows], np.nan_to_num(data.stderr[rows])
    d, found = X.shape[1], []
    for i in range(1, len(rows) // 2):
        distance = distance2(X[[i]], X)[0] ** 0.5
        gap = distance[:i].min()
        if gap < tuning.NEIGHBOURS or (distance[i + 1 :] < gap / 2).sum() < d:
            continue
        lower = (
            value < value[i] - SIGNIFICANT * np.hypot(stderr, stderr[i]) - CLEAR_FALL * tolerance
        )
        higher = np.flatnonzero(distance[:i] < tuning.DETOUR * gap)
        detours = distance[lower] + distance2(X[higher], X[lower]) ** 0.5
        if (detours < tuning.DETOUR * distance[higher, None]).any(1).all():
            found.append(int(rows[i]))
    return found
