"""Fitting the patches of a surface: where each lies, and which estimates it learns from."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.inference import tuning
from botorch_boop.inference.support import Support
from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import OWN, Estimates, top_depth
from botorch_boop.models.peak import adaptation
from botorch_boop.models.peak.hindsight import Hindsight
from botorch_boop.models.peak.inputs import completed
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import Limits, TrustRegion
from botorch_boop.models.peak.regression import regress
from botorch_boop.models.peak.summit import find_peak
from botorch_boop.models.peak.training import relevant, train
from botorch_boop.models.scales import BEYOND_DOUBT, REPEATS, SIGNIFICANT
from botorch_boop.search.tuning import MOST_FOR_GP_GRADIENTS, SUSPICIOUS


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
        room = SIGNIFICANT * depth * posterior.likelihood.stderr(data.stderr / depth)
        height = data.value - data.offset
        return posterior.unwarp(posterior.mean(data.X))[0].clip(height - room, height + room)


class Fitter:
    """Fits patches to one set of estimates.

    Args:
        left: With shared seeds, the errors that are left once their offsets are known.

    Attributes:
        data: Those that have a value, less their offsets, and with repeats merged.
    """

    def __init__(self, data: Estimates, tolerance: float, left: ndarray | None = None) -> None:
        d, self._all = data.X.shape[1], data
        best = np.argsort(-np.nan_to_num(data.value - data.offset, nan=-np.inf))[: 2 * d + 2]
        best = best[data.has_value[best]]
        noise = np.median(np.nan_to_num(data.stderr[best])) if left is None else left[best].min()
        self._depth = max(top_depth(tolerance, d), BEYOND_DOUBT * noise)
        self._tuning = replace(tuning.GP, warp=0.0) if data.values_come_late else tuning.GP
        if data.values_come_late and (data.has_value & data.has_gradient).any():
            data = data.rows(data.has_value | data.has_gradient)
            # A value that only gradients imply must count for nothing.
            late = np.where(np.isnan(data.value), tuning.GP.cliff * self._depth, data.stderr)
            data = completed(data)._replace(stderr=late)
        data = data.rows(data.has_value)
        data, self.noise = _merged(data) if left is None else (data, None)
        heights = data.value - data.offset
        # A wall need only be known to be low. Fitted exactly, it would make the whole fit rough.
        wall = (heights.max() - heights - tuning.GP.miss * self._depth).clip(0)
        stderr = np.hypot(data.stderr, tuning.WALL_NOISE * wall)
        stderr = np.where(np.isnan(stderr) & (wall > self._depth), tuning.WALL_NOISE * wall, stderr)
        self._fitted = data._replace(stderr=stderr, seed=np.where(wall > 0, OWN, data.seed))
        self.data = self._fitted._replace(value=heights, offset=0 * data.offset)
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
            elif min(each.shape.radius(region.center) for each in patches) > tuning.GP.reach:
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
        drops = top - data.value[region.radius(data.X) < tuning.GP.near]
        region = region._replace(depth=max(self._depth, np.quantile(drops, tuning.NEARLY_ALL)))
        settings, score = replace(self._tuning, bend=0.0), before and before.score
        guide = before and before.denoised
        posterior, score = train(self._fitted, region, settings, score, guide=guide)
        patch = Patch(posterior, score, region, len(data.X), region.center)
        # A fit without a guide is biased by its warp, so it serves only to guide another.
        return patch if before else self.overall(cover, patch)

    def uncovered(self, patches: list[Patch], cover: float) -> ndarray | None:
        """The highest point within `cover` of the top that lies outside all patches."""
        data, top = self.data, patches[0].shape.top
        radius = np.min([each.shape.radius(data.X) for each in patches], 0)
        outside = (radius > tuning.GP.near) & (data.value > top - cover)
        return data.X[np.where(outside, data.value, -np.inf).argmax()] if outside.any() else None

    def _recentred(self, patch: Patch, shape: TrustRegion, others: list[Patch]) -> TrustRegion:
        """A patch climbs, but not onto the ground of another."""
        X, posterior = self.data.X, patch.posterior
        apart = np.min([each.shape.radius(X) for each in others], 0)
        X = X[(shape.radius(X) < 1) & (apart > tuning.GP.near)]
        heights = posterior.unwarp(posterior.mean(X))[0]
        if heights.max(initial=-np.inf) < shape.top + tuning.END_ERROR:
            return shape
        return shape.moved(X[heights.argmax()], heights.max())

    def _own(self, region: TrustRegion, others: list[Patch]) -> Estimates:
        """The estimates that are near a patch, and not deep in the ground of another."""
        X = self.data.X
        claims = [claim(each, X) for each in (region, *(patch.shape for patch in others))]
        own = (claims[0] > np.max(claims, 0) - tuning.FOREIGN) | (region.radius(X) < tuning.CORE)
        data = self._fitted.rows(own if own.any() else ~own)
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
            center = peak if rise > tuning.END_ERROR else center
        shape = adaptation.reshaped(posterior, center, settings)
        if posterior.likelihood.inflation > SUSPICIOUS:  # A poor fit is flat, and would grow.
            shrunk = region._replace(axes=tuning.GP.shrink * region.axes)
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
        return X[-1] if region.radius(X[-1]) < tuning.CORE else X[surest]


def first_hindsight(data: Estimates, region: TrustRegion) -> Hindsight:
    """The offsets of shared seeds, before there is a surface to measure them from."""
    for _ in range(tuning.SETTLING - 1):
        sound = data.rows(data.has_value)
        near = (sound.value - sound.offset)[
            region.radius(sound.X).argsort()[: len(region.center) + 2]
        ]
        posterior = train(sound, region._replace(top=near.max()), tuning.GP)[0]
        data, view = Hindsight.of(data, posterior, len(data.X))
    return Hindsight(data, view)


def claim(region: TrustRegion, X: ndarray) -> ndarray:
    """The log density of a normal that is somewhat wider than the patch's own."""
    fall = region.depth * norm2(region.to_local(X))
    return -fall / tuning.OVERLAP - np.linalg.slogdet(region.axes)[1]


def _merged(data: Estimates) -> tuple[Estimates, float | None]:
    """With all values at one point as their mean; and the noise, if only repeats tell it."""
    sloped, data = data.rows(data.has_gradient), data.rows(~data.has_gradient)
    place, stderr, noise = data.places(), data.stderr, None
    first, counts = np.unique(place, return_index=True, return_counts=True)[1:]
    if np.isnan(stderr).any():
        if len(place) - len(first) < 2 * REPEATS:
            return data.joined(sloped), None
        scatter = norm2(data.value - (np.bincount(place, data.value) / counts)[place])
        noise = float(scatter / (len(place) - len(first))) ** 0.5
        stderr = np.where(np.isnan(stderr), noise, stderr)
    precision = stderr.clip(1e-9) ** -2.0
    total, order = np.bincount(place, precision), first.argsort()
    value = np.bincount(place, precision * data.value) / total
    return Estimates.of(data.X[first], value, total**-0.5).rows(order).joined(sloped), noise
