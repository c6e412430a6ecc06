"""A check of a peak that lies on a constraint: has it been probed from every side?

The objective falls steeply as a point leaves the constraint. The GP can mistake that fall for
curvature along the constraint, and is then too sure of a peak at the edge of its data.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.linalg import null_space

from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.scales import CLEAR_FALL, STRETCH


def unseen_side(region: TrustRegion, peak: ndarray, X: ndarray, tolerance: float) -> ndarray | None:
    """A point of the face, a little below the peak, in a direction that none of `X` lies in."""
    if region.constraints is None or not (active := region.constraints.active(peak)).any():
        return None
    along = null_space(region.constraints.normals(peak)[active] @ region.jacobian(peak)).T
    if not len(along):
        return None
    step, origin = (CLEAR_FALL * tolerance / region.depth) ** 0.5, region.to_local(peak)
    probes = region.nearest(origin + step * np.vstack([along, -along]))
    tried = region.to_local(X) - origin
    for probe, z in zip(probes, region.to_local(probes), strict=True):
        # A bound or another constraint may leave no room on that side.
        if (length := np.linalg.norm(z - origin)) < step / 2:
            continue
        # An evaluation stands in for the probe if it is about as far, and within 45° of it. The
        # probes turn with each fit, so a closer match would keep them coming.
        ahead, distance = tried @ (z - origin) / length, np.linalg.norm(tried, axis=1)
        alike = (ahead > length / STRETCH) & (distance < length * STRETCH)
        if not (alike & (ahead > distance / 2**0.5)).any():
            return probe
    return None
