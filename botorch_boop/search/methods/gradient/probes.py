"""Points around the top. Close ones measure its curvature, and wide ones' values test it."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from botorch_boop.search.methods.gradient.climb import Climb

# Where values come late in a stream, at most so many probes read on until they have one.
_DEAR_VALUES = 10
# The log odds of a faulty gradient below which few probes will do, and above which many are made.
_CLEARED, _SUSPECT = -2.5, 1.5
# How far along any axis of the unit cube a probe may go.
_LONGEST, _LONGEST_WIDE = 0.15, 0.25


class Probes:
    """Those that have been made, and the next.

    Attributes:
        done: Whether there are enough of both kinds.
        needs_value: Whether the next must be read until it has a value.
    """

    def __init__(self, climb: Climb) -> None:
        self._climb, data, tolerance = climb, climb.data, climb.tolerance
        d, suspicion = data.X.shape[1], climb.verdict.suspicion
        probes, valued = data.purposes() == "probe", np.isfinite(data.value)
        radii2 = climb.bowl.shape.distance2(data.X - climb.peak)
        stderr = float(np.median(data.stderr[valued])) if valued.any() else 0.0
        self._failures = int((data.value[probes] == -math.inf).sum())
        # Squared distances. A close probe's misfit is no more than its noise.
        close = np.clip(climb.bowl.radius2, tolerance / 5, 400 * tolerance * max(1, d / 3))
        wide = max(close, 20 * tolerance + 8 * stderr * min(climb.verdict.understatement, 3))
        close = wide if wide < 3 * close else close
        self._close, self._wide = 0.5**self._failures * close, 0.5**self._failures * wide

        fresh = probes & (np.arange(len(data)) >= climb.arrival)
        self._lacks_close = (fresh & (radii2 < 6 * close)).sum() < min(d + 1, 12)
        far = (radii2 > self._wide / 6) | (np.abs(data.X - climb.peak).max(1) > _LONGEST * 0.8)
        telling = probes & far & (radii2 < 6 * wide)
        wanted = min(d + 1, 24) if suspicion < _CLEARED else min(2 * d + 6, 40)
        wanted = min(wanted, _DEAR_VALUES) if data.is_sparing else wanted
        wanted = 6 * d + 30 if suspicion > _SUSPECT else wanted
        lacks_wide = (telling & valued).sum() < wanted and telling.sum() < 2 * wanted + d
        self.needs_value = lacks_wide and (not self._lacks_close or close == wide)
        hopeless = self._failures > 4 + d or fresh.sum() > 8 * d + 40
        self.done = hopeless or not (self._lacks_close or lacks_wide)

    def propose(
        self, center: ndarray, stakes: ndarray, doubtful: bool, rng: np.random.Generator
    ) -> tuple[ndarray, float]:
        """A point, and its squared distance. `doubtful` says that the curvature is wanted most."""
        bowl = self._climb.bowl
        radius2 = self._close if doubtful or self._lacks_close else self._wide
        radius2 *= rng.uniform(0.5, 1.5)  # At one distance alone, a skew looks like a bias.
        offset = bowl.probe(stakes, rng) * math.sqrt(radius2)
        offset *= min(
            1, (_LONGEST_WIDE if radius2 > 1.5 * self._close else _LONGEST) / np.abs(offset).max()
        )
        radius2 = float(bowl.shape.distance2(offset))
        sides = [(center + side * offset).clip(0, 1) for side in (1, -1)]
        lengths = [bowl.shape.distance2(x - center) for x in sides]
        return sides[int(lengths[1] > 2 * lengths[0])], radius2
