"""Fitting the surrogate's hyperparameters, at the mode of their posterior."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy import ndarray
from scipy.linalg import lapack

from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.kernel import (
    BOWL,
    LEVEL,
    SLOPE,
    Basis,
    Kernel,
    Prior,
    bent,
    fading,
    local,
    remoteness,
    rough,
    smooth,
)
from botorch_boop.models.peak.region import Region

_JITTER = 1e-9


class Errors(NamedTuple):
    """How estimates relate to the latent function, in units of the region's depth."""

    noise: float  # The sd of those that report none.
    inflation: float  # The factor on the standard errors of the others.
    knee: float

    def stderr(self, reported: ndarray) -> ndarray:
        return np.where(np.isnan(reported), self.noise, self.inflation * reported)

    def warp(self, height: ndarray) -> ndarray:
        return height.clip(0) - self.knee * np.log1p((-height).clip(0) / self.knee)

    def steepness(self, height: ndarray) -> ndarray:
        """One over the warp's derivative."""
        return 1 + (-height).clip(0) / self.knee


class Fit:
    """The negative log posterior of the hyperparameters, with its gradient.

    Its argument, the score, is how many prior sds each one lies from its prior mean.

    Args:
        X: `n x d` points in the unit cube.
        height: `n` values, less the region's top and over its depth.
        noise: `n` standard errors in those units, where NaNs share one that is inferred. Or the
            `n x n` covariance of values that have been warped already.
    """

    def __init__(
        self, X: ndarray, height: ndarray, noise: ndarray, region: Region, prior: Prior
    ) -> None:
        self._height, self._noise, self._region, self._prior = height, noise, region, prior
        self._basis, self._d = Basis.of(region), X.shape[1]
        self._offset = (X - region.center) / region.widths
        self._to_local = region.widths[:, None] * region.inverse
        self._fixed = [F @ F.T for F in (self._basis.additive(X), self._basis.edge(X))]
        remote = prior.remote * remoteness(region, X)
        self._constant = LEVEL**2 + remote * remote.T * local(*[region.to_local(X)] * 2)
        self._wall = prior.wall_variance(height) if noise.ndim == 1 else 0.0
        # A random symmetric matrix's eigenvalues grow with its size, and a top's must not.
        quadratic = prior.quadratic[0] - math.log(max(self._d / 3, 1)) / 2, prior.quadratic[1]
        terms = [prior.smooth, quadratic, prior.rough, prior.additive, prior.edge, prior.skew]
        rows = [(0, 1)] * self._d + [prior.lengthscale] * self._d + terms
        self._mean, self._sd = np.array([*rows, prior.noise, prior.inflation, prior.knee]).T
        self._loadings, at = np.diag(self._sd), 2 * self._d
        self._loadings[at + 2 : at + 4, at] = prior.tie * self._sd[at]
        self._mean[at + 2 : at + 4] += prior.tie * self._mean[at]

    def best(self, start: ndarray | None = None, iterations: int = 25) -> ndarray:
        """The score at the mode."""
        highest = np.r_[np.full(len(self._sd) - 1, 5), 9]
        low, high = np.full(len(self._sd), -4.0), ((highest - self._mean) / self._sd).clip(max=4)
        low[-2] = 0.0
        return scipy.optimize.minimize(
            self,
            np.zeros_like(low) if start is None else start,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(low, high),
            options={"maxiter": iterations, "ftol": 1e-3},
        ).x

    def unpack(self, score: ndarray) -> tuple[Kernel, Errors]:
        d, prior = self._d, self._prior
        bend = prior.bend * np.sinh(score[:d])  # Most axes need little, and some a great deal.
        bend[np.abs(bend) < 1e-6] = 1e-6
        # On a thin ridge a little bend moves the crest by its own width, and is no longer small.
        bend_sd = np.minimum(prior.bend * np.cosh(score[:d]), 0.4 / norm2(self._to_local) ** 0.5)
        values = np.exp(self._mean + self._loadings @ score)[d:]
        sds, errors = values[d:-3].tolist(), Errors(*values[-3:].tolist())
        return Kernel(
            self._region,
            self._basis,
            prior.concavity,
            prior.remote,
            bend,
            bend_sd,
            values[:d],
            *sds,
        ), errors

    def __call__(self, score: ndarray) -> tuple[float, ndarray]:
        k, errors = self.unpack(score)
        height, raw = self._height, self._noise.ndim == 1
        if raw:
            warped, steep = errors.warp(height), errors.steepness(height)
            noise = np.square(errors.stderr(self._noise) / steep)
        else:
            warped, steep, noise = height, np.ones_like(height), self._noise
        T, slope = bent(self._offset, k.bend)
        Z = T @ self._to_local
        A, G, bowl = Z / k.lengthscale, Z @ Z.T, norm2(Z)
        (S, dS), (R, dR) = smooth(A, A), rough(Z, Z)
        fade = fading(bowl[:, None])
        C = Z * bowl[:, None] * fade
        terms = [S, G * G, R, *self._fixed, C @ C.T]
        variances = np.square([k.smooth, k.quadratic, k.rough, k.additive, k.edge, k.skew])
        K = self._constant + SLOPE**2 * G + BOWL**2 * bowl[:, None] * bowl
        for variance, term in zip(variances, terms, strict=True):
            K += variance * term
        root = inverse_root(K, noise + self._wall)
        white = root @ (warped + k.concavity * bowl)
        value = (white @ white + score @ score) / 2 + np.log(steep / root.diagonal()).sum()

        # The derivative along any change dK of the covariance is sum(W * dK) / 2.
        weights = white @ root
        W = root.T @ root - weights[:, None] * weights
        by_A = variances[0] * _pull(W * dS, A)
        by_Z = by_A / k.lengthscale + variances[2] * _pull(W * dR, Z)
        by_Z += (W * (SLOPE**2 + 2 * variances[1] * G)) @ Z
        by_Z += 2 * (BOWL**2 * W @ bowl + k.concavity * weights)[:, None] * Z
        by_C = variances[5] * W @ C
        by_Z += by_C * bowl[:, None] * fade + 2 * (by_C * Z).sum(1, keepdims=True) * fade**2 * Z
        by_bend = (by_Z @ self._to_local.T * (self._offset * slope - T)).sum(0) / k.bend
        by_errors = np.zeros(3)
        if raw:
            each, unknown = W.diagonal() * noise, np.isnan(self._noise)
            by_knee = weights @ (warped - height / steep) + (each - 1) @ (1 - 1 / steep)
            by_errors = np.array([each @ unknown, each @ ~unknown, by_knee])
        gradient = [
            by_bend * self._prior.bend * np.cosh(score[: self._d]),
            -(by_A * A).sum(0),
            variances * [np.vdot(W, term) for term in terms],
            by_errors,
        ]
        return value, np.concatenate(gradient) @ self._loadings + score


def inverse_root(kernel: ndarray, noise: ndarray) -> ndarray:
    """L⁻¹, where L L' is `kernel` plus `noise`, which is a diagonal or a matrix.

    It takes as little jitter as exact or repeated observations allow.
    """
    for relative in (1e-14, 1e-11, 1e-8):
        covariance = kernel + (np.diag(noise) if noise.ndim == 1 else noise)
        covariance.flat[:: len(kernel) + 1] += _JITTER + relative * kernel.diagonal()
        factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")


def _pull(M: ndarray, A: ndarray) -> ndarray:
    """Row i is the sum over j of M_ij (a_j − a_i)."""
    return M @ A - M.sum(1)[:, None] * A
