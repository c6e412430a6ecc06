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
# On a lattice it makes at most `_MOVES` moves, each to the best of the `_TRIED` highest neighbours.
_MOVES, _TRIED = 10, 2


def find_peak(posterior: Posterior, limits: Limits, starts: ndarray) -> ndarray:
    """The local maximiser of the mean within `limits`, from the best of `n x d` points."""
    region, daring = posterior.region, posterior.kernel.tuning.peak_daring
    starts = region.legal(np.vstack([region.center, starts[limits.allows(starts, daring)]]))
    peak = _climbed(posterior, limits, starts[posterior.mean(starts).argmax()])
    if region.lattice is None:
        return peak
    peak = _climbed(posterior, limits, peak, held=True)
    for _ in range(_MOVES):
        others = best_neighbours(posterior, limits, peak, _TRIED)
        others = np.vstack([peak, others[limits.allows(others, daring)]])
        if not (best := posterior.mean(others).argmax()):
            break
        peak = others[best]
    return peak


def best_neighbours(posterior: Posterior, limits: Limits, x: ndarray, count: int) -> ndarray:
    """At most so many of the highest neighbours of `x`, each at the top of its own levels."""
    lattice = posterior.region.lattice
    assert lattice is not None
    X = posterior.region.neighbours(x)
    X = X[limits.overstep(X, posterior.kernel.tuning.rival_daring) == 0]
    X = X[np.argsort(-posterior.mean(X), kind="stable")]
    X = X[np.sort(np.unique(X[:, lattice.axes], axis=0, return_index=True)[1])[:count]]
    return np.reshape([_climbed(posterior, limits, each, held=True) for each in X], X.shape)


def _climbed(posterior: Posterior, limits: Limits, start: ndarray, held: bool = False) -> ndarray:
    """A legal point that is no lower. With `held`, only continuous parameters move."""
    region, d, daring = posterior.region, len(start), posterior.kernel.tuning.peak_daring
    fixed = region.lattice.axes if held and region.lattice else []
    if len(fixed) == d:
        return start
    stencil = SOLVER_STEP * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
    ways = region.axes / region.widths[:, None]
    axes, (low, high) = np.delete(ways, fixed, 0), np.delete(region.cube / region.widths, fixed, 1)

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
    if fixed:
        across = ways[fixed]
        rooms.append({"type": "eq", "fun": lambda at: across @ (at - z), "jac": lambda _: across})
    options = {"maxiter": SOLVER_ITERATIONS, "ftol": _PRECISION}
    found = scipy.optimize.minimize(
        loss, z, jac=True, method="SLSQP", constraints=rooms, options=options
    )
    if not np.isfinite(found.fun):
        return start
    both = np.stack([start, region.from_local(found.x).clip(0, 1)])
    if region.constraints is not None or region.lattice is not None:
        both[1] = region.nearest(found.x[None])[0]
    return both[np.where(limits.overstep(both, daring) > 0, -np.inf, posterior.mean(both)).argmax()]
