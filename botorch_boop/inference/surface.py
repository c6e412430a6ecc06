"""A surrogate for all of the high ground, and not only for the top.

One trust region holds only where the objective is roughly quadratic. So the search's GP is fitted
in several: the first about the peak, and another wherever a high point lies outside them all. These
*patches* follow a long ridge, a shelf or a heavy tail, and take in a second mode. If there are
several, one more fit spans them all, and has the say wherever it is surer than they are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.special import softmax

from botorch_boop.inference import tuning
from botorch_boop.inference.support import Support
from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import NATS, Estimates, top_depth
from botorch_boop.models.peak import adaptation
from botorch_boop.models.peak.inputs import completed
from botorch_boop.models.peak.posterior import Belief, Posterior
from botorch_boop.models.peak.region import Limits, TrustRegion
from botorch_boop.models.peak.regression import Regression, regress
from botorch_boop.models.peak.regret import find_peak
from botorch_boop.models.peak.training import relevant, train
from botorch_boop.search.tuning import MOST_FOR_GP_GRADIENTS, SUSPICIOUS

# Points are predicted in chunks of this many, which bounds the memory.
_CHUNK = 1000
# A value that only gradients imply gets this many depths as its error, so it counts for nothing.
_UNKNOWN = 10.0


class Patch(NamedTuple):
    """One fit.

    Attributes:
        score: Its hyperparameters, from which the next fit starts.
        shape: The region in which its mean is round, which the next fit takes.
        rows: How many estimates it saw.
        peak: Where it is highest, if it is the first; or else its centre.
    """

    posterior: Posterior
    score: ndarray | None
    shape: TrustRegion
    rows: int
    peak: ndarray

    def denoised(self, data: Estimates) -> ndarray:
        """Its mean at some estimates, kept to what their noise allows."""
        posterior, depth = self.posterior, self.shape.depth
        room = tuning.DENOISED * depth * posterior.likelihood.stderr(data.stderr / depth)
        return posterior.unwarp(posterior.mean(data.X))[0].clip(
            data.value - room, data.value + room
        )


class Surface:
    """The patches, blended. All points are `n x d` in the unit cube.

    Attributes:
        data: The estimates that have a height, with repeats merged.
        support: Where the objective works.
        noise: The standard error of a value that reports none.
        peak, top: Where the first patch is highest, and the surface's height there.
        overall: The fit that spans all patches, if there are several.
        uncovered: Whether high points are left that no patch covers.
    """

    def __init__(
        self,
        patches: list[Patch],
        data: Estimates,
        support: Support,
        noise: float | None,
        uncovered: bool,
        overall: Patch | None,
    ) -> None:
        self.patches, self.support, self.uncovered = patches, support, uncovered
        self.overall = overall
        self._experts = [patch.posterior for patch in (*patches, overall) if patch is not None]
        self.data, first = data, patches[0].posterior
        self.noise = first.region.depth * first.likelihood.noise if noise is None else noise
        self._ceiling = data.value.max() + tuning.HEADROOM
        self.peak = patches[0].peak
        self.top = float(self.mean(self.peak[None])[0])

    @classmethod
    def fitted(
        cls,
        data: Estimates,
        start: TrustRegion | Surface,
        cover: float,
        tolerance: float = NATS,
        reshape: bool = True,
    ) -> Surface:
        """Fit in a first region, or in those of an earlier surface, down to `cover` nats.

        Without `reshape`, the patches stay as they are.
        """
        fitter = _Fitter(data, tolerance)
        if isinstance(start, Surface):
            patches = fitter.renewed(start.patches, reshape)
        else:
            patches = [fitter.new(start, [], first=True)]
        while (x := fitter.uncovered(patches, cover) if reshape else None) is not None:
            if len(patches) >= tuning.MOST_PATCHES:
                break
            nearest = min(patches, key=lambda patch: patch.shape.radius(x))
            height = fitter.data.value[norm2(fitter.data.X - x).argmin()]
            patches.append(fitter.new(nearest.shape.moved(x, height), patches))
        highest = max(patches, key=lambda patch: patch.shape.top)
        if highest.shape.top > patches[0].shape.top + tuning.RECENTRE:
            others = [patch for patch in patches if patch is not highest]
            patches = [fitter.new(highest.shape, others, first=True), *others]
        overall = None
        if len(patches) > 1 or patches[0].posterior.likelihood.inflation > SUSPICIOUS:
            overall = fitter.overall(cover, start.overall if isinstance(start, Surface) else None)
        support = Support.of(data, patches[0].shape)
        uncovered = x is not None if reshape else isinstance(start, Surface) and start.uncovered
        return cls(patches, fitter.data, support, fitter.noise, uncovered, overall)

    @cached_property
    def heights(self) -> ndarray:
        """The surface at its own data."""
        return self.cautious(self.data.X)

    def errors(self, data: Estimates) -> ndarray:
        """Their standard errors. A fit inflates those to excuse its misfit, which is left out."""
        return np.where(np.isnan(data.stderr), self.noise, data.stderr)

    def allows(self, X: ndarray) -> ndarray:
        """Which points are within the cube and the constraints."""
        inside, constraints = (
            (np.abs(X - 0.5) < 0.5 + 1e-12).all(1),
            self.patches[0].shape.constraints,
        )
        if constraints is not None:
            inside[inside] = constraints.allow(X[inside])
        return inside

    def radius(self, X: ndarray) -> ndarray:
        """The distance to the nearest patch."""
        return np.min([patch.posterior.region.radius(X) for patch in self.patches], 0)

    def shares(self, X: ndarray) -> ndarray:
        """Each patch's say at each point, `patches x n`, as in a mixture of normals."""
        if len(self.patches) == 1:
            return np.ones((1, len(X)))
        claims = [_claim(patch.posterior.region, X) for patch in self.patches]
        shares = (softmax(claims, 0) - tuning.LEAST_SAY).clip(0)
        return shares / shares.sum(0)

    def shape_at(self, x: ndarray) -> TrustRegion:
        """The region of the patch that has most say at one point."""
        return self.patches[self.shares(x[None]).argmax()].shape

    def mean(self, X: ndarray) -> ndarray:
        """The objective's median. Beyond the patches' reach it falls steeply."""
        return _in_chunks(self._at if len(self._experts) > 1 else self._mean, X)[0]

    def cautious(self, X: ndarray) -> ndarray:
        """The same, but lower where it is a guess. A polynomial can rise where it has no data."""
        if isinstance(self.patches[0].posterior, Regression):  # Its variances are dear.
            return self.mean(X)
        mean, sd = self.at(X)
        return mean - 2 * (sd - self._sure).clip(0)

    def at(self, X: ndarray) -> tuple[ndarray, ...]:
        """The same, and its sd."""
        return _in_chunks(self._at, X)

    def covariance(self, A: ndarray, B: ndarray) -> ndarray:
        """Patches err independently, and each variance counts by the patch's say."""
        total = np.zeros((len(A), len(B)))
        first = list(self._beliefs(A))
        pairs = zip(self._experts, first, first if B is A else self._beliefs(B), strict=True)
        for expert, (rows, a, _, left), (columns, b, _, right) in pairs:
            total[np.ix_(rows, columns)] += expert.covariance(a, b) * left[:, None] * right
        return total

    @cached_property
    def _sure(self) -> float:
        return max(tuning.SURE_SD, 3 * self.at(self.peak[None])[1].item())

    def _mean(self, X: ndarray) -> tuple[ndarray]:
        posterior = self.patches[0].posterior
        return (posterior.unwarp(posterior.mean(X))[0].clip(max=self._ceiling) - self._beyond(X),)

    def _at(self, X: ndarray) -> tuple[ndarray, ndarray]:
        total, variance = -self._beyond(X), np.zeros(len(X))
        for rows, belief, part, scale in self._beliefs(X):
            total[rows] += part
            variance[rows] += scale**2 * belief.variance
        return total, variance**0.5

    def _beliefs(self, X: ndarray) -> Iterator[tuple[ndarray, Belief, ndarray, ndarray]]:
        """For each patch: its rows, its belief, its part of the mean, and the factor on its sd."""
        shares, found = self.shares(X), []
        if self.overall is not None:
            shares = np.vstack([shares, np.ones(len(X))])
        for posterior, share in zip(self._experts, shares, strict=True):
            belief = posterior.at(X[rows := np.flatnonzero(share)])
            median, stretch = posterior.unwarp(belief.mean)
            share[rows] /= stretch**2 * belief.variance  # The surer patch has more say.
            found.append((rows, belief, median, stretch))
        for (rows, belief, median, stretch), share in zip(
            found, shares / shares.sum(0), strict=True
        ):
            yield (
                rows,
                belief,
                share[rows] * median.clip(max=self._ceiling),
                share[rows] ** 0.5 * stretch,
            )

    def _beyond(self, X: ndarray) -> ndarray:
        depth = self.patches[0].shape.depth
        return tuning.STEEP * depth * np.square((self.radius(X) - tuning.REACH).clip(0))


