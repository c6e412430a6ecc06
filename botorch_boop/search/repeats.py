"""A test of whether the reported standard errors are honest.

It compares repeated estimates at one point, so it assumes nothing about the objective's shape.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import distance2
from botorch_boop.models.estimates import OWN, Estimates
from botorch_boop.models.scales import BEYOND_DOUBT, JITTER, REPEATS
from botorch_boop.search import tuning

# Even an exact objective may differ by this share of its value from one call to the next.
_ROUNDING = 1e-7


class Repeats(NamedTuple):
    """How estimates of `k` numbers at one and the same point disagree.

    Attributes:
        rows: The `m` estimates that repeat an earlier point.
        differences: `m x k`. Each one less the one before it at that point.
        surprises: `m x k`. The squares of its distance from the mean of the earlier ones,
            whitened by the reported errors. If those are honest, these are independent χ²(1).
    """

    rows: ndarray
    differences: ndarray
    surprises: ndarray

    @classmethod
    def of_values(cls, data: Estimates) -> Repeats:
        usable = data.has_value & ~np.isnan(data.stderr) & _on_a_new_seed(data)
        values = np.where(usable, data.value, np.nan)[:, None]
        return cls._among(data.places(), values, lambda row: np.diag([data.stderr[row] ** 2]))

    @classmethod
    def of_gradients(cls, data: Estimates) -> Repeats:
        gradients = np.where(_on_a_new_seed(data)[:, None], data.gradient, np.nan)
        return cls._among(data.places(), gradients, data.covariance)

    @classmethod
    def _among(
        cls, place: ndarray, observed: ndarray, covariance: Callable[[int], ndarray]
    ) -> Repeats:
        rows, differences, surprises, k = [], [], [], observed.shape[1]
        beliefs: dict[int, tuple[ndarray, ndarray, int]] = {}
        for row in np.flatnonzero(~np.isnan(observed[:, 0]) & (np.bincount(place)[place] > 1)):
            mean, spread = observed[row], covariance(int(row))
            spread = spread + np.diag((_ROUNDING * mean) ** 2 + 1e-10 * spread.diagonal() + 1e-60)
            if place[row] in beliefs:
                earlier, doubt, last = beliefs[place[row]]
                scale = (doubt + spread).diagonal() ** -0.5
                values, vectors = np.linalg.eigh((doubt + spread) * scale * scale[:, None])
                whiten = vectors.T * scale / np.sqrt(values.clip(1e-10))[:, None]
                rows.append(row)
                differences.append(mean - observed[last])
                surprises.append(np.square(whiten @ (mean - earlier)))
                gain = doubt @ whiten.T @ whiten
                mean, spread = earlier + gain @ (mean - earlier), gain @ spread
            beliefs[place[row]] = mean, spread, int(row)
        shaped = (np.reshape(each, (-1, k)) for each in (differences, surprises))
        return cls(np.array(rows, dtype=int), *shaped)

    @property
    def differ(self) -> ndarray:
        """`m`. If an estimate repeats exactly, the objective is exact or ignores its seed."""
        return self.surprises.max(axis=1, initial=0.0) > JITTER

    @property
    def log_odds(self) -> float:
        """The log likelihood ratio of understated errors to honest ones."""
        tilt = (tuning.HONEST**-2 - tuning.UNDERSTATED**-2) / 2
        each = tilt * self.surprises - math.log(tuning.UNDERSTATED / tuning.HONEST)
        # No single outlier convicts: it takes doubts that were there already.
        return float(each.clip(max=tuning.CONVICTED - tuning.DOUBTED).sum())

    @property
    def factor(self) -> float:
        """By how much the errors are known to be too small: 1, more, or infinitely."""
        if self.log_odds <= tuning.CONVICTED:
            return 1.0
        # A lone outlier counts as no further out than beyond doubt of the second largest.
        most = BEYOND_DOUBT**2 * np.sort(self.surprises, axis=None)[-2]
        factor = math.sqrt(self.surprises.clip(max=most).mean())
        return math.inf if factor > tuning.USELESS else factor


class Calibration(NamedTuple):
    """Estimates whose errors have been corrected by what their repeats show."""

    data: Estimates
    values: Repeats
    gradients: Repeats
    factor: float
    """What the values' errors were multiplied by. If it is infinite they were made unknown."""
    inferred: bool = False
    """Whether gradients reported no error, so that it is inferred from repeats."""

    @classmethod
    def of(cls, data: Estimates) -> Calibration:
        data = _with_rare_events(data) if data.shared.any() else data
        inferred = data.has_gradient & np.isnan(data.gradient_stderr[:, 0])
        data = _with_gradient_errors(data, inferred) if inferred.any() else data
        values, gradients = Repeats.of_values(data), Repeats.of_gradients(data)
        factor, stderr = values.factor, data.stderr.copy()
        if math.isinf(factor):
            stderr[data.has_value] = np.nan
        elif factor > 1:
            # A fit can only raise the factor, so it starts from the low end of what is plausible.
            factor = max(1.0, factor * math.exp(-((2 * len(values.rows)) ** -0.5)))
            stderr *= factor
        else:  # A lone clash says nothing of other points, but its own values cannot both be right.
            for row in values.rows[values.surprises[:, 0] > BEYOND_DOUBT**2]:
                same = (data.places() == data.places()[row]) & data.has_value
                stderr[same] = np.maximum(stderr[same], data.value[same].std(ddof=1))
        data = data._replace(stderr=stderr)
        if math.isinf(gradients.factor):
            measured = np.sqrt(np.square(gradients.differences).mean(0) / 2)
            data = data._replace(gradient_stderr=np.hypot(data.gradient_stderr, measured))
        else:
            data = data._replace(gradient_stderr=gradients.factor * data.gradient_stderr)
        data = data.unshared() if data.has_gradient.any() else data
        return cls(data, values, gradients, factor, bool(inferred.any()))


