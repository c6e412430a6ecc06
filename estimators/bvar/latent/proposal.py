"""A proposal for (B, Σ, Ψ) and the missing cells, when the rows have scales of their own.

B cannot be integrated out together with the scales, and is too large to fit a normal to. So it is
drawn from its exact conditional in the constant model, with the rows' weights and the cells at
their posterior means. Σ has an inverse Wishart's shape, and a far less certain size.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.bvar.chains import Draws
from estimators.bvar.latent.posterior import LatentPosterior, Point
from estimators.bvar.posterior import Conditional, Posterior
from estimators.bvar.proposal import ChainProposal, ProposalFitter
from estimators.distributions import Normal, StudentT

_SIZE_DEGREES = 10.0


@dataclass(frozen=True)
class LatentProposal:
    """One for each chain. ``size`` is the law of log|Σ| / n, and ``mean`` has ``weights``."""

    latent: LatentPosterior
    shapes: ChainProposal
    size: StudentT
    weights: Tensor
    mean: Posterior

    def ratios(self, draws: Draws) -> Tensor:
        """The log ratios of posterior to proposal, ``steps x chains``."""
        fields = draws.coefficients, draws.covariance, draws.steady_state, draws.fills
        logs = []
        for point in map(Point, *fields):
            shape, psi = _split(point.covariance)[0], point.steady_state
            conditional = self.mean.coefficients(shape, self.mean.rows(psi))
            cells = self.latent.cells(point.coefficients, shape, psi, self.weights)
            logs.append(self._log_prob(point, conditional, cells))
        return draws.log_collapsed - torch.stack(logs)

    def propose(self, steps: int, generator: torch.Generator) -> Tensor:
        """The log ratios at ``steps`` fresh draws from each chain's proposal."""
        ratios = []
        for _ in range(steps):
            shape = _split(self.shapes.covariance.sample(generator))[0]
            psi = self.shapes.steady_state.sample(generator)
            conditional = self.mean.coefficients(shape, self.mean.rows(psi))
            coefficients = conditional.sample(generator)
            cells = self.latent.cells(coefficients, shape, psi, self.weights)
            covariance = shape * self.size.sample(generator).exp()[..., None]
            point = Point(coefficients, covariance, psi, cells.sample(generator))
            ratios.append(self.latent.at(point)[0] - self._log_prob(point, conditional, cells))
        return torch.cat(ratios)

    def _log_prob(self, point: Point, conditional: Conditional, cells: Normal) -> Tensor:
        (shape, size), psi, wishart = _split(point.covariance), point[2], self.shapes.covariance
        # Under the inverse Wishart, tr(S Σ⁻¹) is χ² whatever the shape. Its law is divided out.
        root = wishart.scale_root
        half_trace = (root * torch.linalg.solve(point.covariance, root)).sum((1, 2)) / 2
        half_df = wishart.df * shape.shape[-1] / 2
        radial = half_df * half_trace.log() - half_trace - half_df.lgamma()
        log_covariance: Tensor = wishart.log_prob(point.covariance) - radial
        return (
            log_covariance
            + self.size.log_prob(size[:, None])
            + self.shapes.steady_state.log_prob(psi)
            + self.mean.log_joint(point.coefficients, shape, psi)
            - self.mean.log_collapsed(conditional, psi)
            + cells.log_prob(point.fills)
        )


class LatentFitter:
    """As `ProposalFitter`: each chain's proposal is fitted to the other chains."""

    def __init__(self, latent: LatentPosterior, pilot: Draws) -> None:
        self._latent, self._shapes = latent, ProposalFitter(latent.constant, pilot)
        self._sums, self._steps = _sums(pilot), len(pilot.fills)

    def add(self, draws: Draws) -> None:
        self._shapes.add(draws)
        self._sums = [old + new for old, new in zip(self._sums, _sums(draws), strict=True)]
        self._steps += len(draws.fills)

    def fit(self) -> LatentProposal:
        others = self._steps * (len(self._sums[0]) - 1)
        weights, fills, size, square = ((s.sum(0) - s) / others for s in self._sums)
        scale = (square - size**2).sqrt() * math.sqrt(1 - 1 / _SIZE_DEGREES)
        law = StudentT(torch.full_like(size, _SIZE_DEGREES), size[:, None], scale[:, None, None])
        mean = self._latent.given(weights, fills)
        return LatentProposal(self._latent, self._shapes.fit(), law, weights, mean)


def _sums(draws: Draws) -> list[Tensor]:
    size = _split(draws.covariance)[1]
    return [each.sum(0) for each in (draws.mean_weights, draws.fills, size, size**2)]


def _split(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix whose determinant is 1, and the log of the factor that makes it Σ."""
    size = covariance.logdet() / covariance.shape[-1]
    return covariance / size.exp()[..., None, None], size
