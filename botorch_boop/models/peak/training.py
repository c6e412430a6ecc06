"""Choosing the estimates that the surrogate is fitted to, so that a long history stays cheap."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag

from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import Estimates, coefficients
from botorch_boop.models.peak.fit import MarginalLikelihood, inverse_root
from botorch_boop.models.peak.kernel import TERMS, Kernel
from botorch_boop.models.peak.observations import Guide, Observations, Targets
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.tuning import Tuning


def relevant(data: Estimates, region: TrustRegion, tuning: Tuning) -> ndarray:
    """Which estimates are high enough, and near enough, to say something about the top."""
    high = data.value - region.top > -tuning.deepest * region.depth
    radius = np.where(high, region.radius(data.X), np.inf)
    n, d = data.X.shape
    worth = np.where(data.has_gradient, d + 1, 1)[order := radius.argsort(kind="stable")].cumsum()
    last = order[min(np.searchsorted(worth, tuning.ample * coefficients(d)), n - 1)]
    return high & (radius <= max(np.clip(radius[last], *tuning.farthest), radius.min()))


def train(
    data: Estimates,
    region: TrustRegion,
    tuning: Tuning,
    start: ndarray | None = None,
    refit: bool = True,
    guide: Guide | None = None,
) -> tuple[Posterior, ndarray]:
    """The posterior, and the score of its hyperparameters.

    Their fit begins at `start`. Without `refit` they stay there.
    """
    data = data.rows(relevant(data, region, tuning))
    kept = _inducing_rows(data, region, tuning)
    kernel = Kernel.of(region, tuning)
    seen = Observations.of(data.rows(kept), region, tuning, guide)
    fit = MarginalLikelihood(kernel, seen)
    score = fit.mode(seen.targets, start)[0] if refit else start
    assert score is not None
    kernel = kernel._replace(amplitudes=fit.prior.amplitudes(score))
    likelihood = fit.prior.likelihood(score)
    targets = seen.targets(likelihood)
    if len(kept) == len(data.X):
        return Posterior.given(kernel, likelihood, seen, targets), score

    everything = Observations.of(data.without_gradients(), region, tuning, guide)
    values, covariance, scatter = condense(data.X, everything.targets(likelihood), kept, kernel)
    # The scatter that is left over measures the noise far better than the subset could.
    n, m = len(data.X), len(kept)
    factor = ((n - m) * scatter + m / 2) / (n - m / 2)
    if not np.isnan(data.stderr).all():
        factor = max(factor, likelihood.inflation**-2)
    likelihood = likelihood._replace(
        noise=likelihood.noise * factor**0.5, inflation=likelihood.inflation * factor**0.5
    )
    noise = block_diag(factor * covariance, np.diag(targets.noise[m:]))
    targets = Targets(np.r_[values, targets.y[m:]], noise, 0.0)
    if refit:
        score = np.r_[fit.mode(lambda _: targets, score)[0][: len(TERMS)], score[len(TERMS) :]]
    kernel = kernel._replace(amplitudes=fit.prior.amplitudes(score))
    return Posterior.given(kernel, likelihood, seen, targets), score


def log_odds_of_noise(
    data: Estimates, region: TrustRegion, tuning: Tuning, honest: float, understated: float
) -> float:
    """The log odds that the latest values near the top scatter about a fit by `understated`
    times their errors, and not by `honest` times."""
    near = np.flatnonzero(
        relevant(data, region, tuning) & (region.radius(data.X) < tuning.farthest[0])
    )
    data = data.rows(near[-_size(data.X.shape[1], tuning) :])
    seen = Observations.of(data, region, tuning)
    fit = MarginalLikelihood(Kernel.of(region, tuning), seen)

    def loss(inflation: float) -> float:
        return fit.mode(lambda errors: seen.targets(errors._replace(inflation=inflation)))[1]

    return loss(honest) - loss(understated)


def _size(d: int, tuning: Tuning) -> int:
    return tuning.most_values + int(tuning.condensing * coefficients(d))


def _inducing_rows(data: Estimates, region: TrustRegion, tuning: Tuning) -> ndarray:
    """All rows; or, of too many, the most precise and the latest, and some from all the others."""
    n, size = len(data.X), _size(data.X.shape[1], tuning)
    if n <= tuning.condensing * size:
        return np.arange(n)
    far = region.radius(data.X) > tuning.near
    order = np.lexsort((-np.arange(n), np.nan_to_num(data.stderr, nan=np.inf), far))
    first, others = order[: size // 2], np.sort(order[size // 2 :])
    spread = others[np.linspace(0, len(others) - 1, size - len(first)).astype(int)]
    return np.sort(np.r_[first, spread])


def condense(
    X: ndarray, targets: Targets, kept: ndarray, kernel: Kernel
) -> tuple[ndarray, ndarray, float]:
    """What all `n` values say about the function at `m` of their points.

    Each value is an interpolation of those `m`, plus its own noise and what the interpolation
    misses (Snelson and Ghahramani 2006). Weighted least squares gives the `m` values, their
    covariance, and the mean square of the standardised residuals.
    """
    points, support = kernel.embed(X), kernel.embed(X[kept])
    root = inverse_root(kernel.between(support, support), np.zeros(len(kept)))
    explained = kernel.between(points, support) @ root.T
    weights, missed = explained @ root, kernel.variance(points) - norm2(explained)
    weights[kept], missed[kept] = np.eye(len(kept)), 0.0
    sd = np.sqrt(targets.noise + missed.clip(0) + 1e-9)
    design, response = weights / sd[:, None], (targets.y - kernel.mean(points)) / sd
    spread = inverse_root(design.T @ design, np.zeros(len(kept)))
    values = spread.T @ (spread @ (response @ design))
    scatter = norm2(response - design @ values) / (len(X) - len(kept))
    return values + kernel.mean(support), spread.T @ spread, float(scatter)
