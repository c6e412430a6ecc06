"""What a posterior asks of the surface: that it be right wherever the mass lies."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.stats import chi2

from botorch_boop.inference import tuning
from botorch_boop.inference.design import Contrasts, OptimalDesign, Pace
from botorch_boop.inference.evidence import Assessment
from botorch_boop.inference.importance import Allows, Cloud, Mixture, effective, resample
from botorch_boop.inference.rounds import Fresh
from botorch_boop.inference.surface import Surface
from botorch_boop.search.tuning import count


class MassQuestion:
    """Marginals within this Kolmogorov `distance`, and an evidence with this standard error."""

    # The evidence is the true level, which only independent seeds can tell.
    tests_share = False

    def __init__(self, d: int, distance: float, evidence_stderr: float, allows: Allows) -> None:
        self.distance, self.evidence_stderr, self.allows = distance, evidence_stderr, allows
        self.misplaced = tuning.MISPLACED_SHARE * distance
        self.cover = float(chi2.isf(tuning.UNCOVERED, d)) / 2
        self.misfit = (tuning.MISFIT[0] * d + tuning.MISFIT[1]) * (distance / tuning.DISTANCE) ** 2

    def findings(self, surface: Surface, before: Mass | None, rng: np.random.Generator) -> Mass:
        return Mass(surface, self, None if before is None else before.proposal, rng)


class Mass:
    """The posterior that one surface gives, and how sure it is.

    Attributes:
        misfit: The variance of the surface's error over the mass, by its own account.
        distance: The Kolmogorov distance of a marginal that this leads one to expect.
        misplaced: The share of the mass that is expected to be on the wrong side of an edge.
    """

    def __init__(
        self,
        surface: Surface,
        question: MassQuestion,
        before: Mixture | None,
        rng: np.random.Generator,
    ) -> None:
        self.surface, self.question, self._seed = surface, question, int(rng.integers(2**31))
        self.proposal, self._cloud = Mixture.adapted(surface, question.allows, before, rng)
        cloud, d = self._cloud, len(surface.peak)
        rows = resample(cloud.mixed_weights, tuning.TARGETS, rng)
        self.high = cloud.X[resample(cloud.weights, tuning.TARGETS, np.random.default_rng(0))]
        X, sd = cloud.X[rows], cloud.sd[rows].clip(1e-6, 2 * tuning.TRUSTED_SD)
        # An error of the log density changes the mass by its exponential, and not in proportion.
        logs = (cloud.log_volume + cloud.height)[rows] - np.log(cloud.mixed_weights[rows])
        weights = np.exp(logs - cloud.log_integral) / len(rows)
        weights /= max(weights.sum(), 1e-300)
        gain = np.sinh(sd) / cloud.sd[rows].clip(1e-6)
        centred = np.diag(gain) - weights * gain
        quantiles = np.array([_quantiles(column, weights) for column in X.T])
        below = (X.T[:, None] < quantiles[..., None]).reshape(-1, len(X))
        marginals = (below * weights) @ centred / len(below) ** 0.5
        both = Contrasts(X, np.vstack([marginals, weights[:, None] ** 0.5 * centred]))
        variances = np.split(both.variances(surface), [len(below)])
        self.distance = float(variances[0].sum()) ** 0.5 / tuning.CDF_SHARE
        self.misfit = float(variances[1].sum())
        self._vagueness = max(
            (self.distance / question.distance) ** 2, self.misfit / question.misfit
        )
        self.misplaced = float(cloud.doubts.sum())
        self.shortfall = max(self._vagueness, self.misplaced / question.misplaced)
        aims = np.repeat(
            [tuning.CDF_SHARE * question.distance, question.misfit**0.5], [len(below), len(X)]
        )
        self._errors = both._replace(weights=both.weights / aims[:, None])
        self._tested, self._size = np.zeros(0, dtype=int), d

    @cached_property
    def test_cloud(self) -> Cloud:
        rng = np.random.default_rng(self._seed)
        return self.proposal.cloud(self.surface, tuning.TEST_CLOUD, rng)

    def explore(self, pace: Pace, most: int, rng: np.random.Generator) -> tuple[ndarray, float]:
        pool = self._cloud.X[resample(self._cloud.wide_weights, tuning.TARGETS, rng)]
        design = OptimalDesign(self.surface, self._errors, pool)
        X, stderr = design.round(pace, self._vagueness, tuning.FINEST, most, rng)
        if self.misplaced <= self.question.misplaced:
            return X, stderr
        if self._vagueness <= 1:  # Any value shows that the objective works.
            return self._on_the_edge(rng)[:most], pace.rough
        return np.vstack([self._on_the_edge(rng), X])[:most], stderr

    def _on_the_edge(self, rng: np.random.Generator) -> ndarray:
        """Draws whose side is in doubt; and some far from any point on their side, in case the
        edge bends there."""
        cloud, size = self._cloud, count(tuning.BATCH, self._size)
        reach = self.surface.support.brink(cloud.X)[0]
        surprise = cloud.wide_weights * np.where(cloud.works, reach, 1 - reach) ** tuning.BEND_POWER
        bends = size // tuning.EDGE_POINTS_EACH
        rows = resample(cloud.doubts, size, rng), resample(surprise, bends, rng)
        return cloud.X[np.unique(np.concatenate(rows))]

    def test(self, pace: Pace, most: int, rng: np.random.Generator) -> tuple[ndarray, float]:
        """Half are draws of the posterior, and half of its wider copy."""
        cloud, aim = self.test_cloud, self.question.evidence_stderr
        least, weights = count(tuning.BATCH, self._size), cloud.mixed_weights
        share = 1 / (cloud.weights**2 / weights.clip(1e-300)).sum()
        stderr = max(min(tuning.TEST_STDERR, pace.rough), pace.floor)
        spread = math.expm1(min(stderr**2 + self.misfit, 2.0))
        size = min(max(least, math.ceil(max(spread, stderr**2) / share / aim**2)), most)
        size = min(size, 2 * least) if self.shortfall > tuning.POOR**2 else size  # It will fail.
        order = np.argsort(cloud.log_density)  # So every height is tested.
        self._tested = order[resample(weights[order], size, rng)]
        return cloud.X[self._tested], stderr

    def assessment(self, fresh: Fresh, surface: Surface) -> Assessment:
        cloud, (rows, value, noise) = self.test_cloud, self._found(fresh, surface)
        weights = cloud.weights[rows] / cloud.mixed_weights[rows]
        found = Assessment.of(value - cloud.log_density[rows], noise, weights)
        # The integral's own error, from the importance sample.
        integral = max(0.0, 1 / effective(cloud.weights) - 1 / tuning.TEST_CLOUD) ** 0.5
        return found._replace(stderr=math.hypot(found.stderr, integral))

    def faults(self, fresh: Fresh, surface: Surface) -> list[str]:
        """What the test found wrong. The later `surface` knows the noise."""
        cloud, (rows, value, noise) = self.test_cloud, self._found(fresh, surface)
        found, question, faults = self.assessment(fresh, surface), self.question, []
        if found.misfit - 2 * found.misfit_stderr > tuning.POOR * question.misfit:
            faults.append(f"it is off by {found.misfit**0.5:.2g} nats at a typical draw")
        excess = value - cloud.height[rows] - found.correction
        mass = cloud.weights[rows] / cloud.mixed_weights[rows] * np.exp(excess.clip(max=50))
        high = excess > tuning.SURPRISE * np.hypot(np.hypot(noise, cloud.sd[rows]), found.stderr)
        if mass[high].sum() > question.distance * len(rows):
            faults.append(f"its tails are too light, by up to {excess[high].max():.2g} nats")
        weights = cloud.weights[rows] / cloud.mixed_weights[rows]
        wrong = weights[np.isfinite(value) != cloud.works[rows]].sum() / max(weights.sum(), 1e-300)
        if wrong > question.distance * (1 + surface.support.flaky):
            faults.append(f"it mistakes where the objective fails at {wrong:.0%} of its mass")
        return faults

    def passes(self, fresh: Fresh, surface: Surface) -> bool:
        most = tuning.EVIDENCE_DOUBTFUL * self.question.evidence_stderr
        return not self.faults(fresh, surface) and self.assessment(fresh, surface).stderr < most

    def _found(self, fresh: Fresh, surface: Surface) -> tuple[ndarray, ndarray, ndarray]:
        """The rows of the cloud that were tested, their values, and those values' errors."""
        data = fresh.data
        kept = data.has_value | (data.failed & (not surface.support.flaky))
        return self._tested[fresh.points[kept]], data.value[kept], surface.errors(data)[kept]


def _quantiles(values: ndarray, weights: ndarray) -> ndarray:
    order = values.argsort()
    return np.interp(tuning.QUANTILES, weights[order].cumsum(), values[order])