class _Fitter:
    """Fits patches to one set of estimates."""

    def __init__(self, data: Estimates, tolerance: float) -> None:
        d, self._all = data.X.shape[1], data
        best = np.argsort(-np.nan_to_num(data.value, nan=-np.inf))[: 2 * d + 2]
        noise = np.nan_to_num(data.stderr[best[data.has_value[best]]])
        self._depth = max(top_depth(tolerance, d), tuning.GP.depth_in_stderrs * np.median(noise))
        self._tuning = replace(tuning.GP, warp=0.0) if data.values_come_late else tuning.GP
        if data.values_come_late and (data.has_value & data.has_gradient).any():
            data = data.rows(data.has_value | data.has_gradient)
            late = np.where(np.isnan(data.value), _UNKNOWN * self._depth, data.stderr)
            data = completed(data)._replace(stderr=late)
        self.data, self.noise = _merged(data.rows(data.has_value))
        # A wall need only be known to be low. Fitted exactly, it would make the whole fit rough.
        wall = (self.data.value.max() - self.data.value - tuning.WALL_DEPTH * self._depth).clip(0)
        stderr = np.hypot(self.data.stderr, tuning.WALL_NOISE * wall)
        unknown = np.isnan(stderr) & (wall > self._depth)
        self.data = self.data._replace(stderr=np.where(unknown, tuning.WALL_NOISE * wall, stderr))
        self._regress = d > MOST_FOR_GP_GRADIENTS and data.has_gradient.sum() >= 2

    def new(self, region: TrustRegion, others: list[Patch], first: bool = False) -> Patch:
        region = adaptation.at_depth(region, self._depth, self._tuning)
        patch = self._fit(region, None, others, first)
        for _ in range(tuning.SETTLING - 1):  # The first fit had no guide, so one more is due.
            patch = self._fit(patch.shape, patch, others, first)
            if adaptation.change(patch.posterior.region, patch.shape) < self._tuning.settled:
                break
        return patch

    def renewed(self, before: list[Patch], reshape: bool) -> list[Patch]:
        patches: list[Patch] = []
        for k, patch in enumerate(before):
            region = patch.shape if reshape else patch.posterior.region
            region = adaptation.at_depth(region, self._depth, self._tuning)
            others = patches + before[k + 1 :]
            if not patches:
                patches.append(self._fit(region, patch, others, first=True))
            elif min(each.shape.radius(region.center) for each in patches) > tuning.SAME_PATCH:
                stale = len(self._own(patch.posterior.region, others).X) != patch.rows
                region = self._recentred(patch, region, others) if reshape else region
                patches.append(self._fit(region, patch, others) if stale else patch)
        return patches

    def overall(self, cover: float, before: Patch | None) -> Patch | None:
        """A fit to all the high ground, without bends. A polynomial ridge is then exact."""
        data, top, d = self.data, self.data.value.max(), self.data.X.shape[1]
        high = data.X[data.value > top - cover]
        if self._regress or len(high) < 2 * d + 2:
            return None
        spread, directions = np.linalg.eigh(np.atleast_2d(np.cov(high.T)) * (d + 2))
        axes = directions * np.sqrt(spread.clip(1e-12 * spread.max() + 1e-22))
        region = TrustRegion.of(high.mean(0), axes, np.zeros(d), top, self._depth)
        drops = top - data.value[region.radius(data.X) < tuning.NEW_PATCH]
        region = region._replace(depth=max(self._depth, np.quantile(drops, tuning.OVERALL_DEPTH)))
        settings, score = replace(self._tuning, bend=0.0), before and before.score
        guide = before and before.denoised
        posterior, score = train(data, region, settings, score, guide=guide)
        return Patch(posterior, score, region, len(data.X), region.center)

    def uncovered(self, patches: list[Patch], cover: float) -> ndarray | None:
        """The highest point within `cover` of the top that lies outside all patches."""
        data, top = self.data, patches[0].shape.top
        radius = np.min([each.shape.radius(data.X) for each in patches], 0)
        outside = (radius > tuning.NEW_PATCH) & (data.value > top - cover)
        return data.X[np.where(outside, data.value, -np.inf).argmax()] if outside.any() else None

    def _recentred(self, patch: Patch, shape: TrustRegion, others: list[Patch]) -> TrustRegion:
        """A patch climbs, but not onto the ground of another."""
        X, posterior = self.data.X, patch.posterior
        apart = np.min([each.shape.radius(X) for each in others], 0)
        X = X[(shape.radius(X) < 1) & (apart > tuning.NEW_PATCH)]
        heights = posterior.unwarp(posterior.mean(X))[0]
        if heights.max(initial=-np.inf) < shape.top + tuning.RECENTRE:
            return shape
        return shape.moved(X[heights.argmax()], heights.max())

    def _own(self, region: TrustRegion, others: list[Patch]) -> Estimates:
        """The estimates that are near a patch, and not deep in the ground of another."""
        X = self.data.X
        claims = [_claim(each, X) for each in (region, *(patch.shape for patch in others))]
        own = (claims[0] > np.max(claims, 0) - tuning.FOREIGN) | (region.radius(X) < tuning.CORE)
        data = self.data.rows(own if own.any() else ~own)
        return data.rows(relevant(data, region, self._tuning))

    def _fit(
        self, region: TrustRegion, before: Patch | None, others: list[Patch], first: bool = False
    ) -> Patch:
        data, settings, score = self._own(region, others), self._tuning, before and before.score
        if self._regress:
            posterior: Posterior = regress(data, region, settings)
        else:
            posterior, score = train(
                data, region, settings, score, guide=before and before.denoised
            )
        center = peak = region.center
        if first:
            peak = self._peak(posterior)
            rise = np.diff(posterior.mean(np.stack([center, peak])))[0]
            center = peak if rise > tuning.RECENTRE else center
        shape = adaptation.reshaped(posterior, center, settings)
        if posterior.likelihood.inflation > SUSPICIOUS:  # A poor fit is flat, and would grow.
            shrunk = region._replace(axes=tuning.SHRINK * region.axes)
            shape = adaptation.at_depth(shrunk, region.depth, settings).moved(center, shape.top)
        return Patch(posterior, score, shape, len(data.X), peak)

    def _peak(self, posterior: Posterior) -> ndarray:
        """The highest point, unless its lead is in doubt. Along a ridge it would wander."""
        region, settings = posterior.region, self._tuning
        support = Support.of(self._all, region)
        sound, fallen = region.to_local(support.sound), region.to_local(support.walls)
        limits = Limits(region, settings.reach, sound, fallen, settings.daring, settings.brink)
        near = np.vstack([region.center, self.data.X[region.radius(self.data.X) < settings.reach]])
        X = np.vstack([near, find_peak(posterior, limits, near)])
        belief = posterior.at(X)
        doubt = posterior.contrast_variance(belief, posterior.at(X[:1])) ** 0.5
        surest = (belief.mean - doubt).argmax()
        return X[-1] if region.radius(X[-1]) < tuning.NEAR_PEAK else X[surest]


