"""Generalised linear mixed models: posterior draws and evidence."""

from estimators.glmm.effects import Effect
from estimators.glmm.model import MixedModel
from estimators.glmm.spatial import moran_basis

__all__ = ["Effect", "MixedModel", "moran_basis"]
