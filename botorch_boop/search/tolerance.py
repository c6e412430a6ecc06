"""The default tolerance: how far below the maximum is good enough."""

from __future__ import annotations

import numpy as np

from botorch_boop.models.estimates import RANGE_SHARE, Estimates
from botorch_boop.models.scales import NATS


def tolerance_for(data: Estimates) -> float:
    """The default tolerance. Where values come late, a slope across the box tells their range."""
    late = data.gradient[np.isnan(data.value) & data.has_gradient]
    span = np.abs(late).max(initial=0.0) / 4
    return min(NATS, max(data.default_tolerance(), RANGE_SHARE * float(span)))
