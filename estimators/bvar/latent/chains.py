"""Gibbs chains that also draw the rows' scales and the missing cells."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from estimators.bvar.chains import Chains, Draws
from estimators.bvar.latent.posterior import LatentPosterior, Point, trace_precision
from estimators.bvar.latent.scales import trade_with_covariance
from estimators.distributions import half_log_det


class LatentChains(Chains):
    """Their ``log_collapsed`` has the scales integrated out, and not B.

    Only the product of Σ and a row's scale is well known. So ``mean_weights`` and
    ``covariance_scale_root`` are normalised as if the determinant were 1.
    """

    def __init__(self, latent: LatentPosterior, count: int, generator: torch.Generator) -> None:
        self._latent, panel = latent, latent.constant.panel
        seed = torch.randint(2**62, (), generator=generator, device=generator.device)
        self._rng = np.random.default_rng(int(seed))
        self._weights = panel.scale.new_ones(count, panel.observations)
        self._fills = panel.scale.new_zeros(count, panel.missing.shape[1])
        super().__init__(latent.constant, count, generator)

    def _sweep(self, scored: bool = False) -> Draws:
        self.steps += 1
        latent, posterior, generator = self._latent, self._posterior, self._generator
        coefficients = self._conditional.sample(generator)
        normal = posterior.steady_state(coefficients, self._covariance)
        steady_state = normal.sample(generator)
        wishart = posterior.covariance(coefficients, posterior.rows(steady_state))
        covariance, n = wishart.sample(generator), coefficients.shape[-1]
        cells = latent.cells(coefficients, covariance, steady_state, self._weights)
        self._fills = cells.sample(generator)

        log_density, scales = latent.at(Point(coefficients, covariance, steady_state, self._fills))
        h, log_tail = scales.sample(self._rng)
        prior = (
            posterior.proper * n * (n + 2) / 2,
            posterior.proper * trace_precision(covariance) / 2,
        )
        shift = trade_with_covariance(latent.errors, h, log_tail, prior, self._rng)[:, None]
        self._weights = (shift - h - log_tail).exp()
        self._move_to(covariance * shift.exp()[..., None], steady_state)
        return Draws(
            coefficients,
            covariance,
            steady_state,
            log_density,
            normal.mean,
            normal.precision_root,
            wishart.scale_root / (half_log_det(wishart.scale_root) / n).exp()[:, None, None],
            torch.cat([self._conditional.score(), scales.score()], 1) if scored else h[:, :0],
            self._fills,
            h,
            log_tail,
            scales.mean_weights() / (covariance.logdet() / n).exp()[:, None],
        )

    def _move_to(self, covariance: Tensor, steady_state: Tensor) -> None:
        self._posterior = self._latent.given(self._weights, self._fills)
        super()._move_to(covariance, steady_state)

    def _dimension(self, last: Draws) -> int:
        return super()._dimension(last) + last.coefficients[0].numel() + last.fills.shape[-1]

    def _restart(self, last: Draws, source: Tensor) -> None:
        self._weights = (-last.log_volatility - last.log_tail).exp()[source]
        self._fills = last.fills[source]
        super()._restart(last, source)
