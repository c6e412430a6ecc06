"""`PeakGP`'s rough predictions outside its trust region.

The main model's polynomials mean nothing far from the top. There a second model predicts the log of
the fall from the top. It starts from the trust region's own quadratic, and corrects that by a
stationary GP on the far points.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_boop.models.arrays import Array, distance2, inner, library, norm2
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.peak.fit import inverse_root
from botorch_boop.models.peak.kernel import matern
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.transforms import unwarped
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.models.scales import JITTER

# The log of one plus the drop, in depths, is never taken to be less.
_SHALLOWEST = 0.1
# Tolerances. The expected improvement out there stays well below this.
_NEGLIGIBLE = 1e-3
# Prior sds. The far points fit one hill if their residuals are about this small.
_FITS = 0.3


class Exterior(NamedTuple):
    """The rough model. `root` whitens its `m` points `X`, whose residuals are then `white`."""

    region: TrustRegion
    tuning: Tuning
    warp: float
    tolerance: float
    X: Array
    root: Array
    white: Array
    doubt: float = 0.0

    @classmethod
    def of(cls, posterior: Posterior, data: Estimates, tolerance: float) -> Exterior:
        region, tuning = posterior.region, posterior.kernel.tuning
        far = np.flatnonzero(data.has_value & (region.radius(data.X) > tuning.reach))
        data = data.rows(far[-tuning.exterior_points :])
        # A warp that flattens walls would make them exponential if it were carried this far.
        warp = min(posterior.likelihood.warp, 0.0)
        model = cls(region, tuning, warp, tolerance, data.X, np.zeros((0, 0)), np.zeros(0))
        if not len(far):
            return model
        drop = ((region.top - data.value) / region.depth).clip(0)
        noise = np.square(data.stderr / region.depth / (1 + drop))
        root = inverse_root(model._kernel(data.X, data.X), noise)
        white = root @ (np.log1p(drop) - model._prior(data.X))
        # Far points that all lie behind a cliff speak for one hill, however poorly they fit.
        doubt = (norm2(white) / len(white) / _FITS**2) ** 2
        doubt *= math.exp(-((np.median(drop) / tuning.cliff) ** 2))
        return model._replace(root=root, white=white, doubt=float(doubt))

    def share(self, X: Array) -> Array:
        """Its weight in the prediction at `... x d` points: 0 near the top, and 1 far away."""
        start, end = self.tuning.reach, self.tuning.farthest[0]
        t = ((self.region.radius(X) - start) / (end - start)).clip(0, 1)
        return t * t * (3 - 2 * t)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the objective at `... x q x d` points.

        The drop may be known only to within a factor, but a normal that wide would put much of
        its mass above the top. So the sd is capped where the expected improvement is still
        negligible. The cap is lifted by the `doubt` that there is only one hill.
        """
        depth, explained = self.region.depth, inner(self._kernel(X, self.X), self.root)
        covariance = self._kernel(X, X) - inner(explained, explained)
        covariance = covariance + JITTER * torch.eye(X.shape[-2]).to(X)
        # The mean of a log-normal lies beyond its median.
        skew = self.doubt / (1 + self.doubt) * covariance.diagonal(dim1=-2, dim2=-1) / 2
        drop = depth * (self._prior(X) + explained @ self.white + skew).clip(_SHALLOWEST).expm1()
        most = drop.square() / (2 * (math.e + drop / (_NEGLIGIBLE * self.tolerance)).log())
        most = most * (1 + self.doubt)
        scale = ((drop + depth) ** -2 + covariance.diagonal(dim1=-2, dim2=-1) / most).rsqrt()
        return self.region.top - drop, covariance * scale[..., None] * scale[..., None, :]

    def _kernel(self, A: Array, B: Array) -> Array:
        """A stationary term, and one for a fall that is steeper or flatter everywhere."""
        a, b = (self.tuning.exterior_power * self._prior(each)[..., None] for each in (A, B))
        return matern(distance2(A, B), self.tuning.exterior_lengthscale) + inner(a, b)

    def _prior(self, X: Array) -> Array:
        return library(X).log1p(-unwarped(-norm2(self.region.to_local(X)), self.warp)[0])
