"""Fitting the surrogate's hyperparameters, at the mode of their posterior."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
from numpy import ndarray
from scipy.linalg import lapack

from botorch_boop.models.peak.kernel import TERMS, Kernel
from botorch_boop.models.peak.noise import Likelihood
from botorch_boop.models.peak.observations import Observations, Targets
from botorch_boop.models.peak.sharing import Sharing
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.models.scales import JITTER

# The score holds the kernel's amplitudes, and then the first four fields of the likelihood. Where
# seeds are shared or noise is inferred, it goes on with four of the sharing, and then the tilt.
SIZE = len(TERMS) + 4
_WARP, _SHARING, _TILT = SIZE - 1, slice(SIZE, SIZE + 4), slice(SIZE + 4, None)
# No hyperparameter goes further than this many prior sds from its median.
_FURTHEST = 4.0
# L-BFGS-B's most iterations, the gradient at which it ends, and the step of a finite difference.
_ITERATIONS, _PRECISION, _DIFFERENCE = 20, 0.2, 1e-6
# The shares of its own prior variance that are added to each observation's, until they factorise.
_RELATIVE_JITTERS = (1e-14, 1e-11, 1e-8, 1e-5)


class Hyperprior:
    """Maps a *score*, which is standard normal under the prior, to the hyperparameters."""

    def __init__(self, tuning: Tuning, seen: Observations) -> None:
        self._tuning, d = tuning, seen.points.shape[1]
        self._best = seen.noise.some(np.argsort(-seen.height, kind="stable")[: 2 * d + 2])
        self._stderr, self._blocks = float(np.median(self._best.stderr)), seen.noise.blocks
        self._inferred = bool(np.isnan(seen.noise.stderr).any())
        self._tilts = np.r_[np.full(d, tuning.noise_by_place), tuning.noise_by_fall]
        self.size = _TILT.start + d + 1 if self._inferred or self._blocks else SIZE
        self._median, sd = np.array([getattr(tuning, term) for term in TERMS]).T
        self._median[TERMS.index("quadratic")] /= math.sqrt(max(d / tuning.quadratic_dimension, 1))
        self.loadings, cubic = np.diag(sd), TERMS.index("cubic")
        tied = [TERMS.index(term) for term in ("quartic", "smooth", "rough", "additive")]
        self.loadings[tied, cubic] = tuning.tie * sd[cubic]

    def amplitudes(self, score: ndarray) -> ndarray:
        return self._median * np.exp(self.loadings @ score[: len(TERMS)])

    def likelihood(self, score: ndarray) -> Likelihood:
        noise, inflation, gradient_inflation, warp = score[len(TERMS) : SIZE].tolist()
        tuning = self._tuning
        errors = Likelihood(
            tuning.noise[0] * math.exp(tuning.noise[1] * noise),
            math.exp(tuning.inflation * inflation),
            math.exp(tuning.inflation * gradient_inflation),
            0.0,
            Sharing() if self._blocks is None else self._sharing(*score[_SHARING].tolist()),
            self._tilts * score[_TILT] if self._inferred else None,
        )
        stderr = errors.inflation * self._stderr
        if math.isnan(stderr):  # The best values may be the noisiest.
            stderr = float(np.sqrt(np.square(self._best.whole(errors)).mean()))
        if self._blocks is not None:
            stderr *= errors.sharing.within(0.0 if self._blocks.held is not None else 1.0)
        warp = tuning.warp * math.sinh(warp)
        return errors._replace(warp=warp / (1 + (warp * stderr / tuning.warp_noise) ** 4) ** 0.25)

    def bounds(self) -> scipy.optimize.Bounds:
        """The score's bounds. Neither the reported errors nor the quadratic term may shrink."""
        low, high = np.outer([-1, 1], np.full(self.size, _FURTHEST))
        low[[TERMS.index("quadratic"), len(TERMS) + 1, len(TERMS) + 2]] = 0
        if self.size > SIZE:  # What the data cannot speak of stays at its median.
            high[_SHARING.start] = 0
            known = np.ones(self.size, dtype=bool)
            known[_SHARING] = self._blocks is not None and self._blocks.held is None
            known[_SHARING.start], known[_TILT] = self._blocks is not None, self._inferred
            low, high = known * low, known * high
        return scipy.optimize.Bounds(low, high)

    def fitting(self, score: ndarray | None) -> ndarray:
        """An earlier fit's score, as one of these."""
        start, score = np.zeros(self.size), np.zeros(0) if score is None else score[: self.size]
        # From wholly white noise, a fit may never find that much is shared. The way back is easy.
        start[_SHARING.start : _SHARING.start + 1] = -1.0
        start[: len(score)], score = score, start
        return score.clip(self.bounds().lb, self.bounds().ub)

    def _sharing(self, white: float, *parts: float) -> Sharing:
        tuning = self._tuning
        priors = tuning.seed_slope, tuning.seed_quadratic, tuning.seed_smooth
        slope, *rest = (m * math.exp(sd * z) for (m, sd), z in zip(priors, parts, strict=True))
        whole = slope * math.hypot(1, *rest)
        slope /= (1 + (whole / tuning.seed_change) ** 4) ** 0.25
        return Sharing(
            math.exp(tuning.white[self._inferred] * white), slope, *(slope * each for each in rest)
        )


