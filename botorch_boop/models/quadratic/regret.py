"""Draws of the regret under the quadratic model, and the point whose gradient would cut it most."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import null_space

from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.tuning import DEFAULT
from botorch_boop.models.quadratic import tuning
from botorch_boop.models.quadratic.regression import Quadratic
from botorch_boop.models.scales import LONG_STEP


class Regret(NamedTuple):
    """How much higher than a point the top is.

    Attributes:
        draws: Of that lead.
        of_slope: Its mean if the curvature were known.
        of_noise: The part of that which the gradients' own errors cause.
        of_curvature: For each of the fit's directions, what doubt of its curvature adds.
    """

    draws: ndarray
    of_slope: float
    of_noise: float
    of_curvature: ndarray

    @classmethod
    def at(
        cls, fit: Quadratic, x: ndarray, rng: np.random.Generator, normals: ndarray | None = None
    ) -> Regret:
        """Draw the gradient jointly, and the curvatures, and add up the gains along the axes of
        the Hessian. `normals` are the gradients of any constraints that are active at `x`."""
        d, scale = len(x), fit.scale
        t, H = (x - fit.center) * scale, fit.hessian / scale / scale[:, None]
        free = np.minimum(x, 1 - x) > 1e-12
        directions, curvature = np.eye(d), H.diagonal().copy()
        curvature[free], directions[np.ix_(free, free)] = np.linalg.eigh(H[np.ix_(free, free)])
        leaving = np.zeros(d, dtype=bool)
        if normals is not None and normals[:, free].any():
            within = _along_constraints(H[np.ix_(free, free)], normals[:, free] / scale[free])
            directions[np.ix_(free, free)], leaving[free] = within
            curvature, free = (directions * (H @ directions)).sum(0), free & ~leaving
        overlap = np.square(directions.T @ fit.directions)
        doubt = np.sqrt(overlap @ fit.doubt**2)

        noise, rest = fit.slope_covariance(x)
        noise = directions.T @ noise @ directions
        variances, vectors = np.linalg.eigh(noise + rest * np.eye(d))
        root = vectors * np.sqrt(variances.clip(0)) @ vectors.T
        slopes = (fit.slope / scale - H @ t) @ directions + rng.normal(
            size=(DEFAULT.draws[-1], d)
        ) @ root
        spread = np.hypot(doubt, tuning.LEAST_DOUBT * curvature)
        curvatures = curvature + spread * rng.normal(size=(DEFAULT.draws[-1], d))
        # Off a bound, the way is barred unless the slope leads there.
        curvatures[:, ~free] = curvatures[:, ~free].clip(0) / 2

        room, likely = _room(x, directions / scale[:, None]), np.maximum(curvature, doubt)
        room[0][leaving] = 0
        gains, known = _gains(slopes, curvatures, *room), _gains(slopes, likely, *room)
        of_noise = float(_gains(noise.diagonal().clip(0) ** 0.5, likely, *room).sum())
        of_curvature = overlap.T @ (gains - known).mean(0).clip(0)
        return cls(gains.sum(1), float(known.sum(1).mean()), of_noise, of_curvature)

    def probe(self, fit: Quadratic, rng: np.random.Generator) -> ndarray:
        """An offset at distance 1 whose gradient would say most of the doubtful curvatures."""
        scale, d, stakes = fit.scale, len(fit.center), self.of_curvature
        shares = stakes / (stakes.sum() + tuning.NEGLIGIBLE * fit.tolerance) + tuning.EVEN_SHARE / d
        pulls = fit.unseen @ fit.directions
        pulls /= np.sqrt((pulls * fit.directions).sum(0))
        sizes, axes = np.linalg.eigh(fit.shape.metric / scale / scale[:, None])
        pulls = axes.T @ pulls / np.sqrt(sizes)[:, None]
        pulls *= np.sqrt(shares / norm2(pulls.T))
        z = pulls @ (pulls.T @ rng.normal(size=d))
        return axes @ (z / np.sqrt(sizes * (z @ z))) / scale


def _along_constraints(H: ndarray, normals: ndarray) -> tuple[ndarray, ndarray]:
    """The Hessian's axes along the constraints, then a way off each; and which are the latter."""
    along = null_space(normals)
    off = np.linalg.pinv(normals)[:, : len(H) - along.shape[1]]
    axes = along @ np.linalg.eigh(along.T @ H @ along)[1]
    off /= norm2(off.T) ** 0.5 + 1e-300
    return np.hstack([axes, off]), np.arange(len(H)) >= axes.shape[1]


def _room(x: ndarray, directions: ndarray) -> tuple[ndarray, ndarray]:
    """How far `x` can go down and up each column."""
    size = np.abs(directions)
    main, longest = size > tuning.MAIN_COORDINATE * size.max(0), LONG_STEP / size.max(0)
    ahead = np.where(directions > 0, 1 - x[:, None], x[:, None])
    down, up = (
        np.where(main, gap / size.clip(1e-300), np.inf).min(0).clip(max=longest)
        for gap in (1 - ahead, ahead)
    )
    return -down, up


def _gains(slope: ndarray, curvature: ndarray, down: ndarray, up: ndarray) -> ndarray:
    """The most that `slope t − curvature t² / 2` is for t between `down` and `up`."""
    inside = (slope / curvature.clip(1e-100)).clip(down, up)
    return np.max([t * (slope - curvature * t / 2) for t in (inside, down, up)], 0)
