"""A proposal that follows a density's skew along each axis of its Laplace approximation."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from estimators.density import Density
from estimators.distributions import half_log_det
from estimators.proposals.laplace import Laplace
from estimators.proposals.mixture import Mixture
from estimators.proposals.weights import Blend, ProposalDensity

# The density is tabulated this many sds each way, at this many points, and cut into finer bins.
_REACH, _POINTS, _BINS = 12.0, 33, 480
# The share of the draws that come from a t, which covers what the axes do not see.
_DEFENSIVE = 0.05


def skewed(density: Density, modes: list[Laplace]) -> Blend:
    """At each mode, independent histograms along its axes, and a multivariate t.

    The log of a variance that few effects inform has a long tail on one side and a wall on the
    other. A symmetric proposal loses a tenth or more of its acceptances to each such variance.
    """
    parts: list[ProposalDensity] = []
    for mode in modes:
        parts += [_Histograms(density, mode), Mixture.of(mode.student(4.0))]
    mass = modes[0].mode.new_tensor([m.log_evidence for m in modes]).softmax(0)
    return Blend(tuple(parts), mass.outer(mass.new_tensor([1 - _DEFENSIVE, _DEFENSIVE])).flatten())


class _Histograms:
    def __init__(self, density: Density, around: Laplace) -> None:
        self._mode, self._root = around.mode, around.root
        grid = torch.linspace(-_REACH, _REACH, _POINTS).to(around.mode)
        points = self._mode + grid[:, None] * self._root.T[:, None]
        heights = density(points.flatten(0, 1)).view(points.shape[:2])
        heights = heights.clamp_min(heights.max() - 100)
        edges = interpolate(heights[None], _BINS + 1, mode="linear", align_corners=True)[0]
        self._shares = ((edges[:, 1:] + edges[:, :-1]) / 2).softmax(1)

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        bins = self._shares.multinomial(n, replacement=True, generator=generator).T
        place = bins + self._mode.new_empty(bins.shape).uniform_(generator=generator)
        x = self._mode + (2 * place / _BINS - 1) * _REACH @ self._root.T
        return x, self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        z = torch.linalg.solve_triangular(self._root, (x - self._mode).T, upper=False)
        bins = ((z / _REACH + 1) * _BINS / 2).clamp(0, _BINS - 1).long()
        heights = self._shares.gather(1, bins) * (z.abs() < _REACH) * _BINS / (2 * _REACH)
        return heights.log().sum(0) - half_log_det(self._root)
