"""Noisy estimates of an objective, in the form that the local models take them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.scales import NATS, SAME_POINT, TRAPEZOID

# For an objective in smaller units, the default tolerance is `RANGE_SHARE` of its range, or
# `_STDERR_SHARE` of its largest standard error.
RANGE_SHARE, _STDERR_SHARE = 1 / 200, 1 / 10
# Rough values on the flanks locate a top best, so its depth is as much as a log likelihood stays
# nearly quadratic: 6 nats, or 120 tolerances. In more than six parameters it is a nat for each.
_TOP_TOLERANCES = 120.0
# A lowest value that is this many times deeper than all others says nothing of that range.
_OUTLYING = 1e3
# In place of a seed: the estimate shares its error with no other.
OWN = -1


class Estimates(NamedTuple):
    """`n` estimates at points of the unit cube. Larger values are better.

    Attributes:
        X: `n x d` points.
        value: `n`. It is −inf where the evaluation failed, and NaN where only a gradient is known.
        stderr: `n`. It is NaN where none was reported, and infinite where the value is NaN.
        gradient, gradient_stderr: `n x d`, with rows of NaN where there is none.
        correlation: `n` objects: the `d x d` correlation of each gradient's errors, or None.
        seed: `n` labels, or `OWN`. Estimates with the same one have correlated errors.
        draws: `n`. In proportion to how many of its seed's draws each took; NaN if not known.
        offset: `n`. How much of each value an earlier fit put down to its seed.
        excess: `n`. The factor on the inferred noise of values that an earlier fit found outlying.
    """

    X: ndarray
    value: ndarray
    stderr: ndarray
    gradient: ndarray
    gradient_stderr: ndarray
    correlation: ndarray
    seed: ndarray
    draws: ndarray
    offset: ndarray
    excess: ndarray

    @classmethod
    def of(
        cls,
        X: ndarray,
        value: ndarray,
        stderr: ndarray,
        gradients: Sequence[tuple[ndarray, ndarray] | None] = (),
    ) -> Estimates:
        """Each of `gradients` is a gradient with its `d` variances or its `d x d` covariance."""
        gradient, error = np.full((2, *X.shape), np.nan)
        correlation = np.full(len(X), None)
        for row, pair in enumerate(gradients):
            if pair is not None:
                gradient[row], spread = pair
                error[row] = (spread if spread.ndim == 1 else spread.diagonal()).clip(0) ** 0.5
                if spread.ndim == 2:
                    scale = np.where(error[row] > 0, error[row], 1.0)
                    correlation[row] = spread / scale / scale[:, None]
                    np.fill_diagonal(correlation[row], 1.0)
        seed, draws, offset, excess = (np.full(len(X), each) for each in (OWN, np.nan, 0.0, 1.0))
        return cls(X, value, stderr, gradient, error, correlation, seed, draws, offset, excess)

    def rows(self, chosen: ndarray | slice) -> Estimates:
        return Estimates(*(column[chosen] for column in self))

    def joined(self, more: Estimates) -> Estimates:
        return Estimates(*map(np.concatenate, zip(self, more, strict=True)))

    def without_gradients(self) -> Estimates:
        gradient, error = np.full((2, *self.X.shape), np.nan)
        none = np.full(len(self.X), None)
        return self._replace(gradient=gradient, gradient_stderr=error, correlation=none)

    def unshared(self) -> Estimates:
        """As if each had its own seed. The `k` that shared one then count as one between them."""
        factor = np.sqrt(self.partners)
        return self._replace(
            stderr=factor * self.stderr,
            gradient_stderr=factor[:, None] * self.gradient_stderr,
            seed=np.full(len(self.X), OWN),
        )

    @property
    def partners(self) -> ndarray:
        """How many estimates have each one's seed, itself among them."""
        _, label, counts = np.unique(self.seed, return_inverse=True, return_counts=True)
        return np.where(self.seed == OWN, 1, counts[label])

    @property
    def shared(self) -> ndarray:
        return self.partners > 1

    @property
    def copies(self) -> ndarray:
        """Which only repeat an earlier estimate, with its point, its seed and its value."""
        keys = np.column_stack([self.places(), self.seed, np.nan_to_num(self.value)])
        first = np.unique(keys, axis=0, return_index=True)[1]
        return (self.seed != OWN) & ~np.isin(np.arange(len(keys)), first)

    @property
    def has_value(self) -> ndarray:
        return np.isfinite(self.value)

    @property
    def has_gradient(self) -> ndarray:
        return ~np.isnan(self.gradient[:, 0])

    @property
    def failed(self) -> ndarray:
        return np.isneginf(self.value)

    @property
    def values_come_late(self) -> bool:
        """Whether streams give gradients before they give values, so that values are dear."""
        return bool((np.isnan(self.value) & self.has_gradient).any())

    def covariance(self, row: int) -> ndarray:
        """The `d x d` covariance of one gradient's errors."""
        error, correlation = self.gradient_stderr[row], self.correlation[row]
        return np.diag(error**2) if correlation is None else correlation * error * error[:, None]

    def covariance_of_sum(self, rows: ndarray, weights: ndarray) -> ndarray:
        """The same for a weighted sum of the gradients of `rows`."""
        alone = np.array([each is None for each in self.correlation[rows]], dtype=bool)
        total = np.diag(weights[alone] ** 2 @ self.gradient_stderr[rows[alone]] ** 2)
        for row, weight in zip(rows[~alone], weights[~alone], strict=True):
            total += weight**2 * self.covariance(row)
        return total

    def gradient_regrets(self, rows: ndarray, metric: ndarray) -> ndarray:
        """The regret that each one's error alone would leave, tr(H⁻¹C) / 2, under a curvature H."""
        chosen, inverse = self.rows(rows), np.linalg.inv(metric)
        return np.array([np.vdot(inverse, chosen.covariance(i)) / 2 for i in range(len(chosen.X))])

    def value_regrets(self, rows: ndarray, fall: float) -> ndarray:
        """The same for values of sd σ that lie Δ down the flanks: about d²σ² / 4Δ."""
        return np.square(self.X.shape[1] * self.stderr[rows]) / (4 * fall)

    def variance_along(self, row: int, step: ndarray) -> float:
        """The variance of one gradient's inner product with `step`."""
        scaled, correlation = self.gradient_stderr[row] * step, self.correlation[row]
        return max(0.0, scaled @ (scaled if correlation is None else correlation @ scaled))

    def trapezoid(self, start: int, end: int) -> tuple[float, float]:
        """The rise from one row to another by their gradients, and its sd."""
        step = self.X[end] - self.X[start]
        noise = (self.variance_along(start, step) + self.variance_along(end, step)) / 4
        return trapezoid(self.gradient[start] @ step, self.gradient[end] @ step, noise)

    def places(self) -> ndarray:
        """A number for each row, which is the same for rows at one point."""
        cells = np.ascontiguousarray((self.X / SAME_POINT).round(), dtype=np.int64)
        # As strings of bytes, rows sort several times as fast.
        return np.unique(cells.view(f"V{8 * cells.shape[1]}").ravel(), return_inverse=True)[1]

    def default_tolerance(self) -> float:
        """0.05, which suits a log likelihood, or less for an objective that varies little."""
        values = self.value[self.has_value]
        if not len(values):
            return NATS
        drops = np.unique(values.max() - values)[1:]
        if len(drops) > 1 and drops[-1] > _OUTLYING * drops[-2]:
            drops = drops[:-1]
        noise = np.nan_to_num(self.stderr[self.has_value]).max()
        by_values = max(RANGE_SHARE * drops.max(initial=0.0), _STDERR_SHARE * noise)
        return float(min(NATS, by_values)) or NATS


def trapezoid(before: Any, after: Any, variance: Any) -> tuple[Any, Any]:
    """The rise over a step and its sd, given the slope times the step at each end.

    `variance` is what the slopes' own errors give the rise.
    """
    return (before + after) / 2, np.sqrt(variance + np.square(TRAPEZOID * (after - before)))


def top_depth(tolerance: float, d: int) -> float:
    """How far below its maximum the top of a hill in `d` parameters reaches."""
    return tolerance * max(_TOP_TOLERANCES, d / NATS)


def coefficients(d: int) -> int:
    """How many a quadratic in `d` variables has."""
    return (d + 1) * (d + 2) // 2
