"""A check of a peak that lies on a constraint: has it been probed from every side?

The objective falls steeply as a point leaves the constraint. The GP can mistake that fall for
curvature along the constraint, and is then too sure of a peak at the edge of its data.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.linalg import null_space

from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.search import tuning


def unseen_side(region: TrustRegion, peak: ndarray, X: ndarray, tolerance: float) -> ndarray | None:
    """A point of the face, a little below the peak, in a direction that none of `X` lies in."""
    if region.constraints is None or not (active := region.constraints.active(peak)).any():
        return None
    along = null_space(region.constraints.normals(peak)[active] @ region.jacobian(peak)).T
    if not len(along):
        return None
    step, origin = (tuning.SIDE_FALL * tolerance / region.depth) ** 0.5, region.to_local(peak)
    probes = region.nearest(origin + step * np.vstack([along, -along]))
    tried = region.to_local(X) - origin
    for probe, z in zip(probes, region.to_local(probes), strict=True):
        # A bound or another constraint may leave no room on that side.
        if (length := np.linalg.norm(z - origin)) < step / 2:
            continue
        ahead, distance = tried @ (z - origin) / length, np.linalg.norm(tried, axis=1)
        alike = (ahead > length / tuning.SIDE_RANGE) & (distance < length * tuning.SIDE_RANGE)
        if not (alike & (ahead > tuning.SIDE_COSINE * distance)).any():
            return probe
    return None