def _claim(region: TrustRegion, X: ndarray) -> ndarray:
    """The log density of a normal that is somewhat wider than the patch's own."""
    fall = region.depth * norm2(region.to_local(X))
    return -fall / tuning.OVERLAP - np.linalg.slogdet(region.axes)[1]


def _merged(data: Estimates) -> tuple[Estimates, float | None]:
    """With all values at one point as their mean; and the noise, if only repeats tell it."""
    sloped, data = data.rows(data.has_gradient), data.rows(~data.has_gradient)
    place, stderr, noise = data.places(), data.stderr, None
    first, counts = np.unique(place, return_index=True, return_counts=True)[1:]
    if np.isnan(stderr).any():
        if len(place) - len(first) < tuning.MEASURING:
            return data.joined(sloped), None
        scatter = norm2(data.value - (np.bincount(place, data.value) / counts)[place])
        noise = float(scatter / (len(place) - len(first))) ** 0.5
        stderr = np.where(np.isnan(stderr), noise, stderr)
    precision = stderr.clip(1e-9) ** -2.0
    total, order = np.bincount(place, precision), first.argsort()
    value = np.bincount(place, precision * data.value) / total
    return Estimates.of(data.X[first], value, total**-0.5).rows(order).joined(sloped), noise


def _in_chunks(
    function: Callable[[ndarray], tuple[ndarray, ...]], X: ndarray
) -> tuple[ndarray, ...]:
    parts = [function(X[i : i + _CHUNK]) for i in range(0, max(len(X), 1), _CHUNK)]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
