"""What the phases, the audit and the survey may ask of a local model."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Proposal
from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.region import TrustRegion


class Hill(NamedTuple):
    """The shape of a top, in the unit cube.

    Attributes:
        region: The coordinates in which it is round.
        metric: Its curvature, `d x d` and positive definite.
        incumbent: The best of the evaluated points.
        top, top_sd: Its height, and the sd of that. Without values they are NaN and infinite.
        noise: The standard error that a usual value has there.
        inflation: The factor that the fit puts on the values' reported errors.
        level, level_sd: With shared seeds, heights are at the level of the first seed. The true
            objective is higher by so much.
        inferred: The noise at the top of values that report none, and how many have measured it.
    """

    region: TrustRegion
    metric: ndarray
    incumbent: ndarray
    top: float
    top_sd: float
    noise: float
    inflation: float = 1.0
    level: float = 0.0
    level_sd: float = 0.0
    inferred: tuple[float, float] | None = None

    @property
    def depth(self) -> float:
        """How far below the top the model still holds."""
        return self.region.depth

    def fall(self, X: ndarray) -> ndarray:
        """How far below the top `... x d` points would lie, if the hill went on as a quadratic."""
        return self.depth * norm2(self.region.to_local(X))


class Progress(NamedTuple):
    """How near the search is to the top.

    Attributes:
        best: The point to recommend.
        regrets: Joint draws of how much higher the true top is than the model's peak.
        climbing: Whether the top is still far.
        located: Whether its height is roughly known.
        settled: Whether the model fits it well enough for a small regret to be believed.
        from_the_flanks: Whether the peak is inferred mainly from gradients that lie away from it.
    """

    best: ndarray
    regrets: ndarray
    climbing: bool
    located: bool
    settled: bool
    from_the_flanks: bool = False


class LocalModel(Protocol):
    """A model of the top of one hill."""

    @property
    def hill(self) -> Hill: ...

    @property
    def progress(self) -> Progress:
        """It takes draws, so it waits until it is asked for. A resumed search repeats each fit."""

    def regret_at(self, x: ndarray) -> float:
        """How far below the top the point `x` is expected to lie."""

    def noise_odds(self) -> float:
        """The log odds, from the fit's own scatter, that the values' errors are understated."""

    def flank(self, rng: np.random.Generator) -> ndarray:
        """A random point that is clearly below the top, and where the model still holds."""

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        """The point that is worth most, to climb or to refine."""
