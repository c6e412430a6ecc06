"""Simulated likelihoods of diffusions and state-space models."""

from estimators.smc.diffusion import Diffusion
from estimators.smc.likelihood import DiffusionLikelihood
from estimators.smc.models import cev, cir, ckls, gbm, ou
from estimators.smc.particle_filter import ParticleFilter
from estimators.smc.state_space import StateSpaceModel, stochastic_volatility

__all__ = [
    "Diffusion",
    "DiffusionLikelihood",
    "ParticleFilter",
    "StateSpaceModel",
    "cev",
    "cir",
    "ckls",
    "gbm",
    "ou",
    "stochastic_volatility",
]
