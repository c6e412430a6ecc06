"""The surrogate's peak: where its mean is highest."""

from __future__ import annotations

import numpy as np
import scipy.optimize
from numpy import ndarray

from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import Limits

# The step of SLSQP's finite differences, in radii, and its most iterations.
SOLVER_STEP, SOLVER_ITERATIONS = 1e-4, 40
# It finds the peak to this many depths.
_PRECISION = 2e-6


def find_peak(posterior: Posterior, limits: Limits, starts: ndarray) -> ndarray:
    """The local maximiser of the mean within `limits`, from the best of `n x d` points."""
    region, d, daring = posterior.region, starts.shape[1], posterior.kernel.tuning.peak_daring
    starts = np.vstack([region.center, starts[limits.allows(starts, daring)]])
    start = starts[posterior.mean(starts).argmax()]
    stencil = SOLVER_STEP * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
    axes, (low, high) = region.axes / region.widths[:, None], region.cube / region.widths

    def loss(z: ndarray) -> tuple[float, ndarray]:
        """Half the drop, whose curvature is about 1, as SLSQP first assumes."""
        drop = (region.top - posterior.mean(region.from_local(z + stencil))) / region.depth / 2
        return drop[0], (drop[1 : d + 1] - drop[d + 1 :]) / (2 * SOLVER_STEP)

    room = {
        "type": "ineq",
        "fun": lambda z: np.concatenate(
            [axes @ z - low, high - axes @ z, [limits.reach**2 - z @ z]]
        ),
        "jac": lambda z: np.vstack([axes, -axes, -2 * z]),
    }
    z, rooms = region.to_local(start), [room]
    if region.constraints is not None:
        rooms.append(region.constraints.for_solver(region.from_local, z))
    options = {"maxiter": SOLVER_ITERATIONS, "ftol": _PRECISION}
    found = scipy.optimize.minimize(
        loss, z, jac=True, method="SLSQP", constraints=rooms, options=options
    )
    if not np.isfinite(found.fun):
        return start
    both = np.stack([start, region.from_local(found.x).clip(0, 1)])
    if region.constraints is not None:
        both[1] = region.nearest(found.x[None])[0]
    return both[np.where(limits.overstep(both, daring) > 0, -np.inf, posterior.mean(both)).argmax()]
