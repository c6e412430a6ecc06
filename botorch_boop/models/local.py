"""The search's own surrogate: a GP that is shaped around the best points so far."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_boop.region import Region

# Points this many times deeper than the region's edge say nothing about the top.
_DEEPEST = 300
# Of more points than this, the nearest are used.
_MOST_POINTS = 500
# Normal priors (mean, sd) for the logs of the sd of the quadratic term, and of the noise sd
# where the objective reports none.
_SCALE_PRIORS = [(0.0, 1.0), (-4.0, 2.0)]
# Likewise for the log of the knee, the depth beyond which values are compressed.
_KNEE_PRIOR = (2.0, 1.5)
_DOUBT = 0.1
_JITTER = 1e-9


@dataclass(frozen=True)
class Prior:
    """How far the mean falls at the region's edge, and normal priors for the Matérn term's logs."""

    concavity: float = 0.7
    lengthscale: tuple[float, float] = (1.25, 0.7)
    amplitude: tuple[float, float] = (0.5, 1.5)

    def mean(self, Z: Tensor) -> Tensor:
        return -self.concavity * Z.square().sum(-1)


_HILL = Prior()


class LocalGP(Model):
    """A heteroscedastic GP for the top of a log likelihood, fitted on construction.

    In the region's coordinates z, and in units of its depth,

        w(f(z)) ~ GP(w(−0.7 |z|²), 1 + b (z·z′ + (z·z′)²) + a Matérn52(z, z′)).

    A log likelihood is nearly quadratic at its top, so few points pin down the second term, and
    the third learns what is left. The warp w(f) = −c log(1 − f / c) leaves the top alone, and
    flattens walls that are steeper than quadratic; its knee c is fitted with the rest. Moments
    are those of w(f), in the objective's units, except for those of `predict`.

    A search fits one of these a step and queries it a dozen times,
    so it keeps its own Cholesky factor and has an analytic gradient for its fit: at these sizes
    GPyTorch spends nine tenths of its time on dispatch.

    Args:
        X: `n x d` points in the unit cube.
        value: `n` estimates.
        stderr: `n` standard errors. NaNs share one standard error, which is inferred.
        region: Gives the coordinates, and the unit of the values.
    """

    num_outputs = 1
    batch_shape = torch.Size()

    def __init__(
        self, X: Tensor, value: Tensor, stderr: Tensor, region: Region, prior: Prior = _HILL
    ) -> None:
        super().__init__()
        self.region, self._prior = region, prior
        height = (value - region.top) / region.depth
        self.used = height > -_DEEPEST
        distance = region.to_local(X).norm(dim=1).where(self.used, math.inf)
        self.used[distance.argsort(stable=True)[_MOST_POINTS:]] = False
        self._Z = region.to_local(X[self.used])
        height = height[self.used]
        noise = (stderr[self.used] / region.depth).square()
        # Values that disagree at one point show their errors to be larger than was said.
        same = torch.cdist(X[self.used], X[self.used], p=math.inf) < 1e-5
        clash = (same * (height[:, None] - height).square()).amax(1) / 2
        noise = clash.where(clash > 9 * noise, noise)

        fit = _MarginalLikelihood(self._Z, height, noise, prior)
        log_parameters = fit.maximiser()
        self._lengthscale = log_parameters[:-4].exp()
        self._a, self._b, inferred = (2 * log_parameters[-4:-1]).exp().tolist()
        self._knee = log_parameters[-1].exp().item()
        self._residual = _warp(height, self._knee) - _warp(prior.mean(self._Z), self._knee)
        self.inferred_stderr = region.depth * math.sqrt(inferred)
        self._factorise(noise.nan_to_num(inferred) / _steepness(height, self._knee).square())
        self._warped = _warp(height, self._knee)

    def mean(self, X: Tensor) -> Tensor:
        """The posterior mean, `... x q`, at `... x q x d` points."""
        Z = self.region.to_local(X)
        height = _warp(self._prior.mean(Z), self._knee) + self._kernel(Z, self._Z) @ self._weights
        return self.region.top + self.region.depth * height

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The median of f itself at `... x d` points, and how much it stretches the sd there."""
        top, depth = self.region.top, self.region.depth
        warped = (self.mean(X) - top) / depth
        stretch = (-warped / self._knee).clamp(0, 50).exp()
        return top + depth * (warped.clamp_min(0) - self._knee * (stretch - 1)), stretch

    def forecast(self, x: Tensor) -> tuple[float, float]:
        """The median and the sd of f itself at one point."""
        median, stretch = self.predict(x[None])
        return median.item(), (stretch * self.variance(x[None]).sqrt()).item()

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """The posterior covariance, `... x p x q`, of `... x p x d` and `... x q x d` points."""
        ZA = self.region.to_local(A)
        VA = self._whiten(ZA)
        ZB = self.region.to_local(B)
        VB = VA if B is A else self._whiten(ZB)
        return self.region.depth**2 * (self._kernel(ZA, ZB) - VA @ VB.mT)

    def variance(self, X: Tensor) -> Tensor:
        """The posterior variance, `... x q`, at `... x q x d` points."""
        Z = self.region.to_local(X)
        prior = 1 + self._a + self._b * _quadratic(Z.square().sum(-1))
        return self.region.depth**2 * (prior - self._whiten(Z).square().sum(-1)).clamp_min(1e-14)

    def contrast_variance(self, X: Tensor, x: Tensor) -> Tensor:
        """The posterior variance, `q`, of f at each of `q x d` points less f at the point `x`."""
        both = self.variance(X) + self.variance(x[None])
        return (both - 2 * self.covariance(X, x[None])[:, 0]).clamp_min(0)

    def sceptical(self) -> LocalGP:
        """A copy that takes each point to be wrong about the top by a share of its depth.

        With few points a smooth fit through far ones can look certain, and be wrong by a nat.
        """
        model = copy.copy(self)
        model._factorise(self._noise + (_DOUBT * self._warped).square())
        return model

    def believing(self, X: Tensor, stderr: float) -> LocalGP:
        """A copy that has also seen its own mean at `m x d` points. Only its variance differs."""
        model, Z = copy.copy(self), self.region.to_local(X)
        model._residual = torch.cat([self._residual, self._kernel(Z, self._Z) @ self._weights])
        model._Z = torch.cat([self._Z, Z])
        model._factorise(
            torch.cat([self._noise, Z.new_full((len(Z),), (stderr / self.region.depth) ** 2)])
        )
        return model

    def peak(self, rng: np.random.Generator, exact: bool = True) -> Tensor:
        """The maximiser of the posterior mean, within the region's reach; or one near it."""
        if not exact:
            return self.region.search(self.mean, rng)
        seen = self.region.to_unit(self._Z)
        starts = torch.cat([seen[self.mean(seen).argmax()][None], self.region.sample(rng, 256)])
        starts = torch.cat([starts[:1], starts[self.region.allows(starts, 0.5)]])
        return self.region.climb(self.mean, starts[self.mean(starts).argmax()])

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> GPyTorchPosterior:
        """The joint posterior of f at `... x q x d` points, for BoTorch's acquisitions."""
        if X.shape[-2] == 1:  # Many single points are quicker as one matrix.
            flat = X.reshape(-1, X.shape[-1])
            mean = self.mean(flat).view(X.shape[:-1])
            covariance = self.variance(flat).clamp_min(1e-10).view(*X.shape[:-1], 1)
        else:
            mean, covariance = self.mean(X), self.covariance(X, X)
        posterior = GPyTorchPosterior(MultivariateNormal(mean, DenseLinearOperator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def _factorise(self, noise: Tensor) -> None:
        self._noise = noise
        self._cholesky = _cholesky(self._kernel(self._Z, self._Z), noise)
        self._weights = torch.cholesky_solve(self._residual[:, None], self._cholesky)[:, 0]

    def _kernel(self, A: Tensor, B: Tensor) -> Tensor:
        P, Q = A / self._lengthscale, B / self._lengthscale
        distance2 = P.square().sum(-1)[..., None] + Q.square().sum(-1)[..., None, :] - 2 * P @ Q.mT
        return 1 + self._a * _matern(distance2)[0] + self._b * _quadratic(A @ B.mT)

    def _whiten(self, Z: Tensor) -> Tensor:
        cross = self._kernel(Z, self._Z)
        return torch.linalg.solve_triangular(self._cholesky.mT, cross, upper=True, left=False)


class _MarginalLikelihood:
    """The negative log posterior of the logs of the hyperparameters, with its gradient."""

    def __init__(self, Z: Tensor, height: Tensor, noise: Tensor, prior: Prior = _HILL) -> None:
        self.heights = torch.stack([height, prior.mean(Z)])
        self.unknown = noise.isnan().to(noise)
        self.known = noise.nan_to_num(0.0)
        self.differences2 = (Z[:, None] - Z[None]).square()  # n x n x d
        self.quadratic = _quadratic(Z @ Z.T)
        priors = [*[prior.lengthscale] * Z.shape[-1], prior.amplitude, *_SCALE_PRIORS, _KNEE_PRIOR]
        self.mean, self.sd = np.array(priors).T

    def maximiser(self) -> Tensor:
        bounds = scipy.optimize.Bounds(
            self.mean - 4 * self.sd,
            (self.mean + 4 * self.sd).clip(max=[5] * (len(self.sd) - 1) + [9]),
        )
        options = {"maxiter": 25, "ftol": 1e-4}
        found = scipy.optimize.minimize(
            self, self.mean, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return torch.from_numpy(found.x)

    def __call__(self, log_parameters: np.ndarray) -> tuple[float, np.ndarray]:
        precision = torch.from_numpy(np.exp(-2 * log_parameters[:-4]))
        a, b, inferred = np.exp(2 * log_parameters[-4:-1]).tolist()
        knee = math.exp(log_parameters[-1])
        warped, steepness = _warp(self.heights, knee), _steepness(self.heights, knee)
        residual, flatten = warped[0] - warped[1], steepness[0] ** -2
        noise = (self.known + inferred * self.unknown) * flatten
        matern, slope = _matern(self.differences2 @ precision)
        cholesky = _cholesky(1 + a * matern + b * self.quadratic, noise)
        inverse = torch.cholesky_inverse(cholesky)
        weights = inverse @ residual
        value = residual @ weights / 2 + (cholesky.diagonal() * steepness[0]).log().sum()

        # The derivative along any change dK of the covariance is sum(W * dK) / 2.
        W = inverse - torch.outer(weights, weights)
        lengths = a / 2 * precision * ((W * slope).flatten() @ self.differences2.flatten(0, 1))
        moved = warped - self.heights / steepness
        scales = [
            a * (W * matern).sum().item(),
            b * (W * self.quadratic).sum().item(),
            inferred * (W.diagonal() @ (self.unknown * flatten)).item(),
            (
                weights @ (moved[0] - moved[1])
                + (W.diagonal() * noise - 1) @ (1 - 1 / steepness[0])
            ).item(),
        ]
        score = (log_parameters - self.mean) / self.sd
        return value.item() + score @ score / 2, np.r_[lengths.numpy(), scales] + score / self.sd


def _warp(height: Tensor, knee: float) -> Tensor:
    return height.clamp_min(0) - knee * (-height.clamp_max(0) / knee).log1p()


def _steepness(height: Tensor, knee: float) -> Tensor:
    """One over the warp's derivative."""
    return 1 - height.clamp_max(0) / knee


def _quadratic(inner: Tensor) -> Tensor:
    return inner * (1 + inner)


def _matern(distance2: Tensor) -> tuple[Tensor, Tensor]:
    """Matérn 5/2 at squared distances, and −2 times its derivative in them."""
    r = (5 * distance2.clamp_min(1e-30)).sqrt()
    decay = (-r).exp()
    linear = (1 + r) * decay
    return linear + r * r / 3 * decay, 5 / 3 * linear


def _cholesky(kernel: Tensor, noise: Tensor) -> Tensor:
    """Factorise, with as little relative jitter as exact or repeated observations allow."""
    for relative in (1e-14, 1e-11, 1e-8):
        factor, failed = torch.linalg.cholesky_ex(
            kernel + torch.diag(noise + _JITTER + relative * kernel.diagonal())
        )
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the surrogate's covariance is not positive definite")
