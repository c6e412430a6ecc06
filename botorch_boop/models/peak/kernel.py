"""The local GP's prior, and the fit of its hyperparameters.

In the region's coordinates z, and in units of its depth,

    w(f(z)) ~ GP(−0.35 |z|², 1 + a smooth(z, z′) + b (z·z′ + (z·z′)²) + c rough(z, z′)).

A log likelihood is nearly quadratic at its top, so few points pin down the `b` term. The smooth
term, a rational quadratic, learns what is left. The rough one, a Matérn 3/2, is small, and keeps
the fit from being sure of detail that it has not seen. The warp w(f) = −k log(1 − f / k) leaves
the top alone, and flattens walls that are steeper than quadratic; its knee k is fitted too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy import ndarray
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

_JITTER = 1e-9
_ROUGH_LENGTHSCALE = 0.5


@dataclass(frozen=True)
class Prior:
    """How far the mean falls at the region's edge, and (mean, sd) of each hyperparameter's log."""

    concavity: float = 0.35
    lengthscale: tuple[float, float] = (1.0, 0.4)
    # Of the sds of the three terms, and of the noise where the objective reports none.
    smooth: tuple[float, float] = (1.1, 2.0)
    quadratic: tuple[float, float] = (0.25, 0.8)
    rough: tuple[float, float] = (-3.5, 1.3)
    noise: tuple[float, float] = (-4.0, 2.0)
    knee: tuple[float, float] = (2.5, 1.2)
    # After the fit, each point is taken to be wrong about the top by this share of its depth.
    # With few points a smooth fit through far ones can look certain, and be wrong by a nat.
    doubt: float = 0.0

    def mean(self, Z: ndarray) -> ndarray:
        return -self.concavity * np.square(Z).sum(-1)


class Hyperparameters(NamedTuple):
    """The `d` lengthscales, four variances, and the knee."""

    lengthscale: ndarray
    smooth: float
    quadratic: float
    rough: float
    noise: float
    knee: float

    @classmethod
    def from_logs(cls, logs: ndarray) -> Hyperparameters:
        values = np.exp(logs)
        smooth, quadratic, rough, noise = (values[-5:-1] ** 2).tolist()
        return cls(values[:-5], smooth, quadratic, rough, noise, float(values[-1]))

    def kernel(self, A: ndarray, B: ndarray) -> ndarray:
        """The prior covariance, `p x q`, of `p x d` and `q x d` points."""
        distance2 = cdist(A / self.lengthscale, B / self.lengthscale, "sqeuclidean")
        return self.sum(_smooth(distance2), _quadratic(A @ B.T), _rough(A, B))

    def variance(self, Z: ndarray) -> ndarray:
        """The kernel's diagonal."""
        return self.sum(1.0, _quadratic(np.square(Z).sum(-1)), 1.0)

    def sum(self, smooth: ndarray | float, quadratic: ndarray, rough: ndarray | float) -> ndarray:
        return 1 + self.smooth * smooth + self.quadratic * quadratic + self.rough * rough


class Fit:
    """The negative log posterior of the hyperparameters, with its gradient.

    Its argument is how many prior sds each one's log lies from its prior mean.

    Args:
        Z: `n x d` points.
        height: `n` values of f.
        noise: `n` variances. NaNs share one, which is inferred.
    """

    def __init__(self, Z: ndarray, height: ndarray, noise: ndarray, prior: Prior) -> None:
        self.height, self.prior_mean = height, prior.mean(Z)
        self.unknown, self.known = np.isnan(noise), np.nan_to_num(noise)
        self.differences2 = np.square(Z[:, None] - Z).reshape(-1, Z.shape[1])
        self.quadratic, self.rough = _quadratic(Z @ Z.T), _rough(Z, Z)
        scales = [prior.smooth, prior.quadratic, prior.rough, prior.noise, prior.knee]
        self.mean, self.sd = np.array([prior.lengthscale] * Z.shape[1] + scales).T

    def best(self) -> Hyperparameters:
        highest = (np.array([5] * (len(self.sd) - 1) + [9]) - self.mean) / self.sd
        found = scipy.optimize.minimize(
            self,
            np.zeros_like(self.mean),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(-4, highest.clip(max=4)),
            options={"maxiter": 25, "ftol": 1e-3},
        )
        return Hyperparameters.from_logs(self.mean + self.sd * found.x)

    def __call__(self, score: ndarray) -> tuple[float, ndarray]:
        h = Hyperparameters.from_logs(self.mean + self.sd * score)
        warped, steep = warp(self.height, h.knee), steepness(self.height, h.knee)
        residual, inferred = warped - self.prior_mean, h.noise * self.unknown / steep**2
        noise = self.known / steep**2 + inferred
        smooth = _smooth(self.differences2 @ h.lengthscale**-2).reshape(self.rough.shape)
        factor = cholesky(h.sum(smooth, self.quadratic, self.rough), noise)
        root = lapack.dtrtri(factor, lower=True)[0]
        whitened = root @ residual
        value = (whitened @ whitened + score @ score) / 2 + np.log(factor.diagonal() * steep).sum()

        # The derivative along any change dK of the covariance is sum(W * dK) / 2.
        weights = whitened @ root
        W = root.T @ root - weights[:, None] * weights
        slope = (W * smooth * np.sqrt(smooth)).ravel()
        lengths = h.smooth / 2 * (slope @ self.differences2) / h.lengthscale**2
        scales = [
            h.smooth * np.vdot(W, smooth),
            h.quadratic * np.vdot(W, self.quadratic),
            h.rough * np.vdot(W, self.rough),
            W.diagonal() @ inferred,
            weights @ (warped - self.height / steep) + (W.diagonal() * noise - 1) @ (1 - 1 / steep),
        ]
        return value, np.concatenate([lengths, scales]) * self.sd + score


def warp(height: ndarray, knee: float) -> ndarray:
    return np.maximum(height, 0) - knee * np.log1p(np.maximum(-height, 0) / knee)


def steepness(height: ndarray, knee: float) -> ndarray:
    """One over the warp's derivative."""
    return 1 - np.minimum(height, 0) / knee


def cholesky(kernel: ndarray, noise: ndarray) -> ndarray:
    """Factorise, with as little relative jitter as exact or repeated observations allow."""
    for relative in (1e-14, 1e-11, 1e-8):
        covariance = kernel + np.diag(noise + _JITTER + relative * kernel.diagonal())
        factor, failed = lapack.dpotrf(covariance, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")


def _smooth(distance2: ndarray) -> ndarray:
    return 1 / np.square(1 + distance2 / 4)


def _quadratic(inner: ndarray) -> ndarray:
    return inner * (1 + inner)


def _rough(A: ndarray, B: ndarray) -> ndarray:
    r = cdist(A, B) / _ROUGH_LENGTHSCALE
    return (1 + r) * np.exp(-r)