def _on_a_new_seed(data: Estimates) -> ndarray:
    """Which estimates can test the errors: of each seed, only one that repeats another's point."""
    usable, shared, places = np.ones(len(data.X), dtype=bool), data.shared, data.places()
    seeds_at: dict[int, set[int]] = {}
    used: set[int] = set()
    for row in np.flatnonzero(shared & (np.bincount(places)[places] > 1)).tolist():
        seed, here = data.seed[row], seeds_at.setdefault(places[row], set())
        usable[row] = not here or not (seed in here or seed in used)
        used |= {seed} if here else set()
        here.add(seed)
    return usable


def _with_rare_events(data: Estimates) -> Estimates:
    """A few runs that all agree claim an error of 0, though others at that point may have varied.

    Runs that short may miss what is rare, and so say nothing of how seeds differ. Each such claim
    then gets the error of the nearest runs that did vary.
    """
    counted, places = data.has_value & np.isfinite(data.draws), data.places()
    exact, varied = counted & (data.stderr == 0), counted & (data.stderr > 0)
    longest = np.zeros(len(places))
    np.maximum.at(longest, places[varied], data.draws[varied])
    # A longer run may be exact indeed, as one that has had every fold is.
    if not (refuted := exact & (data.draws <= longest[places])).any():
        return data
    short = data.draws <= data.draws[refuted].max()
    one_draw = (data.stderr**2 * data.draws)[varied][distance2(data.X, data.X[varied]).argmin(1)]
    stderr = np.where(exact & short, np.sqrt(one_draw / data.draws), data.stderr)
    stderr *= np.where(short, data.partners**0.5, 1.0)
    return data._replace(stderr=stderr, seed=np.where(short, OWN, data.seed))


def _with_gradient_errors(data: Estimates, unknown: ndarray) -> Estimates:
    """Give the `unknown` gradients the scatter of the latest repeats, which is taken generously.

    One that was read further has a smaller error, in proportion to its value's.
    """
    exact = data._replace(gradient_stderr=np.nan_to_num(data.gradient_stderr))
    repeats, count = Repeats.of_gradients(exact), REPEATS // 2
    if len(repeats.rows) < count:
        error = tuning.UNMEASURED * np.abs(data.gradient)
    else:
        error = np.sqrt(np.square(repeats.differences[-count:]).mean(0) / 2) * (1 + count**-0.5)
        usual = np.median(data.stderr[repeats.rows[-count:]])
        if 0 < usual < math.inf:
            error = error * np.nan_to_num(data.stderr / usual, nan=1, posinf=1)[:, None]
    return data._replace(gradient_stderr=np.where(unknown[:, None], error, data.gradient_stderr))
