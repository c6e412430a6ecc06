"""The surrogate as a linear regression, for more derivatives than a GP can hold.

A GP costs the cube of the number of observations, and each gradient is d of them. Here the prior
keeps only the terms that have few features, so the cost is linear in that number. Of the cubic and
quartic terms it keeps z |z|² and |z|⁴, which move the mean and thicken the tails. All that is left
out counts as noise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import inner, norm2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.fit import SIZE, Hyperprior, inverse_root
from botorch_boop.models.peak.kernel import Embedding, Kernel
from botorch_boop.models.peak.noise import Likelihood
from botorch_boop.models.peak.observations import Observations
from botorch_boop.models.peak.posterior import Belief, Posterior
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.training import relevant
from botorch_boop.models.peak.tuning import Tuning

# Numerical settings: MacKay's updates, and the gradients whose features are held at once.
_UPDATES, _CHUNK = 3, 20


class _Features(Kernel):
    """A kernel that is the inner product of its features, and nothing else."""

    def blocks(self, X: ndarray) -> tuple[ndarray, list[ndarray]]:
        """z; and the fixed, additive, edge, quadratic, cubic and quartic features."""
        Z, fixed, blocks = self._features(X)
        (i, j), square = np.triu_indices(Z.shape[-1]), norm2(Z)[..., None]
        products = Z[..., i] * Z[..., j] * np.where(i == j, 1, 2**0.5)
        return Z, [fixed, *blocks, products, Z * square, square**2]

    def embed(self, X: ndarray) -> Embedding:
        Z, blocks = self.blocks(X)
        return Embedding(Z, np.concatenate(blocks, -1))


class Regression(Posterior):
    """A posterior over the features' weights. `white` is their mean, and `root' root` their
    covariance."""

    def mean(self, X: ndarray) -> ndarray:
        return self._mean(self.kernel.embed(X))

    def at(self, X: ndarray) -> Belief:
        points = self.kernel.embed(X)
        loadings = inner(points.features, self.root)
        return Belief(self._mean(points), self.region.depth**2 * norm2(loadings), points, loadings)

    def covariance(self, a: Belief, b: Belief) -> ndarray:
        return self.region.depth**2 * inner(a.explained, b.explained)

    def bend_change(self) -> ndarray:
        kernel = self.kernel
        return kernel.bend_mean + kernel.bend_sd * self.white[: len(kernel.bend_sd)]

    def _mean(self, points: Embedding) -> ndarray:
        height = self.kernel.mean(points) + points.features @ self.white
        return self.region.top + self.region.depth * height


def regress(data: Estimates, region: TrustRegion, tuning: Tuning) -> Regression:
    """Fit the weights, with each term's amplitude and the noise by MacKay's (1992) updates."""
    data = data.unshared().rows(relevant(data, region, tuning))
    kernel = _Features(*Kernel.of(region, tuning))
    values = Observations.of(data.without_gradients(), region, tuning)
    points = kernel.embed(data.X)
    F, y = points.features, values.height - kernel.mean(points)
    gram, moment, square, count = _normal_equations(data, kernel)

    sizes = [block.shape[-1] for block in kernel.blocks(data.X[:1])[1]]
    term = np.repeat(np.arange(len(sizes)), sizes)
    usual = np.r_[1.0, Hyperprior(tuning, values).amplitudes(np.zeros(SIZE))[: len(sizes) - 1]]
    amplitudes, inflation2, misfit2 = usual, 1.0, tuning.noise[0] ** 2
    reported = np.nan_to_num(values.noise.stderr) ** 2 + 1e-9
    for _ in range(_UPDATES + 1):
        sd, weighted = amplitudes[term], F.T / (reported + misfit2)
        root = inverse_root(weighted @ F + gram / inflation2, sd**-2.0)
        weights = root @ (weighted @ y + moment / inflation2) @ root
        learnt = np.bincount(term, 1 - norm2(root.T) / sd**2, len(sizes))
        amplitudes = np.sqrt((np.bincount(term, weights**2, len(sizes)) + usual**2) / (learnt + 1))
        amplitudes[0] = 1.0
        left = square - 2 * weights @ moment + weights @ gram @ weights
        inflation2 = max(1.0, left / max(count - learnt.sum(), count / 10, 1))
        misfit2 = max(0.0, float(np.mean(np.square(y - F @ weights) - reported)))
    likelihood = Likelihood(misfit2**0.5, 1.0, inflation2**0.5, 0.0)
    return Regression(kernel, likelihood, points, root, weights)


def _normal_equations(data: Estimates, kernel: Kernel) -> tuple[ndarray, ndarray, float, int]:
    """F'F, F'y and y'y of the whitened derivatives, and their number."""
    rows, size = np.flatnonzero(data.has_gradient), kernel.embed(data.X[:1]).features.shape[1]
    tuning = replace(kernel.tuning, most_derivatives=_CHUNK * data.X.shape[1])
    gram, moment, square = np.zeros((size, size)), np.zeros(size), 0.0
    for start in range(0, len(rows), _CHUNK):
        seen = Observations.of(data.rows(rows[start : start + _CHUNK]), kernel.region, tuning)
        points, n = kernel.embed(seen.points), len(seen.height)
        sd = np.sqrt(seen.targets(Likelihood(0.0, 1.0, 1.0, 0.0)).noise[n:])
        F = seen.observe(points.features)[n:] / sd[:, None]
        y = (seen.slope - seen.observe(kernel.mean(points))[n:]) / sd
        gram += F.T @ F
        moment, square = moment + y @ F, square + y @ y
    return gram, moment, square, len(rows) * data.X.shape[1]