def rescaled(score: ndarray, ratio: float) -> ndarray:
    """The score that gives the same warp in a region that is `ratio` times as deep."""
    score = score.copy()
    score[_WARP] = np.arcsinh(ratio * np.sinh(score[_WARP])).clip(-_FURTHEST, _FURTHEST)
    return score


class MarginalLikelihood:
    """The negative log posterior of the score, with its gradient.

    The trust region fixes the coordinates, so each term's covariance is computed only once.
    """

    def __init__(self, kernel: Kernel, seen: Observations) -> None:
        self.prior = Hyperprior(kernel.tuning, seen)
        bounds = self.prior.bounds()
        self._free = bounds.lb < bounds.ub
        self._fixed, *terms = map(seen.covariance, kernel.terms(seen.points))
        self._terms = np.array([term.ravel() for term in terms])
        self._mean = seen.observe(kernel.mean(kernel.embed(seen.points)))

    def mode(
        self, targets: Callable[[Likelihood], Targets], start: ndarray | None = None
    ) -> tuple[ndarray, float]:
        """The score at the mode, and the loss there."""
        start, unit = self.prior.fitting(start), 1.0
        if self.prior.size > SIZE:
            # L-BFGS-B's first step is the gradient itself. With next to no white noise that ends in
            # a corner where the loss is mere rounding, and the fit never leaves its start.
            unit = max(1.0, float(np.abs(self.loss(start, targets)[1]).max())) ** -0.5

        def in_units(steps: ndarray) -> tuple[float, ndarray]:
            value, gradient = self.loss(unit * steps, targets)
            return value, unit * gradient

        bounds = self.prior.bounds()
        found = scipy.optimize.minimize(
            in_units,
            start / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(bounds.lb / unit, bounds.ub / unit),
            options={"maxiter": _ITERATIONS, "gtol": unit * _PRECISION, "ftol": 1e-4},
        )
        return unit * found.x, found.fun

    def covariance(self, score: ndarray) -> ndarray:
        variances = np.square(self.prior.amplitudes(score))
        return self._fixed + (variances @ self._terms).reshape(self._fixed.shape)

    def loss(
        self, score: ndarray, targets: Callable[[Likelihood], Targets]
    ) -> tuple[float, ndarray]:
        here = targets(self.prior.likelihood(score))
        y, noise, log_jacobian, pairs, shared = here
        root = inverse_root(self.covariance(score), here.covariance)
        white = root @ (y - self._mean)
        value = (white @ white + score @ score) / 2 - np.log(root.diagonal()).sum() - log_jacobian

        # The derivative along any change dK of the covariance is sum(W * dK) / 2.
        weights = white @ root
        W = root.T @ root - weights[:, None] * weights
        by_logs = np.square(self.prior.amplitudes(score)) * (self._terms @ W.ravel())
        gradient = np.zeros(len(score))
        gradient[: len(TERMS)] = by_logs @ self.prior.loadings
        at_pairs = np.zeros(0) if pairs is None else W[pairs]
        for k in len(TERMS) + np.flatnonzero(self._free[len(TERMS) :]):
            moved = targets(self.prior.likelihood(score + _DIFFERENCE * np.eye(len(score))[k]))
            by_noise = np.vdot(W.diagonal() if noise.ndim == 1 else W, moved.noise - noise) / 2
            by_noise += at_pairs @ (moved.shared - shared) / 2
            change = weights @ (moved.y - y) + by_noise - (moved.log_jacobian - log_jacobian)
            gradient[k] = change / _DIFFERENCE
        return float(value), gradient + score


def inverse_root(kernel: ndarray, noise: ndarray) -> ndarray:
    """L⁻¹, where L L' is `kernel` plus `noise`, which is a diagonal or a matrix.

    It takes as little jitter as exact or repeated observations allow.
    """
    for relative in _RELATIVE_JITTERS:
        covariance = kernel.copy() if noise.ndim == 1 else kernel + noise
        extra = JITTER + relative * kernel.diagonal() + (noise if noise.ndim == 1 else 0.0)
        covariance.flat[:: len(kernel) + 1] += extra
        factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")
