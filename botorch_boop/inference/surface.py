"""A surrogate for all of the high ground, and not only for the top.

One trust region holds only where the objective is roughly quadratic. So the search's GP is fitted
in several: the first about the peak, and another wherever a high point lies outside them all. These
*patches* follow a long ridge, a shelf or a heavy tail, and take in a second mode. If there are
several, one more fit spans them all, and has the say wherever it is surer than they are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy.special import softmax

from botorch_boop.inference import tuning
from botorch_boop.inference.edge import Edge
from botorch_boop.inference.patches import Fitter, Patch, claim, first_hindsight
from botorch_boop.inference.support import Support
from botorch_boop.models.arrays import norm2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.hindsight import Hindsight
from botorch_boop.models.peak.posterior import Belief, Posterior
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.regression import Regression
from botorch_boop.models.scales import CLEAR_FALL, NATS
from botorch_boop.search.tuning import SUSPICIOUS

# Points are predicted in chunks of this many, which bounds the memory.
_CHUNK = 1000


class Surface:
    """The patches, blended. All points are `n x d` in the unit cube.

    Attributes:
        data: The estimates that have a height, with repeats merged.
        support: Where the objective works.
        noise: The standard error of a value that reports none.
        peak, top: Where the first patch is highest, and the surface's height there.
        level, level_sd: With shared seeds, how much higher than all its heights the objective is.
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
        inferred = first.region.depth * first.likelihood.noise / first.likelihood.sharing.white
        self.noise, (self.level, self.level_sd) = inferred if noise is None else noise, first.level
        self._ceiling = data.value.max() + tuning.TRUSTED_SD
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
        left = None
        if data.shared.any():
            data, view = (
                start.hindsight(data)
                if isinstance(start, Surface)
                else first_hindsight(data, start)
            )
            left = view.stderr
            if not isinstance(start, Surface):
                near = view.has_value & (start.radius(data.X) < tuning.CORE)
                start = start._replace(top=np.median(view.value[near])) if near.any() else start
        fitter = Fitter(data, tolerance, left)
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
        if highest.shape.top > patches[0].shape.top + tuning.END_ERROR:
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

    def side(self, X: ndarray) -> ndarray:
        """Above 0 where the objective is thought to work. It is in sds, if that is in doubt."""
        if self._edge is None:
            return np.where(self.support.brink(X)[0] < tuning.GP.peak_daring, np.inf, -np.inf)
        return self._edge.side(self.support.region.to_local(X))

    @cached_property
    def _edge(self) -> Edge | None:
        """Where failures come by chance, a new one says too little for an edge to be traced."""
        region, sound, walls, _, flaky = self.support
        if flaky or not len(walls):
            return None
        return Edge(region.to_local(sound), region.to_local(walls))

    def hindsight(self, data: Estimates) -> Hindsight:
        """What the first patch says of the seeds' offsets. The `data` begin with its own."""
        return Hindsight.of(data, self.patches[0].posterior, len(self.data.X))

    def unshared(self, X: ndarray) -> ndarray:
        """The share of a standard error that is left at each point, on the peak's seed."""
        first = self.patches[0].posterior
        Z = first.region.to_local(X)
        return first.likelihood.sharing.within(norm2(Z), Z)

    def seed_covariance(self, X: ndarray) -> tuple[ndarray, float]:
        """That of one seed's errors for a standard error of 1, and the share that is white.

        Each patch knows how they vary within it, and nothing of how they differ from another's.
        """
        owner, covariance = self.shares(X).argmax(0), np.zeros((len(X), len(X)))
        for k, patch in enumerate(self.patches):
            Z, sharing = (
                patch.posterior.region.to_local(X[owner == k]),
                patch.posterior.likelihood.sharing,
            )
            covariance[np.ix_(owner == k, owner == k)] = sharing.between(Z, Z)
        return covariance, self.patches[0].posterior.likelihood.sharing.white

    def errors(self, data: Estimates) -> ndarray:
        """Their standard errors. A fit inflates those to excuse its misfit, which is left out."""
        return np.where(np.isnan(data.stderr), self.noise, data.stderr)

    def allows(self, X: ndarray) -> ndarray:
        """Which points are within the cube and the constraints."""
        inside = (np.abs(X - 0.5) < 0.5 + 1e-12).all(1)
        constraints = self.patches[0].shape.constraints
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
        claims = [claim(patch.posterior.region, X) for patch in self.patches]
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
            covariance = expert.covariance(a, b) + self._step_variance(expert)
            total[np.ix_(rows, columns)] += covariance * left[:, None] * right
        return total

    def _step_variance(self, expert: Posterior) -> float:
        """That of a patch's level against the first's, from the seeds' errors between them."""
        if expert.seeding is None or expert is self._experts[0]:
            return 0.0
        share = min(1.0, self.unshared(expert.region.center[None]).item())
        return 2 * (share * expert.level[1]) ** 2

    @cached_property
    def _sure(self) -> float:
        return max(CLEAR_FALL * NATS, 3 * self.at(self.peak[None])[1].item())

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
            belief = belief._replace(variance=belief.variance + self._step_variance(posterior))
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
        return tuning.GP.cliff * depth * np.square((self.radius(X) - tuning.REACH).clip(0))


def _in_chunks(
    function: Callable[[ndarray], tuple[ndarray, ...]], X: ndarray
) -> tuple[ndarray, ...]:
    parts = [function(X[i : i + _CHUNK]) for i in range(0, max(len(X), 1), _CHUNK)]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
