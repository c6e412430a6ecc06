"""Generalised linear mixed models: maximum likelihood, posterior draws and evidence."""

from estimators.glmm.effects import Effect
from estimators.glmm.model import MixedModel
from estimators.glmm.results.draws import MixedDraws
from estimators.glmm.results.fit import MixedFit
from estimators.glmm.spatial import moran_basis

__all__ = ["Effect", "MixedDraws", "MixedFit", "MixedModel", "moran_basis"]
