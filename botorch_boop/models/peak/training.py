"""Choosing the estimates that the surrogate is fitted to, so that a long history stays cheap."""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.linalg import block_diag

from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import Estimates, coefficients
from botorch_boop.models.peak.fit import MarginalLikelihood, inverse_root
from botorch_boop.models.peak.kernel import TERMS, Kernel
from botorch_boop.models.peak.noise import Likelihood
from botorch_boop.models.peak.observations import Guide, Observations, Targets
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.sharing import Seeding, Slopes, shaped
from botorch_boop.models.peak.transforms import warped
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.models.scales import JITTER, SIGNIFICANT, STRETCH


def relevant(data: Estimates, region: TrustRegion, tuning: Tuning) -> ndarray:
    """Which estimates are high enough, and near enough, to say something about the top."""
    high = data.value - data.offset - region.top > -tuning.deepest * region.depth
    radius = np.where(high, region.radius(data.X), np.inf)
    n, d = data.X.shape
    is_new = np.isin(np.arange(n), np.unique(data.places(), return_index=True)[1])
    # A repeat says no more of the shape.
    worth = np.where(data.has_gradient, d + 1, is_new | data.shared)
    worth = worth[order := radius.argsort(kind="stable")].cumsum()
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
    if data.shared.any():
        data = data.unshared() if data.has_gradient.any() else data.rows(~data.copies)
    data = data.rows(relevant(data, region, tuning))
    kept = _inducing_rows(data, region, tuning)
    seen = everything = Observations.of(data.rows(kept), region, tuning, guide)
    kernel = Kernel.of(region, tuning)._replace(level=_level_sd(seen))
    fit = MarginalLikelihood(kernel, seen)
    score = fit.mode(seen.targets, start)[0] if refit else fit.prior.fitting(start)
    kernel = kernel._replace(amplitudes=fit.prior.amplitudes(score))
    likelihood = _with_shape(kernel, fit.prior.likelihood(score), seen)
    targets = seen.under(likelihood.sharing).targets(likelihood)
    if len(kept) < len(data.X):
        everything = Observations.of(data.without_gradients(), region, tuning, guide)
        likelihood, targets = _condensed(everything, kept, kernel, likelihood, targets)
        if refit:
            score[: len(TERMS)] = fit.mode(lambda _: targets, score)[0][: len(TERMS)]
        kernel = kernel._replace(amplitudes=fit.prior.amplitudes(score))
    posterior = Posterior.given(kernel, likelihood, seen, targets)
    return posterior._replace(seeding=_seeding(posterior, everything, targets)), score


def _level_sd(seen: Observations) -> float:
    """The prior of the level must be wider than the seeds' offsets, or it would bias it."""
    stderr = 0.0 if seen.pairs is None else np.nan_to_num(np.median(seen.noise.stderr))
    return max(1.0, SIGNIFICANT * float(max(stderr, np.sqrt(np.square(seen.offset).mean()))))


def _with_shape(kernel: Kernel, likelihood: Likelihood, seen: Observations) -> Likelihood:
    if seen.pairs is None or seen.noise.blocks is None:
        return likelihood
    first = Posterior.given(kernel, likelihood, seen, seen.targets(likelihood))
    rate = warped(seen.anchor, likelihood.warp)[1]
    pulls = rate * seen.noise.scale(likelihood) * (first.white @ first.root)
    return likelihood._replace(sharing=shaped(likelihood.sharing, seen.noise.blocks, pulls))


def _condensed(
    everything: Observations, kept: ndarray, kernel: Kernel, likelihood: Likelihood, own: Targets
) -> tuple[Likelihood, Targets]:
    """The targets at the `kept` rows that stand for all values. `own` has any of gradients."""
    targets = everything.under(likelihood.sharing).targets(likelihood)
    values, covariance, scatter = condense(everything.points, targets, kept, kernel)
    # The scatter that is left over measures the noise far better than the subset could.
    n, m = len(everything.points), len(kept)
    factor = ((n - m) * scatter + m / 2) / (n - m / 2)
    if targets.pairs is not None:  # Nearly all of that scatter is white noise.
        if factor > STRETCH:
            targets = targets._replace(noise=factor * targets.noise)
            values, covariance, _ = condense(everything.points, targets, kept, kernel)
        return likelihood, Targets(
            values, covariance * (factor if 1 < factor <= STRETCH else 1), 0.0
        )
    if not np.isnan(everything.noise.stderr).all():
        factor = max(factor, likelihood.inflation**-2)
    likelihood = likelihood._replace(
        noise=likelihood.noise * factor**0.5, inflation=likelihood.inflation * factor**0.5
    )
    noise = block_diag(factor * covariance, np.diag(own.noise[m:]))
    return likelihood, Targets(np.r_[values, own.y[m:]], noise, 0.0)


def _seeding(posterior: Posterior, seen: Observations, targets: Targets) -> Seeding | None:
    noise, likelihood, region = seen.noise, posterior.likelihood, posterior.region
    if noise.blocks is None:
        return None
    scale, near = noise.scale(likelihood), norm2(noise.blocks.Z)
    latest = noise.blocks.rows[-1]
    usual = region.depth * float(scale[latest[near[latest].argmin()]])
    if (held := noise.blocks.held) is not None:
        level = region.depth * float(np.median(seen.offset[latest]))
        return Seeding(level, usual * likelihood.sharing.variances[0] ** 0.5, usual, None, held)
    # The doubt that the constant would have if all else were known is common to all points.
    covariance = targets.covariance
    covariance = covariance if covariance.ndim == 2 else np.diag(covariance)
    ones = inverse_root(covariance, np.zeros(len(covariance))).sum(1)
    level_sd = region.depth * (ones @ ones + posterior.kernel.level**-2) ** -0.5
    rows = noise.blocks.shared & (near <= max(1.0, near[noise.blocks.shared].min()))
    aligned = region.top + region.depth * (seen.targets(likelihood).y - seen.offset)[rows]
    # The warp may put one wild value millions of depths down, where the fit ignores it.
    level = float(np.median(posterior.mean(seen.points[rows]) - aligned))
    slopes = Slopes.of(noise.blocks, likelihood.sharing, noise.white(likelihood), scale)
    return Seeding(level, level_sd, usual, slopes)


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
    both = np.column_stack([weights, targets.y - kernel.mean(points)])
    both = _whitened(both, targets._replace(noise=targets.noise + missed.clip(0) + JITTER))
    design, response = both[:, :-1], both[:, -1]
    spread = inverse_root(design.T @ design, np.zeros(len(kept)))
    values = spread.T @ (spread @ (response @ design))
    scatter = norm2(response - design @ values) / (len(X) - len(kept))
    return values + kernel.mean(support), spread.T @ spread, float(scatter)


def _whitened(columns: ndarray, targets: Targets) -> ndarray:
    """`n x k` columns, with the errors of their rows made independent and of size 1."""
    white = columns / np.sqrt(targets.noise)[:, None]
    first = 0
    while targets.pairs is not None and first < len(targets.shared):
        # The pairs come seed by seed, and each seed's first row is paired with all its rows.
        ahead = targets.pairs[0][first : first + len(columns)]
        rows = targets.pairs[1][first : first + int((ahead == ahead[0]).sum())]
        shared = targets.shared[first : first + len(rows) ** 2].reshape(len(rows), -1)
        white[rows] = inverse_root(shared, targets.noise[rows]) @ columns[rows]
        first += len(rows) ** 2
    return white
