"""The steady-state Bayesian VAR with a Minnesota prior: evidence and posterior draws."""

from estimators.bvar.model import PosteriorDraws, SteadyStateBVAR

__all__ = ["PosteriorDraws", "SteadyStateBVAR"]
