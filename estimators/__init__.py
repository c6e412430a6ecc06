"""Monte Carlo estimators, each an endless stream of ever better estimates.

``SimulatedMean``, ``SimulatedLikelihood``, ``SyntheticLikelihood``, ``InverseBinomial`` and
``Replicated`` make one of your own simulator, and ``with_module`` lets that be an ``nn.Module``.
``estimators.bvar`` holds the steady-state BVAR, ``estimators.chib`` Chib's method for any Gibbs
sampler, and ``estimators.smc`` the likelihoods of diffusions and state-space models.
``estimators.imh`` draws from any log density, and ``estimators.glmm`` builds mixed models.
"""

from estimators.estimate import DoubtfulEstimateWarning, Estimate
from estimators.evidence import log_evidence
from estimators.gradient import fisher_gradient
from estimators.modes.find import Mode, find_mode
from estimators.simulated.binomial import InverseBinomial
from estimators.simulated.likelihood import SimulatedLikelihood
from estimators.simulated.mean import SimulatedMean
from estimators.simulated.modules import with_module
from estimators.simulated.replicated import Replicated
from estimators.simulated.synthetic import SyntheticLikelihood

__all__ = [
    "DoubtfulEstimateWarning",
    "Estimate",
    "InverseBinomial",
    "Mode",
    "Replicated",
    "SimulatedLikelihood",
    "SimulatedMean",
    "SyntheticLikelihood",
    "find_mode",
    "fisher_gradient",
    "log_evidence",
    "with_module",
]
