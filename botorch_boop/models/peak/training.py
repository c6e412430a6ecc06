"""From estimates to a posterior, at a cost that grows only linearly with their number."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.fit import Errors, Fit, inverse_root
from botorch_boop.models.peak.kernel import Kernel, Prior
from botorch_boop.models.peak.posterior import Surface
from botorch_boop.models.peak.region import Region

# Points this many times deeper than the region's edge say nothing about the top.
_DEEPEST = 300


class Data(NamedTuple):
    """`n` estimates at `n x d` points of the unit cube."""

    X: ndarray
    value: ndarray  # −inf where the evaluation failed
    stderr: ndarray  # NaN where it is not known

    def rows(self, chosen: ndarray) -> Data:
        return Data(*(column[chosen] for column in self))

    def telling(self, region: Region) -> ndarray:
        """Which estimates are high enough to say something about the top."""
        return self.value - region.top > -_DEEPEST * region.depth


def coefficients(d: int) -> int:
    """How many a quadratic has."""
    return (d + 1) * (d + 2) // 2


def train(
    data: Data, region: Region, prior: Prior, start: ndarray | None = None, iterations: int = 25
) -> tuple[Surface, ndarray]:
    """The posterior, and the score of its hyperparameters, whose fit begins at `start`."""
    X, value, stderr = data.rows(data.telling(region))
    height, stderr = (value - region.top) / region.depth, stderr / region.depth
    n, needed = len(X), coefficients(X.shape[1])
    size = _size(X.shape[1])
    # While points are few, even far ones must help to find the top.
    prior = replace(prior, remote=prior.remote * min(1, n / (3 * needed)) ** 3)
    kept = np.arange(n) if n <= 1.25 * size else _representatives(stderr, size)
    fit = Fit(X[kept], height[kept], stderr[kept], region, prior)
    score = fit.best(start, iterations if len(kept) == n else min(iterations, 8))
    kernel, errors = fit.unpack(score)
    warped, noise = errors.warp(height), np.square(errors.stderr(stderr) / errors.steepness(height))
    kernel = _cautious(kernel, prior)
    noise = noise + prior.wall_variance(height)
    if len(kept) == n:
        # With points to spare, the fit has measured its own misfit, and needs no more doubt.
        doubt = prior.doubt * min(1, (needed + 20) / n) ** 2
        return Surface.given(X, warped, noise + np.square(doubt * warped), kernel, errors), score

    warped, noise, scatter = _condense(X, warped, noise, kept, kernel)
    # The scatter that is left over measures the noise far better than the subset could.
    factor = ((n - size) * scatter + size / 2) / (n - size / 2)
    if not np.isnan(stderr).all():
        factor = max(factor, errors.inflation**-2)
    errors = Errors(errors.noise * factor**0.5, errors.inflation * factor**0.5, errors.knee)
    fit = Fit(X[kept], warped, factor * noise, region, prior)
    kernel, _ = fit.unpack(fit.best(score, iterations // 2))
    return Surface.given(X[kept], warped, factor * noise, _cautious(kernel, prior), errors), score


def _cautious(kernel: Kernel, prior: Prior) -> Kernel:
    terms = ("smooth", "rough", "additive", "skew")
    return kernel._replace(**{term: prior.caution * getattr(kernel, term) for term in terms})


def _representatives(stderr: ndarray, size: int) -> ndarray:
    """The most precise estimates, the latest first, and as many from all through the others."""
    order = np.lexsort((-np.arange(len(stderr)), np.nan_to_num(stderr, nan=np.inf)))
    first, others = order[: size // 2], np.sort(order[size // 2 :])
    return np.r_[first, others[np.linspace(0, len(others) - 1, size - len(first)).astype(int)]]


def _condense(
    X: ndarray, warped: ndarray, noise: ndarray, kept: ndarray, kernel: Kernel
) -> tuple[ndarray, ndarray, float]:
    """What all `n` estimates say about the function at `m` of their points.

    Each estimate is an interpolation of those `m` values, plus its own noise and what the
    interpolation misses (Snelson and Ghahramani 2006). Weighted least squares gives the values,
    their `m x m` covariance, and the mean square of the standardised residuals.
    """
    points, support = kernel.embed(X), kernel.embed(X[kept])
    root = inverse_root(kernel.between(support, support), np.zeros(len(kept)))
    explained = kernel.between(points, support) @ root.T
    weights, missed = explained @ root, kernel.variance(points) - norm2(explained)
    weights[kept], missed[kept] = np.eye(len(kept)), 0.0
    sd = np.sqrt(noise + missed.clip(0) + 1e-9)
    design, response = weights / sd[:, None], (warped - kernel.mean(points)) / sd
    spread = inverse_root(design.T @ design, np.zeros(len(kept)))
    values = spread.T @ (spread @ (response @ design))
    scatter = norm2(response - design @ values) / (len(X) - len(kept))
    return values + kernel.mean(support), spread.T @ spread, float(scatter)


def evidence_of_more_noise(
    data: Data, region: Region, prior: Prior, honest: float, factor: float
) -> float:
    """The log odds that the scatter about a fit is `factor` times the errors, not `honest`."""
    X, value, stderr = data.rows(data.telling(region) & (region.radius(data.X) < 2))
    kept = np.arange(len(X))[-_size(X.shape[1]) :]
    X, height, stderr = (
        X[kept],
        (value[kept] - region.top) / region.depth,
        stderr[kept] / region.depth,
    )
    prior = replace(prior, inflation=(0.0, 1e-3))
    fits = [Fit(X, height, each * stderr, region, prior) for each in (honest, factor)]
    first, second = (fit(fit.best())[0] for fit in fits)
    return first - second


def _size(d: int) -> int:
    return 120 + int(1.3 * coefficients(d))
