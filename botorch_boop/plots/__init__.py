"""Pictures of a search and of a forecast. Each function returns a new matplotlib figure."""

from botorch_boop.plots.filters import state_space
from botorch_boop.plots.forecast import (
    difference,
    fan_chart,
    impulse_responses,
    shrinkage,
    volatility,
)
from botorch_boop.plots.inference import corner, profiles
from botorch_boop.plots.search import evaluation, progress
from botorch_boop.plots.structure import calibration, decomposition
from botorch_boop.plots.surface import confidence, surrogate

__all__ = [
    "calibration",
    "confidence",
    "corner",
    "decomposition",
    "difference",
    "evaluation",
    "fan_chart",
    "impulse_responses",
    "profiles",
    "progress",
    "shrinkage",
    "state_space",
    "surrogate",
    "volatility",
]
