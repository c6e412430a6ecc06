"""Monte Carlo estimators, each an endless stream of ever better estimates.

``estimators.bvar`` holds the steady-state BVAR, ``estimators.chib`` Chib's method for any Gibbs
sampler, and ``estimators.smc`` the likelihoods of diffusions and state-space models.
"""

from estimators.estimate import DoubtfulEstimateWarning, Estimate

__all__ = ["DoubtfulEstimateWarning", "Estimate"]
