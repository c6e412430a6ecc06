"""All that the surrogate concludes from the data, in the unit cube."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.models.peak.adaptation import shape_region
from botorch_boop.models.peak.gradients import Gradients
from botorch_boop.models.peak.kernel import Prior
from botorch_boop.models.peak.regret import Rivals
from botorch_boop.models.peak.screening import (
    Repeats,
    default_tolerance,
    recalibrated,
    without_penalties,
)
from botorch_boop.models.peak.training import Data, train

# Climbing gives way to refining when the regret is below this many tolerances, or standard errors.
_TOLERANCES, _STDERRS = 80, 2.5
# The prior's caution makes the regret's draws too large by about this factor, on the hills that
# the defaults were chosen on. It is kept for decisions, and taken out of what is reported.
_OVERSTATED = 1.3


class Outlook:
    """The surrogate for one set of data.

    Attributes:
        reported: The estimates, with penalties as failures.
        data: The same, with the standard errors that the fit believes.
        repeats: What repeated points say of the reported errors.
        inflation: The factor that the fit puts on those. It is infinite if they were useless.
        noise: The standard error that the next estimate is likely to have.
        region, surface: Where the posterior is trusted, and the posterior.
        peak, incumbent: Where its mean is highest: anywhere, and among evaluated points.
        best_f: The incumbent's mean.
        best: The point to recommend: the peak, unless too little is known there.
        rivals, regret: Where the maximum may lie instead, and a cautious figure for its lead.
        climbing: Whether the top is still far.
    """

    def __init__(
        self,
        data: Data,
        tolerance: float | None,
        prior: Prior,
        rng: np.random.Generator,
        gradients: Gradients | None = None,
    ) -> None:
        data = data if gradients is None else gradients.completed(data)
        self.reported, self.prior = without_penalties(data), prior
        self.tolerance = tolerance = tolerance or default_tolerance(self.reported)
        self.repeats = Repeats.among(self.reported)
        data, factor = recalibrated(self.reported, self.repeats)
        region, start = shape_region(data, gradients, tolerance, prior, rng)
        surface, _ = train(data, region, prior, start)
        surface = surface if gradients is None else gradients.condition(surface, data)
        self.region, self.surface = region, surface
        self.inflation = factor * surface.errors.inflation
        self.inferred_stderr = region.depth * surface.errors.noise
        stderr = region.depth * surface.errors.stderr(data.stderr / region.depth)
        self.data = data._replace(stderr=stderr)

        X, _, stderr = self.data.rows(data.telling(region))
        radius = region.radius(X)
        near = radius <= max(1.5, radius.min())
        self.noise = float(np.median(stderr[near][-(2 * X.shape[1] + 8) :]))
        means = surface.mean(X[near])
        self.best_f, self.incumbent = float(means.max()), X[near][means.argmax()]
        self.peak = surface.peak(self.incumbent[None], rng)
        self.rivals = Rivals.of(surface, self.peak, tolerance, rng)
        self.regret = float(self.rivals.regrets.mean())
        self.climbing = self.regret > max(_TOLERANCES * tolerance, _STDERRS * self.noise)

        # Early on the mean may peak where nothing is known; then the incumbent is the safer bet.
        both = np.stack([self.peak, self.incumbent])
        belief = surface.at(both)
        self.peak_mean, self.peak_sd = float(belief.mean[0]), float(belief.variance[0] ** 0.5)
        safer = (belief.mean - belief.variance**0.5).argmax() if self.climbing else 0
        self.best = self._snapped(both[safer])

    def _snapped(self, x: ndarray) -> ndarray:
        """`x` on any bound that is close to it and as good, so that users learn of that bound."""
        bound = x.round()
        close = np.abs(x - bound) < 0.05 * self.region.widths
        if not close.any():
            return x
        moved = np.where(close, bound, x)
        here, there = self.surface.at(x[None]), self.surface.at(moved[None])
        doubt = 2 * self.surface.contrast_variance(there, here).item() ** 0.5
        as_good = (here.mean - there.mean).item() < min(self.tolerance, doubt + self.tolerance / 5)
        return moved if as_good and self.region.overstep(moved[None], 0.5) == 0 else x

    def regret_at(self, x: ndarray) -> float:
        """How far below the top of this hill the point `x` is expected to lie."""
        peak, there = self.surface.unwarp(self.surface.mean(np.stack([self.peak, x])))[0]
        return self.rivals.nearby / _OVERSTATED + max(0.0, float(peak - there))

    def enough(self, sd: float) -> float:
        """A standard error that is small enough at a point where the posterior has this sd.

        More precision than the surrogate's would be wasted until the neighbours catch up, as
        would detail far finer than the remaining regret.
        """
        return max(self.tolerance, 1.5 * sd, self.regret / 2)
