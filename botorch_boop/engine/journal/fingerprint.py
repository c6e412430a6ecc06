"""A journal's label for computed numbers, whose last digits differ between machines."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

# Numbers that agree to this share of their scale are the same.
_SAME = 1e-9
# Of the numbers that might round the other way, so many are tried both ways.
_DOUBTFUL = 14
# NaN has many bit patterns, so it is hashed as this.
_MISSING = 1e38


class Fingerprint(str):
    """A name, and a hash of some arrays in single precision.

    Rounding does not make a hash safe: a number may lie just between two roundings, or be zero but
    for its error. So a journal also keeps the `sums`, which can be compared with a tolerance.
    """

    sums: list[float]
    _values: np.ndarray
    _scales: np.ndarray

    @classmethod
    def of(cls, name: str, *parts: Any, scales: dict[int, Any] | None = None) -> Fingerprint:
        """A column's scale is its largest number, unless `scales` has others for that part."""
        arrays = [np.atleast_1d(np.asarray(part, dtype=float)) for part in parts]
        sizes = [
            np.broadcast_to((scales or {}).get(i, np.nan_to_num(abs(a)).max(0, initial=0)), a.shape)
            for i, a in enumerate(arrays)
        ]
        values, scale = (np.concatenate([a.ravel() for a in each]) for each in (arrays, sizes))
        label = cls(_text(name, np.nan_to_num(values, nan=_MISSING).astype("<f4")))
        label._values, label._scales = values, np.where(scale > 0, scale, 1.0)
        weights = np.sin(np.arange(1, len(values) + 1) ** 2.0)  # Irregular, so no change cancels.
        standard = np.nan_to_num(values / label._scales, nan=2.0)
        label.sums = [
            len(values),
            *(float(np.roll(weights, shift) @ standard) for shift in (0, 1)),
            float(weights @ np.log(label._scales)),
        ]
        return label

    def matches(self, label: str | None, sums: Sequence[float] | None) -> bool:
        """Whether a journal with this label, and any sums, was written for the same numbers."""
        name = self.rpartition(", data ")[0]
        if label is None or label.rpartition(", data ")[0] != name:
            return False
        if sums is not None:
            return np.allclose(sums, self.sums, rtol=0, atol=_SAME * len(self._values) ** 0.5)
        # Journals of versions 1 and 2 have the hash alone.
        values = np.nan_to_num(self._values, nan=_MISSING)
        rounded = values.astype("<f4")
        other = np.nextafter(rounded, np.where(values > rounded, np.inf, -np.inf).astype("<f4"))
        # How far each lies from where it would round the other way, in its column's scale.
        distance = abs(values - (rounded.astype(float) + other) / 2) / self._scales
        distance[(values == rounded) | np.isnan(self._values)] = np.inf
        doubtful = np.argsort(distance)[: min(_DOUBTFUL, int((distance < _SAME).sum()))]
        for choice in itertools.product(*zip(rounded[doubtful], other[doubtful], strict=True)):
            rounded[doubtful] = choice
            if _text(name, rounded) == label:
                return True
        return False


def _text(name: str, values: np.ndarray) -> str:
    return f"{name}, data {hashlib.sha256(values.tobytes()).hexdigest()[:16]}"
