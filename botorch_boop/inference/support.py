"""Where the objective works, as far as its failures show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.optimize import nnls

from botorch_boop.inference.tuning import GP, RETRIES
from botorch_boop.models.arrays import distance2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.scales import CLOSE


class Support(NamedTuple):
    """A point is taken to fail if a failure is nearer to it than any success.

    Attributes:
        region: Distances are in its radii.
        sound, walls: `m x d` points of the unit cube that worked, and that failed for good.
        suspects: Those that failed once, and should be tried again.
        flaky: Whether some point has both failed and worked.
    """

    region: TrustRegion
    sound: ndarray
    walls: ndarray
    suspects: ndarray
    flaky: bool

    @classmethod
    def of(cls, data: Estimates, region: TrustRegion) -> Support:
        place = data.places()
        failures = np.bincount(place, data.failed)[place]
        worked = np.bincount(place, data.has_value | data.has_gradient)[place] > 0
        flaky = bool((data.failed & worked).any())
        first = np.isin(np.arange(len(place)), np.unique(place, return_index=True)[1])
        failed = first & ~worked & (failures > 0)
        # Where failures come by chance, even two at one point are common.
        wall = failed & (failures >= (RETRIES if flaky else 1))
        suspects = data.X[failed & (failures < (RETRIES if flaky else 2))]
        suspects = suspects[region.radius(suspects).argsort(kind="stable")]
        if not flaky:
            suspects = suspects[: max(0, RETRIES - (failed & (failures > 1)).sum())]
        return cls(region, data.X[first & worked], data.X[wall], suspects, flaky)

    def brink(self, X: ndarray) -> tuple[ndarray, ndarray]:
        """For `n x d` points, the share of the way from a success to a failure, and its length."""
        if not len(self.walls):
            return np.zeros(len(X)), np.full(len(X), np.inf)
        Z = self.region.to_local(X)
        near, far = (
            distance2(Z, self.region.to_local(each)).min(1) ** 0.5
            for each in (self.sound, self.walls)
        )
        return near / (near + far), near + far

    def surely_works(self, x: ndarray) -> bool:
        """Whether one point is far nearer to a success than to a failure, or is nearer and lies
        between successes."""
        share = self.brink(x[None])[0][0]
        if not GP.daring <= share < GP.peak_daring:
            return bool(share < GP.daring)
        # It is in their convex hull if some weights that sum to 1 give it.
        offsets = self.region.to_local(self.sound) - self.region.to_local(x)
        matrix = np.vstack([offsets.T, np.ones(len(offsets))])
        return bool(nnls(matrix, np.eye(len(matrix))[-1])[1] < CLOSE)
