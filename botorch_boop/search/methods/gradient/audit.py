"""Do the gradients agree with the values?

Between two points the value changes by the mean of their gradients times the step: exactly on a
quadratic, and otherwise but for a share of the gradients' own change. Each point with a value is
paired with the earlier one for which that change is least. Rival accounts of what is left over are
then weighed: a factor on the gradient, a factor on each component, and a bias.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.screening import HONEST
from botorch_boop.search.methods.gradient.bowl import Shape
from botorch_boop.search.methods.gradient.slopes import Slopes

# The log odds at which gradients are dropped, and at which the values' errors count as too small.
_REFUTED, _UNDERSTATED = 7.0, 3.5
_MISFITS = np.array([0.008, 0.035, 0.15])
# Among several hills, a step this long may cross a valley, and then misfits by this share.
_LONG, _ACROSS = 0.25, 0.6
_INFLATIONS = np.array([1, HONEST, 2, 3, 5, 10, 30, 1e2, 1e3, 1e4])
_FACTORS = np.array(
    [1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.33, 0.5, 0.67, 1.5, 2, 3, 5, 10, 30, 1e2, 1e3]
)
# The biases that are looked for, by the regret that they would cause, in tolerances.
_BIASES = (5, 40, 400, 10_000)
_DEGREES = 5
_MOST_PAIRS = 120
# A skewed hill makes all steps in one direction err alike, by about this share of the change.
_SKEW = 0.1


class Verdict(NamedTuple):
    """What the pairs say.

    Attributes:
        fault: What is wrong with the gradients, if that is beyond doubt.
        suspicion: The largest log odds of any fault.
        understatement: The factor by which the values' errors are known to be too small.
        wants_repeats: Whether that is still an open question.
    """

    fault: str | None = None
    suspicion: float = 0.0
    understatement: float = 1.0
    wants_repeats: bool = False


class Audit:
    """The pairs so far."""

    def __init__(self, data: Slopes, tolerance: float) -> None:
        self._data, self._tolerance, self._seen = data, tolerance, 0
        self._pairs: list[tuple[int, int, float, float]] = []

    def verdict(self, shape: Shape) -> Verdict:
        for row in range(self._seen, len(self._data)):
            self._pair(row, shape)
        data, self._seen = self._data, len(self._data)
        if len(self._pairs) < 3:
            return Verdict()
        ends, starts, bend, noise = map(np.array, zip(*self._pairs[-_MOST_PAIRS:], strict=True))
        steps, rise = data.X[ends] - data.X[starts], data.value[ends] - data.value[starts]
        parts = (data.G[ends] + data.G[starts]) * steps / 2
        claimed = np.square(data.stderr[ends]) + np.square(data.stderr[starts])
        reported = claimed + (1e-3 * self._tolerance) ** 2 + np.square(1e-7 * data.value[ends])
        rugged = np.where(np.abs(steps).max(1) > _LONG, _ACROSS, _MISFITS[1])
        shares = np.vstack([np.outer(_MISFITS, np.ones_like(bend)), rugged])
        # Indexed by the misfit's share, the factor on the values' errors, and the pair.
        of_slopes = noise + np.square(shares[:, None] * bend)
        of_values = _INFLATIONS[:, None] ** 2 * reported
        prior = -2.0 * (_INFLATIONS > HONEST)

        misses = rise - parts.sum(1)
        fits = _log_student(misses, of_slopes + of_values)
        honest = _log_sum(fits + prior)
        factors = np.r_[_FACTORS, -1, -_FACTORS[2:-1:3]][:, None, None, None]
        scaled = _log_student(
            rise - factors * parts.sum(1), np.maximum(factors**2, 1) * of_slopes + of_values
        )
        scaled = _log_sum(scaled + prior, axis=(1, 2))
        best = factors[scaled.argmax()].item()
        account = "has the wrong sign" if best < 0 else f"is about {1 / best:.2g} times too large"
        account = f"is about {best:.2g} times too small" if best > 1 else account
        odds = {account: _log_sum(scaled) - math.log(len(scaled)) - honest}

        # The others are linear, and are tried with errors as reported and as the best fit has them.
        levels = sorted({1, int(_log_sum(fits + prior, axis=0).argmax())})
        # Pairs that start at one point share its error, which could pass for a bias.
        shared = (starts == starts[:, None]) * np.square(data.stderr[starts])
        shared = _INFLATIONS[levels, None, None] ** 2 * shared
        variances = (of_slopes + of_values)[:, levels] - shared.diagonal(axis1=1, axis2=2)
        white = steps @ np.linalg.cholesky(shape.metric)
        changes = (data.G[ends] - data.G[starts]) * steps
        along = white / np.sqrt(norm2(white) + 1e-300)[:, None] * np.abs(changes.sum(1))[:, None]
        skew = _SKEW * np.hstack([along, (np.abs(changes) + self._unseen(steps)) * np.sign(steps)])
        bias = 2 * self._tolerance / steps.shape[1] * white @ white.T
        extras = [0 * bias, parts @ parts.T / 2, *(size * bias for size in _BIASES)]
        kernels = skew @ skew.T + shared + np.array(extras)[:, None, None]
        none, some, *biased = _log_sum(
            _evidence(misses, kernels, variances) + prior[levels], (1, 2)
        )
        odds["is biased"] = max(biased) - none - 1
        odds["has the wrong sign or scale in some of its components"] = some - none - 1
        first = next(iter(odds))
        simplest_serves = odds[first] > max(_REFUTED, max(odds.values()) - 3)
        worst = first if simplest_serves else max(odds, key=odds.__getitem__)
        suspicion = float(max(odds.values()))

        by_level = _log_sum(fits, axis=0)
        factor = float(np.exp(np.exp(by_level - _log_sum(by_level)) @ np.log(_INFLATIONS)))
        lead = float(by_level[3:].max() - by_level[:2].max())
        if lead < _UNDERSTATED or suspicion > 2:
            factor = 1.0
        elif factor > 100 or not claimed.any():
            factor = math.inf
        open_ = bool(claimed.any()) and -1.5 < lead < _UNDERSTATED
        return Verdict(worst if suspicion > _REFUTED else None, suspicion, factor, open_)

    def _unseen(self, steps: ndarray) -> ndarray:
        """A change that steps this long, in the unit cube, may hide between level ends."""
        return 100 * self._tolerance * np.square(steps / 0.2)

    def _pair(self, row: int, shape: Shape) -> None:
        data = self._data
        usable = np.flatnonzero((data.sloped & np.isfinite(data.value))[: row + 1])
        if len(usable) < 2 or usable[-1] != row:
            return
        earlier = usable[:-1]
        steps, change = data.X[row] - data.X[earlier], data.G[row] - data.G[earlier]
        # The ends of a long step can have like gradients by chance, so its length counts too.
        length2 = shape.distance2(steps)
        turn2 = (np.linalg.solve(shape.metric, change.T).T * change).sum(1)
        sizes = norm2(data.G[earlier] / shape.diagonal**0.5) + norm2(
            data.G[row] / shape.diagonal**0.5
        )
        bend = np.sqrt(length2 * turn2) + np.sqrt(length2 * sizes) * np.abs(steps).max(1)
        bend += self._unseen(np.abs(steps).max(1))
        best = int((0.05 * bend + data.stderr[earlier]).argmin())
        other = int(earlier[best])
        noise = sum(data.noise_along(end, steps[best] / 2) for end in (row, other))
        self._pairs.append((row, other, float(bend[best]), noise))


def _log_student(misses: ndarray, variance: ndarray) -> ndarray:
    """The log likelihood of the last axis, but for a constant."""
    tails = (_DEGREES + 1) * np.log1p(misses**2 / variance / _DEGREES)
    return -(np.log(variance) + tails).sum(-1) / 2


def _evidence(misses: ndarray, kernel: ndarray, variance: ndarray) -> ndarray:
    """The same, where a normal vector with this covariance explains a part; by Laplace's method."""
    unit, noise = np.eye(len(misses)), variance
    floor = 1e-12 * np.einsum("...ii->...i", kernel)
    for _ in range(2):
        total = kernel + (used := noise + floor)[..., None] * unit
        pull = np.linalg.solve(total, misses[:, None])[..., 0]
        left = used * pull
        noise = (_DEGREES * variance + left**2) / (_DEGREES + 1)
    occam = ((misses - left) * pull).sum(-1) + np.linalg.slogdet(total)[1] - np.log(used).sum(-1)
    return _log_student(left, variance + floor) - occam / 2


def _log_sum(terms: ndarray, axis: int | tuple[int, ...] | None = None) -> ndarray:
    """SciPy's takes a hundred times as long on arrays this small."""
    top = terms.max(axis, keepdims=True)
    return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)
