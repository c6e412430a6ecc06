"""The fitted surrogate, and what it concludes: the peak, the regret, and the precision needed.

It works in NumPy and in the unit cube. `PeakGP` wraps it as a BoTorch model.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.models.constraints import Constraints
from botorch_boop.models.estimates import Estimates, coefficients, top_depth
from botorch_boop.models.lattice import Lattice
from botorch_boop.models.peak import adaptation
from botorch_boop.models.peak.fit import rescaled
from botorch_boop.models.peak.hindsight import Hindsight
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.regret import RegretSamples
from botorch_boop.models.peak.summit import find_peak
from botorch_boop.models.peak.training import relevant, train
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.models.scales import BEYOND_DOUBT, SIGNIFICANT, STRETCH, SURE, USUAL_REGRET


class Hyperparameters(NamedTuple):
    """All that is fitted: the trust region, and the score of `fit.Hyperprior`."""

    region: TrustRegion
    score: ndarray | None


class Start(NamedTuple):
    """What one fit hands to the next.

    Attributes:
        data, view: See `Hindsight`. The `view` shapes the region.
        least: The least depth of that region.
        region: The one to start from, if there is one.
    """

    data: Estimates
    view: Estimates
    least: float
    region: TrustRegion | None

    def followed(self, tuning: Tuning, zoom: bool) -> TrustRegion | None:
        region = self.region
        return region and adaptation.followed(region, self.view, self.least, tuning, zoom)


class LocalGP:
    """The posterior in one trust region.

    Args:
        data: Estimates that each have a value, or failed.
        start: The region, and the score at which the fit begins.
        refit: Whether to fit the score, or to keep it.

    Attributes:
        hyperparameters, posterior: What the fit found.
        limits: Where the next step may go.
        data: The estimates, less their seeds' offsets and with the errors that the fit believes.
        noise: The standard error that the next estimate is likely to have. On a shared seed it is
            what does not cancel against the top.
        peak, incumbent: Where the posterior mean is highest: anywhere, and among the data.
        top, top_sd: The posterior at the peak.
        best_f: The posterior mean at the incumbent.
    """

    def __init__(
        self,
        data: Estimates,
        tolerance: float,
        tuning: Tuning,
        seed: int,
        start: Hyperparameters,
        refit: bool = True,
    ) -> None:
        self.reported, self.tolerance, self.tuning, self.seed = data, tolerance, tuning, seed
        self.region = region = start.region
        self.posterior, score = train(data, region, tuning, start.score, refit)
        self.hyperparameters = Hyperparameters(region, score)
        self.likelihood = self.posterior.likelihood
        self.data = self.hindsight(data).view
        self.limits = adaptation.limits(region, self.data, tuning)

        radius = np.where(relevant(data, region, tuning), region.radius(data.X), np.inf)
        self._near = near = self.data.rows(radius <= max(tuning.near, radius.min()))
        self.noise = float(np.median(near.stderr[-self.readings :]))
        if (seeding := self.posterior.seeding) is not None and seeding.slopes is not None:
            self.noise = seeding.scale * float(self.likelihood.sharing.within(1 / 2))
        tried = near.X if region.constraints is None else _feasible(near.X, region)
        means = self.posterior.mean(tried)
        self.best_f, self.incumbent = float(means.max()), tried[means.argmax()]
        starts = region.sample(
            np.random.default_rng([seed, 0]), tuning.candidates, self.limits.reach
        )
        self.peak = find_peak(self.posterior, self.limits, np.vstack([self.incumbent, starts]))
        self.top, self.top_sd = self.posterior.forecast(self.peak)

    @classmethod
    def fitted(
        cls,
        data: Estimates,
        tolerance: float,
        tuning: Tuning,
        seed: int,
        before: LocalGP | None = None,
        zoom: bool = False,
        constraints: Constraints | None = None,
        lattice: Lattice | None = None,
    ) -> LocalGP:
        """Fit once, in the region that the model `before` suggests; or afresh, until it settles.

        `zoom` says that the top was near then.
        """
        n, d = data.X.shape
        # Fewer numbers than this show little more than a slope, so no fit can shape a region.
        shaped = n + d * data.has_gradient.sum() > 2 * (d + 2)
        start = Start(data, data, adaptation.least_depth(data, tolerance, tuning), None)
        if before is not None and shaped:
            start = before._handed_on(data, tolerance)
            if (region := start.followed(tuning, zoom)) is not None:
                return cls(start.data, tolerance, tuning, seed, before._carried_to(region))
        region = adaptation.around_best(start.view, start.least, tuning, constraints, lattice)
        model = cls(start.data, tolerance, tuning, seed, Hyperparameters(region, None))
        for _ in range(tuning.rounds if shaped else 0):
            start, old = model._handed_on(data, tolerance), model.reported
            region = start.region or model.next_region
            if np.abs(start.data.offset - old.offset).max() > tuning.trusted_sd * region.depth:
                # The last region was shaped by the seeds' luck.
                region = start.followed(tuning, zoom=True) or region
            elif (
                max(
                    adaptation.change(model.region, region),
                    *np.abs(np.log(start.data.excess / old.excess)),
                )
                < tuning.settled
            ):
                break
            model = cls(start.data, tolerance, tuning, seed, model._carried_to(region))
        return model

    def hindsight(self, data: Estimates) -> Hindsight:
        """What this fit says of the errors of `data`, which begin with its own."""
        return Hindsight.of(data, self.posterior, len(self.reported.X))

    @property
    def is_held(self) -> bool:
        """Whether it has seen the top on one seed only, and so models that seed's surface."""
        return self.posterior.seeding is not None and self.posterior.seeding.slopes is None

    @property
    def misled(self) -> float:
        """The regret that the seeds' errors alone are expected to cause.

        Of one that is held, only the prior can tell.
        """
        if (seeding := self.posterior.seeding) is None:
            return 0.0
        if seeding.slopes is not None:
            return self.region.depth * seeding.slopes.regret
        slope = self.likelihood.sharing.slope * self.posterior.level[1]
        return len(self.peak) * slope**2 / (4 * self.region.depth)

    @property
    def floor(self) -> float:
        """A point that is surely below this has missed the top, and is worth no more effort."""
        level, level_sd = self.posterior.level
        top = min(self.top, self.best_f) + level - SIGNIFICANT * level_sd
        # Noise may grow with the fall, and only that at the top says how deep a flank is of use.
        best = np.where(self.data.has_value, self.data.value, -np.inf).argmax()
        noise = np.nan_to_num(self.reported.stderr[best]) if not level_sd else self.noise
        depth = max(top_depth(self.tolerance, len(self.peak)), BEYOND_DOUBT * noise)
        return float(top - self.tuning.miss * min(depth, self.region.depth))

    @cached_property
    def noise_at_top(self) -> tuple[float, float]:
        """The whole noise of a value that reports none, and how many values have measured it.

        A quadratic uses up some of those near the top. Outliers count, since they will recur.
        """
        near, likelihood = self._near, self.likelihood
        inferred = self.reported.excess[np.isnan(self.reported.stderr) & self.reported.has_value]
        outliers = (
            np.mean(np.where(inferred > 1, SIGNIFICANT * inferred, 1) ** 2) if len(inferred) else 1
        )
        noise = self.region.depth * likelihood.noise_at_top * outliers**0.5
        return noise, max(0, len(near.X) - coefficients(len(self.peak)))

    @cached_property
    def next_region(self) -> TrustRegion:
        trusted = self.top_sd < self.tuning.trusted_sd * self.region.depth
        center = self.peak if trusted else self.incumbent
        return adaptation.reshaped(self.posterior, center, self.tuning)

    @cached_property
    def samples(self) -> RegretSamples:
        """Draws of the regret. A few suffice while it is large, and more are taken later."""
        for draws in self.tuning.draws:
            rng = np.random.default_rng([self.seed, draws])
            samples = RegretSamples.of(
                self.posterior, self.limits, self.peak, self.tolerance, draws, rng
            )
            if np.median(samples.regret) > self.tolerance / 2:
                break
        return samples

    @cached_property
    def climbing(self) -> bool:
        """Whether much is still to be gained over the incumbent."""
        tuning, gain = self.tuning, self.samples.regret.mean() + self.top - self.best_f
        visible = tuning.climbing_stderrs * self.noise
        return bool(gain > max(tuning.climbing_tolerances * self.tolerance, visible))

    @property
    def settled(self) -> bool:
        """Whether a small regret can be believed: the region is neither too narrow nor too deep."""
        tuning, region = self.tuning, self.region
        # On a top that is far from quadratic, the axes trade length for ever. That is no growth.
        stretches = adaptation.stretches(region, self.next_region)
        return bool(
            min(stretches.max(), stretches.sum()) < tuning.settled
            and self.limits.reach >= tuning.reach * tuning.shrink
            and region.depth / STRETCH < self._least_depth
            and self._knows_the_noise
        )

    @property
    def _knows_the_noise(self) -> bool:
        """A fit to few values can pass through them all, and take their noise to be small."""
        if not np.isnan(self.reported.stderr[self.reported.has_value]).any():
            return True
        spare, d = self.noise_at_top[1], len(self.peak)
        spare += d * self._near.has_gradient.sum()
        return self.noise < self.tolerance / 2 or spare >= self.tuning.spare_values

    @cached_property
    def _least_depth(self) -> float:
        return _least_depth(self.reported, self.data, self.tolerance, self.tuning)

    @cached_property
    def best(self) -> ndarray:
        """The point to recommend: the peak, unless too little is known there."""
        both = np.vstack([self.peak, self.region.legal(self.incumbent[None])])
        belief = self.posterior.at(both)
        safer = (belief.mean - belief.variance**0.5).argmax() if self.climbing else 0
        return self._snapped(both[safer])

    def regret_at(self, x: ndarray) -> float:
        """How far below the top of this hill the point `x` is expected to lie."""
        below = max(0.0, self.top - self.posterior.forecast(x)[0])
        return float(self.samples.regret.mean()) + below + self.is_held * self.misled

    def enough(self) -> float:
        """The standard error to which the next estimate is worth reading."""
        known = np.sum(self._near.stderr.clip(1e-3 * self.tolerance) ** -2.0)
        # Detail that is far finer than the tolerance, or than the regret, would be wasted.
        finest = max(self.tolerance, self.samples.regret.mean()) / 2
        return max(finest, math.sqrt(self.readings / known))

    def enough_gradient(self, metric: ndarray) -> float | None:
        """The same for a gradient, as the regret that its error alone would cause under this
        curvature. It is None if the latest estimate had none, or would sooner have had a value
        that is precise enough."""
        if not self.reported.has_gradient[-1]:
            return None
        regrets, d = self._near.gradient_regrets(self._near.has_gradient, metric), len(metric)
        known = np.sum(1 / regrets.clip(1e-6 * self.tolerance)) + 1e-100
        finest = max(self.tolerance, self.samples.regret.mean()) / 2
        goal = max(finest, self.tuning.gradient_readings * (d + 1) / known)
        latest = self.reported.gradient_regrets(np.array([-1]), metric).item()
        return goal if latest / goal <= (self.data.stderr[-1] / self.enough()) ** 2 else None

    @property
    def readings(self) -> int:
        """A new estimate should hold one part in so many of all that is known near the top."""
        return int(self.tuning.readings * (len(self.region.center) + 1))

    def _handed_on(self, data: Estimates, tolerance: float) -> Start:
        (data, view), shift = self.hindsight(data).centred()
        least = _least_depth(data, view, tolerance, self.tuning)
        # The factor that a fit puts on reported errors only excuses its own misfit.
        inferred, seen = np.isnan(data.stderr), np.arange(len(data.X)) < len(self.reported.X)
        stderr = np.where(inferred | data.shared.any(), view.stderr, data.stderr)
        # Of many noisy values one is always lucky. One that this fit has weighed is left alone.
        stderr *= np.where(inferred & seen, BEYOND_DOUBT / SURE, 1.0)
        region = self.next_region._replace(top=self.next_region.top + shift)
        return Start(data, view._replace(stderr=stderr), least, region)

    def _carried_to(self, region: TrustRegion) -> Hyperparameters:
        score = self.hyperparameters.score
        assert score is not None
        return Hyperparameters(region, rescaled(score, region.depth / self.region.depth))

    def _snapped(self, x: ndarray) -> ndarray:
        """`x` on any bound that is close to it and as good, so that users learn of that bound."""
        close = np.abs(x - x.round()) < self.tuning.snap * self.region.widths
        if (lattice := self.region.lattice) is not None:
            close[lattice.axes] = False
        if not close.any():
            return x
        moved, tuning = np.where(close, x.round(), x), self.tuning
        here, there = self.posterior.at(x[None]), self.posterior.at(moved[None])
        doubt = SURE * self.posterior.contrast_variance(there, here).item() ** 0.5
        as_good = (here.mean - there.mean).item() < min(
            USUAL_REGRET * self.tolerance, doubt + 1e-3 * self.tolerance
        )
        as_good &= self.region.constraints is None or self.region.constraints.allow(moved[None])[0]
        return (
            moved if as_good and self.limits.overstep(moved[None], tuning.peak_daring) == 0 else x
        )


def _least_depth(data: Estimates, view: Estimates, tolerance: float, tuning: Tuning) -> float:
    """Only reported errors count, since inferred ones may be mere misfit."""
    stderr = np.where(np.isnan(data.stderr) | ~data.shared.any(), data.stderr, view.stderr)
    return adaptation.least_depth(view._replace(stderr=stderr), tolerance, tuning)


def _feasible(X: ndarray, region: TrustRegion) -> ndarray:
    """A `PeakGP` may learn from points outside its constraints, but none of them can win."""
    assert region.constraints is not None
    allowed = region.constraints.allow(X)
    return X[allowed] if allowed.any() else region.center[None]
