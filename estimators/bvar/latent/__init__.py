"""The BVAR with more unknowns: a scale for each row, and the missing cells.

Given them it is the constant model on weighted rows, so `Posterior` does most of the work.
"""

from estimators.bvar.latent.chains import LatentChains
from estimators.bvar.latent.posterior import LatentPosterior
from estimators.bvar.latent.proposal import LatentFitter

__all__ = ["LatentChains", "LatentFitter", "LatentPosterior"]
