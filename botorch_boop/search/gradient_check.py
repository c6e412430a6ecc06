"""A test of whether the objective's gradients agree with its values.

By the trapezoid rule, the value changes between two points by their mean gradient times the step.
That is exact on a quadratic. Otherwise its error grows with the change in the gradient, so each
point is paired with the earlier one whose gradient is most alike. The test then compares three
explanations of any mismatch: a factor on the whole gradient, one on each component, and a bias.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import distance2, norm2
from botorch_boop.models.estimates import Estimates, top_depth
from botorch_boop.models.scales import LONG_STEP, SIGNIFICANT, TAILS, TRAPEZOID
from botorch_boop.search import tuning

BIASED = "is biased"
# Such gradients are dropped too, but nothing is wrong with them.
DEAR = "takes more time than it saves"
_INFLATIONS = np.array(tuning.INFLATIONS)


class Verdict(NamedTuple):
    """What the pairs say.

    Attributes:
        fault: What is wrong with the gradients, if that is beyond doubt.
        suspicion: The largest log odds of any fault.
        noise_odds: The log odds that the values' errors are understated.
    """

    fault: str | None = None
    suspicion: float = 0.0
    noise_odds: float = 0.0


class Pairs(NamedTuple):
    """`m` pairs of points that each have a value and a gradient.

    Attributes:
        starts, ends: Their rows.
        change: A bound on how much the slope, times the step, changes between them.
        on_top: Whether both lie on the top of the hill.
    """

    starts: ndarray
    ends: ndarray
    change: ndarray
    on_top: ndarray

    @classmethod
    def among(cls, data: Estimates, root: ndarray, tolerance: float) -> Pairs:
        """`root` times its transpose is the curvature at the top."""
        rows = np.flatnonzero(data.has_gradient & data.has_value)
        late = np.arange(1, len(rows))[-tuning.MOST_PAIRS :]
        if not len(late):
            return cls(late, late, np.zeros(0), np.zeros(0, dtype=bool))
        X = data.X[rows] - data.X[rows[-1]]
        U, G = X @ root, np.linalg.solve(root, data.gradient[rows].T).T
        longest = np.array([np.abs(X - X[i]).max(1) for i in late])
        length = distance2(U[late], U) ** 0.5
        # The ends of a long step can have like gradients by chance, so its length counts too.
        size = np.sqrt(norm2(G[late])[:, None] + norm2(G))
        change = length * (distance2(G[late], G) ** 0.5 + size * longest)
        change += tuning.HIDDEN_CHANGE * tolerance * longest**2
        doubt = tuning.MISFITS[1] * change + np.nan_to_num(data.stderr[rows])

        # Across a sharp ridge a trapezoid can even have the wrong sign. So a pair must lie on the
        # top, or on one slope.
        value, GU = data.value[rows], G @ U.T
        depth = tuning.TOP_OF_HILL * top_depth(tolerance, data.X.shape[1])
        high = value + SIGNIFICANT * np.nan_to_num(data.stderr[rows]) > value.max() - depth
        rise = GU.diagonal()[late, None] - GU[late] + GU.T[late] - GU.diagonal()
        sound = (high[late, None] & high & (change < 2 * depth)) | (
            change < tuning.ONE_SLOPE * np.abs(rise)
        )
        doubt = np.where(sound & (np.arange(len(rows)) < late[:, None]), doubt, np.inf)
        best, paired = doubt.argmin(1), np.isfinite(doubt.min(1))
        starts, ends = best[paired], late[paired]
        return cls(rows[starts], rows[ends], change[paired, starts], high[starts] & high[ends])


def check_gradients(data: Estimates, metric: ndarray, tolerance: float) -> Verdict:
    """`metric` is the curvature at the top, `d x d` and positive definite."""
    root = np.linalg.cholesky(metric)
    starts, ends, change, on_top = Pairs.among(data, root, tolerance)
    if len(ends) < tuning.FEWEST_PAIRS:
        return Verdict()
    G, stderr = data.gradient, np.nan_to_num(data.stderr, nan=tolerance)
    steps, rise = data.X[ends] - data.X[starts], data.value[ends] - data.value[starts]
    parts = (G[ends] + G[starts]) * steps / 2
    noise = [
        data.variance_along(start, step / 2) + data.variance_along(end, step / 2)
        for start, end, step in zip(starts, ends, steps, strict=True)
    ]
    rounding = (1e-3 * tolerance) ** 2 + np.square(1e-7 * data.value[ends])
    long = np.abs(steps).max(1) > LONG_STEP
    rugged = np.where(long, tuning.ACROSS_A_VALLEY, tuning.MISFITS[1])
    shares = np.vstack([np.outer([*tuning.MISFITS, TRAPEZOID], np.ones_like(change)), rugged])
    # Indexed by the misfit's share, the factor on the values' errors, and the pair.
    of_slopes = noise + np.square(shares[:, None] * change)
    of_values = _INFLATIONS[:, None] ** 2 * (stderr[ends] ** 2 + stderr[starts] ** 2 + rounding)
    # Most errors are honest, so they start out as cleared.
    prior = tuning.CLEARED * (_INFLATIONS > tuning.HONEST)

    misses = rise - parts.sum(1)
    fits = _log_student(misses, of_slopes + of_values)
    by_inflation = _log_sum(fits, axis=0)
    noise_odds = (
        by_inflation[_INFLATIONS >= tuning.UNDERSTATED].max() - by_inflation[prior == 0].max()
    )

    factors = np.array(tuning.SCALES)[:, None, None, None]
    scaled = _log_student(rise - factors * parts.sum(1), factors**2 * of_slopes + of_values)
    scaled = _log_sum(scaled + prior, axis=(1, 2)) - math.log(len(factors)) - _log_sum(fits + prior)
    # A small factor also shrinks the gradients' own noise, for which it must get no credit.
    credit = -len(ends) * np.log(np.abs(factors.ravel()).clip(max=1))
    best = (scaled - credit).argmax()
    plainest = _wrong_scale(factors[best].item())
    odds = {plainest: _log_sum(scaled - credit)}

    # The other accounts are linear. They are tried with the errors as reported and as fitted.
    levels = sorted({1, int((by_inflation + prior).argmax())})
    # Pairs that share a point share its error, which could pass for a bias.
    signs = (ends[:, None] == np.arange(len(G))) * 1.0 - (starts[:, None] == np.arange(len(G)))
    used = signs.any(0)
    shared = signs[:, used] * stderr[used] ** 2 @ signs[:, used].T
    shared = _INFLATIONS[levels, None, None] ** 2 * shared / 2
    variances = (of_slopes + of_values)[:, levels] - shared.diagonal(axis1=1, axis2=2)
    white = steps @ root
    skew = _skew_features(steps, white, (G[ends] - G[starts]) * steps, tolerance)
    bias = 2 * tolerance / steps.shape[1] * white @ white.T
    error = np.hypot(data.gradient_stderr[ends], data.gradient_stderr[starts]) * np.abs(steps) / 2
    parts = np.where(np.abs(parts) > SIGNIFICANT * error, parts, 0.0)  # Likewise.
    parts[~on_top] = 0.0  # Lower down, ripples could pass for a fault in some components.
    extras = [0 * bias, parts @ parts.T / 2, *(size * bias for size in tuning.BIASES)]
    kernels = skew @ skew.T + shared + np.array(extras)[:, None, None]
    none, some, *biased = _log_sum(_evidence(misses, kernels, variances) + prior[levels], (1, 2))
    # A vague fault must be doubted on its own evidence before it counts at all.
    odds[BIASED] = max(biased) - none - tuning.DOUBTED
    odds["has the wrong sign or scale in some of its components"] = some - none - tuning.DOUBTED

    suspicion = float(max(odds.values()))
    # A wrong scale is named in place of a vaguer fault, unless that is clearly likelier.
    plain = scaled[best] > suspicion - tuning.CONVICTED
    worst = plainest if plain else max(odds, key=odds.__getitem__)
    # An account with a number for each component can explain that many pairs, whatever they show.
    needed = tuning.FEWEST_PAIRS + (0 if worst == plainest else steps.shape[1])
    refuted = suspicion > tuning.REFUTED and len(ends) >= min(needed, tuning.MOST_PAIRS // 2)
    return Verdict(worst if refuted else None, suspicion, float(noise_odds))


def _wrong_scale(factor: float) -> str:
    """The fault of a gradient that would be right if it were multiplied by `factor`."""
    if factor < 0:  # A few steps on one slope show only its steepest component.
        return "has the wrong sign, in all or some of its components"
    if factor > 1:
        return f"is about {factor:.2g} times too small"
    return f"is about {1 / factor:.2g} times too large"


def _skew_features(steps: ndarray, white: ndarray, changes: ndarray, tolerance: float) -> ndarray:
    """What a skew would add to each trapezoid's error: along the step, and along each axis."""
    along = white / np.sqrt(norm2(white) + 1e-300)[:, None] * np.abs(changes.sum(1))[:, None]
    by_axis = (np.abs(changes) + tuning.HIDDEN_CHANGE * tolerance * steps**2) * np.sign(steps)
    return tuning.SHARED_MISFIT * np.hstack([along, by_axis])


def _log_student(misses: ndarray, variance: ndarray) -> ndarray:
    """The log likelihood of the last axis, but for a constant."""
    tails = (TAILS + 1) * np.log1p(misses**2 / variance / TAILS)
    return -(np.log(variance) + tails).sum(-1) / 2


def _evidence(misses: ndarray, kernel: ndarray, variance: ndarray) -> ndarray:
    """The same, where a normal vector with this covariance explains a part; by Laplace's method."""
    unit, noise = np.eye(len(misses)), variance
    floor = 1e-12 * np.einsum("...ii->...i", kernel)
    for _ in range(2):
        total = kernel + (used := noise + floor)[..., None] * unit
        pull = np.linalg.solve(total, misses[:, None])[..., 0]
        left = used * pull
        noise = (TAILS * variance + left**2) / (TAILS + 1)
    occam = ((misses - left) * pull).sum(-1) + np.linalg.slogdet(total)[1] - np.log(used).sum(-1)
    return _log_student(left, variance + floor) - occam / 2


def _log_sum(terms: ndarray, axis: int | tuple[int, ...] | None = None) -> ndarray:
    """SciPy's takes a hundred times as long on arrays this small."""
    top = terms.max(axis, keepdims=True)
    return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)
