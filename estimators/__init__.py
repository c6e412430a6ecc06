"""Monte Carlo estimators, each an endless stream of ever better estimates.

``estimators.bvar`` holds the steady-state BVAR, and ``estimators.chib`` Chib's method for any
Gibbs sampler.
"""

from estimators.estimate import DoubtfulEstimateWarning, Estimate

__all__ = ["DoubtfulEstimateWarning", "Estimate"]
