"""How the errors of the estimates are modelled: reported or inferred, and shared or not."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import Array, library, norm2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.sharing import Blocks, Sharing
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.models.scales import LARGEST_EXPONENT

# Depths. Noise is taken to be level above the first fall, and `noise` is that at the second.
_AT_THE_TOP, _USUAL_FALL = 0.1, 0.4


def _fall(radius2: Array) -> Array:
    return library(radius2).log((_AT_THE_TOP + radius2) / _USUAL_FALL)


class Likelihood(NamedTuple):
    """How estimates relate to the latent function.

    Attributes:
        noise: The sd, in depths, of values that report none, a little below the top. If seeds are
            shared it is their white noise.
        inflation, gradient_inflation: The factors on the standard errors that are reported.
        warp: See `transforms.warped`.
        tilt: How the log of `noise` changes with each of `Noise.features`, if it does.
    """

    noise: float
    inflation: float
    gradient_inflation: float
    warp: float
    sharing: Sharing = Sharing()
    tilt: ndarray | None = None

    def stderr(self, reported: ndarray) -> ndarray:
        """The whole error of usual values that report so much."""
        inferred = self.noise / self.sharing.white
        return np.where(np.isnan(reported), inferred, self.inflation * reported)

    @property
    def noise_at_top(self) -> float:
        """The whole sd there of a value that reports none."""
        by_fall = 0.0 if self.tilt is None else self.tilt[-1] * _fall(np.zeros(1)).item()
        return self.noise / self.sharing.white * math.exp(by_fall)

    def noise_at(self, offsets: Array, Z: Array) -> Array:
        """`noise` at `... x d` points, given their offsets from the region's centre and their z."""
        assert self.tilt is not None
        logs = offsets @ self.tilt[:-1] + self.tilt[-1] * _fall(norm2(Z))
        return self.noise * library(Z).exp(logs.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT))


class Noise(NamedTuple):
    """What is known of `n` values' errors before a fit, in depths.

    Attributes:
        stderr: `n`, with NaN where none was reported.
        features: `n x (d + 1)`. Those that inferred noise may vary with: the place and the fall.
        excess: `n`. See `Estimates`.
        blocks: Which share their seeds, if any do.
    """

    stderr: ndarray
    features: ndarray
    excess: ndarray
    blocks: Blocks | None

    @classmethod
    def of(cls, data: Estimates, region: TrustRegion, tuning: Tuning) -> Noise:
        Z, stderr = region.to_local(data.X), data.stderr / region.depth
        blocks = Blocks.of(data._replace(stderr=stderr), Z, tuning.near)
        features = np.column_stack([data.X - region.center, _fall(norm2(Z))])
        stderr = stderr if blocks is None else np.maximum(stderr, np.nan_to_num(blocks.scale))
        return cls(stderr, features, data.excess, blocks)

    def some(self, rows: ndarray) -> Noise:
        """That of these values alone, as if they shared no seed."""
        return Noise(self.stderr[rows], self.features[rows], self.excess[rows], None)

    def whole(self, likelihood: Likelihood) -> ndarray:
        """The sd of each value's error, shared or not."""
        sd = likelihood.stderr(self.stderr)
        if likelihood.tilt is None:
            return sd
        logs = (self.features @ likelihood.tilt).clip(-LARGEST_EXPONENT, LARGEST_EXPONENT)
        return np.where(np.isnan(self.stderr), sd * self.excess * np.exp(logs), sd)

    def white(self, likelihood: Likelihood) -> ndarray:
        """The sd of the part that it shares with no other."""
        if self.blocks is None:
            return self.whole(likelihood)
        return np.where(self.blocks.shared, likelihood.sharing.white, 1.0) * self.whole(likelihood)

    def scale(self, likelihood: Likelihood) -> ndarray:
        """The scale of the part that it shares; see `sharing.py`."""
        assert self.blocks is not None
        return likelihood.stderr(self.blocks.scale)
