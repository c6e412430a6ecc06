"""The edge between where an objective works and where it fails, learnt from both kinds of point.

It is the widest margin between them, as in a support vector machine. The kernel makes the edge
straight if it can be, else smoothly curved, and ragged only where the points demand it.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from botorch_boop.inference.tuning import EDGE_KERNEL
from botorch_boop.models.arrays import distance2, norm2

# A fit takes in so many more points at a time, and does that at most so often.
_MORE, _PASSES = 60, 12
# So many of the points nearest to the edge say how well it is known.
_NEAREST = 300


class Edge:
    """Its `n x d` points are in a trust region's own coordinates."""

    def __init__(self, sound: ndarray, failed: ndarray) -> None:
        """Only points on the margin matter, so the worst placed are added until none is left."""
        Z, signs = np.vstack([sound, failed]), np.repeat([1, -1], [len(sound), len(failed)])
        rows = np.array([0, len(Z) - 1])
        for _ in range(_PASSES):
            weights = _widest(Z[rows], signs[rows])
            rows, self._weights = rows[weights != 0], weights[weights != 0]
            self._points = Z[rows]
            margins = signs * self._score(Z)
            worst = np.argsort(margins)[: min(_MORE, int((margins < 0.99).sum()))]
            if not len(np.setdiff1d(worst, rows)):
                break
            rows = np.union1d(rows, worst)
        # As a GP, the score has this variance, and each point tells it to within its own size.
        self._scale = np.abs(self._weights).mean()
        nearest = np.argsort(margins)[:_NEAREST]
        self._near, noise = Z[nearest], np.maximum(margins[nearest], 1) ** 2 / self._scale
        self._root = np.linalg.cholesky(_kernel(self._near, self._near) + np.diag(noise + 1e-9))

    def side(self, Z: ndarray) -> ndarray:
        """How surely each point works, in sds. Below 0 it is likelier to fail."""
        explained = solve_triangular(self._root, _kernel(self._near, Z), lower=True)
        prior = 1 + norm2(Z) + sum(size for size, _ in EDGE_KERNEL)
        return self._score(Z) / np.sqrt(self._scale * (prior - norm2(explained.T)).clip(1e-12))

    def _score(self, Z: ndarray) -> ndarray:
        """At least 1 at the points that worked, and at most −1 at those that failed."""
        return _kernel(Z, self._points) @ self._weights


def _kernel(A: ndarray, B: ndarray) -> ndarray:
    squares = distance2(A, B)
    return 1 + A @ B.T + sum(size * np.exp(-squares / (2 * r**2)) for size, r in EDGE_KERNEL)


def _widest(Z: ndarray, signs: ndarray) -> ndarray:
    """Each point's weight, by Lawson and Hanson's least distance programming."""
    sizes, axes = np.linalg.eigh(_kernel(Z, Z) * signs * signs[:, None])
    matrix = np.vstack([(axes * np.sqrt(sizes.clip(0) + 1e-10)).T, np.ones(len(Z))])
    u, residual = nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * len(Z))
    return signs * u / residual**2
