"""The test of a surrogate posterior: fresh values at its own draws, which also mend its integral.

Let q be the surrogate's density and r the objective less log q. The evidence is the integral of q
times the mean of exp(r) under q, whatever q is. The variance of r, less the noise, is about twice
the Kullback–Leibler divergence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import logsumexp

from botorch_boop.inference.importance import effective

_BOOTSTRAPS = 400


class Assessment(NamedTuple):
    """What `n` fresh values say.

    Attributes:
        correction, stderr: What to add to the log of the surrogate's integral, and its error.
        misfit, misfit_stderr: The variance of the surrogate's error, and the error of that.
    """

    correction: float
    stderr: float
    misfit: float
    misfit_stderr: float

    @classmethod
    def of(cls, residual: ndarray, noise: ndarray, weights: ndarray) -> Assessment:
        """A `residual` is −inf where the objective failed. `weights` make the draws q's."""
        n, sound = len(residual), np.isfinite(residual)
        if sound.sum() < 3:
            return cls(0.0, math.inf, math.inf, 0.0)
        counts = np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), _BOOTSTRAPS)
        every = np.vstack([weights, counts[(counts @ sound) > 0] * weights])
        W = every[:, sound] / every[:, sound].sum(1, keepdims=True)
        r, variance = residual[sound], noise[sound] ** 2
        # exp(r − σ² / 2) is unbiased. By Jensen's inequality the mean of r is a lower bound, which
        # holds even where errors are overstated, or too large for that mean to settle.
        estimates = np.maximum(logsumexp(r - variance / 2, 1, W), W @ r)
        estimates += np.log(every[:, sound].sum(1) / every.sum(1))
        size = effective(weights[sound])
        stderr = max(estimates[1:].std() * (n / (n - 2)) ** 0.5, (W[0] ** 2 @ variance) ** 0.5)
        scatter = W[0] @ np.square(r - W[0] @ r) * size / max(size - 1, 0.5)
        return cls(
            float(estimates[0]),
            float(stderr),
            float(scatter - W[0] @ variance),
            float(W[0] @ variance * math.sqrt(2 / size)),
        )
