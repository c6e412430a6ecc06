"""The likelihoods of the coefficients u, given a design A with the linear predictor η = A u."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import softplus

from estimators.glmm.response import Response

# Linear predictors that are held at once. More would fall out of the processor's cache.
_CACHE = 2**17
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Expansion(NamedTuple):
    """log likelihood ≈ `value` + `gradient`·v − v·`curvature`·v / 2, with v = u − `center`.

    For a negative binomial, `poisson` is the curvature with no dispersion, over the total mean.
    """

    center: Tensor
    value: float
    gradient: Tensor
    curvature: Tensor
    dispersion: Tensor
    poisson: Tensor | None = None


class Likelihood(Protocol):
    def log_prob(self, u: Tensor, dispersion: Tensor) -> Tensor:
        """Map `... x D` coefficients and `...` dispersions to `...` log likelihoods."""


class Expandable(Likelihood, Protocol):
    def expand(
        self, center: Tensor, dispersion: Tensor, precision_root: Tensor | None = None
    ) -> Expansion:
        """The Taylor expansion; or, given a normal's precision, its average under that normal."""

    def moved(self, expansion: Expansion, dispersion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rise in its value, its gradient and its curvature, at `...` other dispersions."""


class Counts:
    """Binomial, Poisson or negative binomial data. Equal rows are merged where they can be."""

    def __init__(self, response: Response, design: sparse.csr_array) -> None:
        self._cells, first = response.merged(design)
        self._design = torch.from_numpy(design[first].toarray())
        self._statistic = self._cells.y @ self._design

    def log_prob(self, u: Tensor, dispersion: Tensor) -> Tensor:
        cells, batch, totals = self._cells, max(8, _CACHE // len(self._cells.y)), []
        dispersions = dispersion.expand(u.shape[:-1]).reshape(-1, 1).split(batch)
        for part, each in zip(u.reshape(-1, u.shape[-1]).split(batch), dispersions, strict=True):
            eta = torch.addmm(cells.offset, part, self._design.T)
            if cells.has_dispersion:
                totals.append(cells.log_terms(eta, each).sum(1))
            else:  # The same, with fewer passes over η.
                linear = part @ self._statistic + cells.y @ cells.offset
                totals.append(linear - cells.cumulant(eta) @ cells.size)
        return torch.cat(totals).view(u.shape[:-1]) + cells.rest(dispersion)

    def expand(
        self, center: Tensor, dispersion: Tensor, precision_root: Tensor | None = None
    ) -> Expansion:
        cells, design = self._cells, self._design
        eta, weights = (cells.offset + design @ center)[None], center.new_ones(1)
        if precision_root is not None:
            white = torch.linalg.solve_triangular(precision_root, design.T, upper=False)
            eta = eta + center.new_tensor(_NODES)[:, None] * white.square().sum(0).sqrt()
            weights = center.new_tensor(_WEIGHTS / _WEIGHTS.sum())
        slope, curvature = (weights @ each for each in cells.slopes(eta, dispersion))
        value = float((weights @ cells.log_terms(eta, dispersion)).sum())
        poisson = None
        if cells.has_dispersion:
            poisson = design.T * (cells.offset + design @ center).softmax(0) @ design
        return Expansion(
            center, value, slope @ design, design.T * curvature @ design, dispersion, poisson
        )

    def moved(self, expansion: Expansion, dispersion: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The changes are exact at the centre, apart from the shape of the curvature.

        That lies between the expansion's own and the Poisson's, under which large counts weigh far
        more. With its own alone, a small dispersion would seem to fit much better than it does.
        """
        cells = self._cells
        if expansion.poisson is None:
            return torch.zeros_like(dispersion), expansion.gradient, expansion.curvature
        eta = cells.offset + self._design @ expansion.center
        old, new = cells.slopes(eta, expansion.dispersion), cells.slopes(eta, dispersion[..., None])
        value = cells.log_terms(eta, dispersion[..., None]).sum(-1) + cells.rest(dispersion)
        ratio = new[1].sum(-1) / old[1].sum()
        # What averaging added to the gradient fades with the curvature. If it stayed, it would
        # promise an unbounded gain at a large dispersion, where the curvature vanishes.
        averaging = expansion.gradient - old[0] @ self._design
        gradient = new[0] @ self._design + ratio[..., None] * averaging
        own, poisson = old[1] / old[1].sum(), eta.softmax(0)
        way = poisson - own
        along = (new[1] / new[1].sum(-1, keepdim=True) - own) @ way / (way @ way + 1e-3 * own @ own)
        share = softplus(along, beta=20).clamp_max(1)[..., None, None]
        other = expansion.poisson * old[1].sum()
        return value, gradient, ratio[..., None, None] * expansion.curvature.lerp(other, share)


class Gaussian:
    """y ~ N(η, φ²). The data enter through their cross-products about a least-squares fit."""

    def __init__(self, response: Response, design: sparse.csr_array) -> None:
        roots, self._response = response.size.sqrt().numpy(), response
        y, design = roots * response.y.numpy(), sparse.diags_array(roots) @ design
        self._gram = torch.from_numpy((design.T @ design).toarray())
        inverse = torch.linalg.pinv(self._gram, hermitian=True)
        self._center = inverse @ torch.from_numpy(design.T @ y)
        residual = y - design @ self._center.numpy()
        self._least, self._pull = float(residual @ residual), torch.from_numpy(design.T @ residual)

    def squares(self, u: Tensor) -> Tensor:
        """Map `... x D` coefficients to `...` sums of squared residuals."""
        v = u - self._center
        return self._least + (v @ self._gram * v).sum(-1) - 2 * v @ self._pull

    def log_prob(self, u: Tensor, dispersion: Tensor) -> Tensor:
        return self._response.rest(dispersion) - self.squares(u) / dispersion.exp() / 2
