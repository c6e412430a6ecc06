"""Importance sampling of Euler's transition density, as in Schneider, Craigmile and Herbei."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from estimators.distributions import standard_normal
from estimators.smc.diffusion import Diffusion
from estimators.smc.parameters import Theta
from estimators.smc.transitions import Transitions, normal_log_density


class EulerSampler:
    """Weights whose mean is the K-step Euler density of each transition (equation 4).

    With `guided`, paths follow the modified Brownian bridge (equation 22). Without, they run
    forward blindly, which is Pedersen's proposal (equation 6).
    """

    constant = 0.0
    order = 1

    def __init__(self, model: Diffusion, data: Transitions, theta: Theta, *, guided: bool) -> None:
        self._model, self._data, self._theta, self._guided = model, data, theta, guided

    def log_weights(self, draws: int, substeps: int, generator: torch.Generator) -> Tensor:
        """`draws x N` independent log weights."""
        start, end, h = self._data.start, self._data.end, self._data.dt / substeps
        x = start.expand(draws, -1)
        log_weight = x.new_zeros(x.shape)
        alive = x.new_ones(x.shape, dtype=torch.bool)
        for left in range(substeps, 0, -1):
            drift, diffusion = self._model.coefficients(x, self._theta)
            mean, sd = x + drift * h, diffusion * h.sqrt()
            if left == 1:
                log_weight += normal_log_density(end, mean, sd)
                break
            noise = standard_normal(x.shape, generator)
            if self._guided:
                shrink = math.sqrt(1 - 1 / left)
                x = x + (end - x) / left + shrink * sd * noise
                log_weight += (noise.square() - ((x - mean) / sd).square()) / 2 + math.log(shrink)
            else:
                x = mean + sd * noise
            # A lost path carries on from a safe place, so that the model never sees it outside.
            alive &= self._model.contains(x) & (sd > 0)
            x = torch.where(alive, x, start)
        return torch.where(alive & ~log_weight.isnan(), log_weight, -math.inf)
