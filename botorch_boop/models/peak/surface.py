"""The search's own surrogate: a GP that is shaped around the best points so far."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from numpy import ndarray
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_boop.models.peak.prior import Fit, Prior, cholesky, steepness, warp
from botorch_boop.models.peak.region import Region

# Points this many times deeper than the region's edge say nothing about the top.
_DEEPEST = 300
# Of more points than this, the nearest are used.
_MOST_POINTS = 500


class LocalGP:
    """A heteroscedastic GP for the top of a log likelihood, fitted on construction.

    Moments are those of the warped objective (see `local_prior`), in the objective's units,
    except for those of `predict` and `forecast`.

    Args:
        X: `n x d` points in the unit cube.
        value: `n` estimates.
        stderr: `n` standard errors. NaNs share one standard error, which is inferred.
        region: Gives the coordinates, and the unit of the values.
        prior: What is assumed of the objective there.
    """

    def __init__(
        self,
        X: ndarray,
        value: ndarray,
        stderr: ndarray,
        region: Region,
        prior: Prior,
    ) -> None:
        self.region, self._prior = region, prior
        self.used = value - region.top > -_DEEPEST * region.depth
        distance = np.where(self.used, np.linalg.norm(region.to_local(X), axis=1), math.inf)
        self.used[distance.argsort(kind="stable")[_MOST_POINTS:]] = False
        X, height = X[self.used], (value[self.used] - region.top) / region.depth
        noise = np.square(stderr[self.used] / region.depth)
        # Values that disagree at one point show their errors to be larger than was said.
        same = cdist(X, X, "chebyshev") < 1e-5
        clash = (same * np.square(height[:, None] - height)).max(1) / 2
        noise = np.where(clash > 9 * noise, clash, noise)

        self._Z = region.to_local(X)
        self._fitted = fitted = Fit(self._Z, height, noise, prior).best()
        self.inferred_stderr = region.depth * math.sqrt(fitted.noise)
        self._warped = warp(height, fitted.knee)
        noise = np.where(np.isnan(noise), fitted.noise, noise)
        doubt = prior.doubt * self._warped
        self._factorise(noise / steepness(height, fitted.knee) ** 2 + doubt**2)

    def mean(self, X: ndarray) -> ndarray:
        """The posterior mean, `q`, at `q x d` points."""
        return self.region.top + self.region.depth * self._height(self.region.to_local(X))

    def variance(self, X: ndarray) -> ndarray:
        """The posterior variance, `q`, at `q x d` points."""
        Z = self.region.to_local(X)
        left = self._fitted.variance(Z) - np.square(self._whiten(Z)).sum(0)
        return self.region.depth**2 * np.maximum(left, 1e-14)

    def covariance(self, A: ndarray, B: ndarray) -> ndarray:
        """The posterior covariance, `p x q`, of `p x d` and `q x d` points."""
        A, B = self.region.to_local(A), self.region.to_local(B)
        left = self._fitted.kernel(A, B) - self._whiten(A).T @ self._whiten(B)
        return self.region.depth**2 * left

    def contrast_variance(self, X: ndarray, x: ndarray) -> ndarray:
        """The posterior variance, `q`, of f at each of `q x d` points less f at the point `x`."""
        Z = self.region.to_local(np.vstack([x, X]))
        V, prior = self._whiten(Z), self._fitted.variance(Z)
        before = prior + prior[0] - 2 * self._fitted.kernel(Z[:1], Z)[0]
        return self.region.depth**2 * (before - np.square(V - V[:, :1]).sum(0))[1:].clip(0)

    def predict(self, X: ndarray) -> tuple[ndarray, ndarray]:
        """The median of f itself at `q x d` points, and how much it stretches the sd there."""
        warped, knee = self._height(self.region.to_local(X)), self._fitted.knee
        stretch = np.exp((-warped / knee).clip(0, 50))
        height = warped.clip(0) - knee * (stretch - 1)
        return self.region.top + self.region.depth * height, stretch

    def forecast(self, x: ndarray) -> tuple[float, float]:
        """The median and the sd of f itself at one point."""
        median, stretch = self.predict(x[None])
        return median.item(), (stretch * np.sqrt(self.variance(x[None]))).item()

    def believing(self, X: ndarray, stderr: float) -> LocalGP:
        """A copy that has also seen its own mean at `m x d` points. Only its variance differs."""
        model, Z = copy.copy(self), self.region.to_local(X)
        model._Z, model._warped = np.vstack([self._Z, Z]), np.r_[self._warped, self._height(Z)]
        model._factorise(np.r_[self._noise, np.full(len(Z), (stderr / self.region.depth) ** 2)])
        return model

    def peak(self, rng: np.random.Generator) -> ndarray:
        """The maximiser of the posterior mean, within the region's reach."""
        seen = self.region.to_unit(self._Z[self._height(self._Z).argmax()])
        starts = self.region.sample(rng, 128)
        starts = np.vstack([seen, starts[self.region.allows(starts, 0.5)]])
        return self.region.climb(self.mean, starts[self.mean(starts).argmax()])

    def _factorise(self, noise: ndarray) -> None:
        self._noise = noise
        self._factor = cholesky(self._fitted.kernel(self._Z, self._Z), noise)
        residual = self._warped - self._prior.mean(self._Z)
        self._weights = lapack.dpotrs(self._factor, residual, lower=True)[0]

    def _height(self, Z: ndarray) -> ndarray:
        return self._prior.mean(Z) + self._weights @ self._fitted.kernel(self._Z, Z)

    def _whiten(self, Z: ndarray) -> ndarray:
        return lapack.dtrtrs(self._factor, self._fitted.kernel(Z, self._Z).T, lower=True)[0]


class Marginals(Model):
    """A `LocalGP` as BoTorch's analytic acquisitions need it. It passes no gradients."""

    num_outputs = 1
    batch_shape = torch.Size()

    def __init__(self, gp: LocalGP) -> None:
        super().__init__()
        self._gp = gp

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> GPyTorchPosterior:
        """The posterior at each of `b x 1 x d` points."""
        points = X.squeeze(-2).numpy()
        mean = torch.from_numpy(self._gp.mean(points)[:, None])
        variance = torch.from_numpy(self._gp.variance(points).clip(1e-10)[:, None, None])
        return GPyTorchPosterior(MultivariateNormal(mean, DenseLinearOperator(variance)))
