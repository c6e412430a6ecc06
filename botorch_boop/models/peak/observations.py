"""Values and gradients, as linear observations of the surrogate's latent function."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy import ndarray

from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.noise import Likelihood, Noise
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.sharing import Sharing
from botorch_boop.models.peak.transforms import DIFFERENCE, warped
from botorch_boop.models.peak.tuning import Tuning

# Gives what each estimate is thought to be without its noise. The warp of a noisy value is biased
# by a fraction of its error. That matters once many are averaged, so it is then linearised there.
Guide: TypeAlias = Callable[[Estimates], ndarray]
# Depths. With shared seeds, the warp steepens no further below this. It stretches an error with its
# value, so any fall, however deep, could pass for one seed's bad luck.
_DEEPEST_STEEPENED = 2.0


class Targets(NamedTuple):
    """Observations after the warp, their noise's variances or covariance, and its log Jacobian.

    Shared seeds add `shared` to that covariance, at the rows and the columns in `pairs`.
    """

    y: ndarray
    noise: ndarray
    log_jacobian: float
    pairs: tuple[ndarray, ndarray] | None = None
    shared: ndarray = np.zeros(0)

    @property
    def covariance(self) -> ndarray:
        """Of all the noise. It is only a diagonal if the errors are independent."""
        if self.pairs is None:
            return self.noise
        matrix = np.diag(self.noise)
        matrix[self.pairs] += self.shared
        return matrix


class Observations(NamedTuple):
    """`n` values, and then `m` directional derivatives at some of their points, in depths.

    Attributes:
        points: `(n + m) x d`. Each of the last `m` lies a small step from its parent.
        height: `n`. Each is a value less its `offset` and the region's top.
        parent, slope, slope_stderr: `m`.
        anchor: `n` heights, at which the warp is linearised.
        offset: `n`; see `Estimates`. It may be many depths, so it is kept out of the warp.
        pairs, terms: Those of the noise's `Blocks`, unless one seed was held or none was shared.
    """

    points: ndarray
    height: ndarray
    noise: Noise
    parent: ndarray
    slope: ndarray
    slope_stderr: ndarray
    anchor: ndarray
    offset: ndarray
    pairs: tuple[ndarray, ndarray] | None = None
    terms: ndarray = np.zeros((0, 0))

    @classmethod
    def of(
        cls, data: Estimates, region: TrustRegion, tuning: Tuning, guide: Guide | None = None
    ) -> Observations:
        """With all the values, and the gradients that are nearest or, within reach, latest."""
        d, rows = data.X.shape[1], np.flatnonzero(data.has_gradient)
        order = np.lexsort((-rows, region.radius(data.X[rows]).clip(tuning.reach)))
        rows = rows[order[: tuning.most_derivatives // d]]
        points, slope, error = [data.X], np.zeros((len(rows), d)), np.zeros((len(rows), d))
        for i, row in enumerate(rows.tolist()):
            jacobian = region.jacobian(data.X[row])
            # Along the principal axes of a gradient's covariance, its errors are independent.
            variances, directions = np.linalg.eigh(jacobian.T @ data.covariance(row) @ jacobian)
            slope[i], error[i] = (
                data.gradient[row] @ jacobian @ directions,
                variances.clip(0) ** 0.5,
            )
            points.append(data.X[row] + DIFFERENCE * (jacobian @ directions).T)
        aligned = data.value - data.offset
        seen = cls(
            np.vstack(points),
            (aligned - region.top) / region.depth,
            Noise.of(data, region, tuning),
            rows.repeat(d),
            slope.ravel() / region.depth,
            error.ravel() / region.depth,
            ((aligned if guide is None else guide(data)) - region.top) / region.depth,
            data.offset / region.depth,
        )
        return seen.under(Sharing())

    def under(self, sharing: Sharing) -> Observations:
        """With the terms that this shape of the seeds' slopes gives."""
        if (blocks := self.noise.blocks) is None or blocks.held is not None:
            return self
        return self._replace(pairs=blocks.pairs, terms=blocks.terms(sharing))

    def observe(self, latent: ndarray) -> ndarray:
        """Turn rows that belong to `points` into rows that belong to the observations."""
        n = len(self.height)
        if not len(self.parent):
            return latent
        return np.concatenate([latent[:n], (latent[n:] - latent[self.parent]) / DIFFERENCE])

    def covariance(self, latent: ndarray) -> ndarray:
        """The observations' covariance without noise, given that of the `points`."""
        return self.observe(self.observe(latent).T)

    def targets(self, likelihood: Likelihood) -> Targets:
        is_bounded = self.pairs is not None and likelihood.warp < 0
        anchor = self.anchor.clip(-_DEEPEST_STEEPENED) if is_bounded else self.anchor
        y, rate = warped(anchor, likelihood.warp)
        y = y + rate * (self.height - anchor) + self.offset
        stderr = self.noise.white(likelihood)
        noise, log_jacobian = np.square(stderr * rate), np.log(rate)
        # Gradients never come with shared seeds.
        if self.pairs is not None and self.noise.blocks is not None:
            scale, (i, j) = self.noise.scale(likelihood), self.pairs
            offset, *others = likelihood.sharing.variances
            shared = offset * self.terms[0] + rate[i] * rate[j] * (others @ self.terms[1:])
            shared *= scale[i] * scale[j]
            # The warp is only nearly linear over a seed's error. The rest must not pass for signal.
            change2 = scale**2 * likelihood.sharing.within(norm2(self.noise.blocks.Z)) ** 2
            noise = noise + np.square(likelihood.warp * rate * change2)
            return Targets(y, noise, float(log_jacobian.sum()), self.pairs, shared)
        if not len(self.parent):
            return Targets(y, noise, float(log_jacobian.sum()))
        # The warp's slope is read off a noisy value, so it passes that noise on.
        doubt = likelihood.warp * (stderr * rate.clip(max=1))[self.parent]
        slope_noise = np.square(likelihood.gradient_inflation * self.slope_stderr)
        slope_noise += np.square(self.slope * doubt) + DIFFERENCE**2 * (1 + np.square(self.slope))
        return Targets(
            np.concatenate([y, rate[self.parent] * self.slope]),
            np.concatenate([noise, np.square(rate[self.parent]) * slope_noise]),
            float(log_jacobian.sum() + log_jacobian[self.parent].sum()),
        )
