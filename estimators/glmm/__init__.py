"""Generalised linear mixed models: posterior draws and evidence."""

from estimators.glmm.effects import Effect, moran_basis
from estimators.glmm.model import MixedModel

__all__ = ["Effect", "MixedModel", "moran_basis"]
