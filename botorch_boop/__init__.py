"""Bayesian optimisation of Monte Carlo estimates: where to evaluate, and how precisely."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from botorch_boop.acquisition.analytic import CostAwareAcquisition, CostAwareEI, LogCostAwareEI
    from botorch_boop.acquisition.monte_carlo import qLogCostAwareEI
    from botorch_boop.confidence.region import (
        ConfidenceRegion,
        confidence_region,
        likelihood_ratio_test,
    )
    from botorch_boop.models.cost import CostGP, effort_features
    from botorch_boop.models.heteroscedastic import HeteroscedasticGP
    from botorch_boop.search.journal.records import load_result
    from botorch_boop.search.optimizer import Optimizer
    from botorch_boop.search.result import Result, SearchWarning
    from botorch_boop.search.run import maximize
    from botorch_boop.stopping import EarlyStopping

__all__ = [
    "ConfidenceRegion",
    "CostAwareAcquisition",
    "CostAwareEI",
    "CostGP",
    "EarlyStopping",
    "HeteroscedasticGP",
    "LogCostAwareEI",
    "Optimizer",
    "Result",
    "SearchWarning",
    "confidence_region",
    "effort_features",
    "likelihood_ratio_test",
    "load_result",
    "maximize",
    "qLogCostAwareEI",
]

# Names load on first use, so that `boop --help` need not wait for torch.
_MODULES = {
    "ConfidenceRegion": "confidence.region",
    "CostAwareAcquisition": "acquisition.analytic",
    "CostAwareEI": "acquisition.constructors",
    "CostGP": "models.cost",
    "EarlyStopping": "stopping",
    "HeteroscedasticGP": "models.heteroscedastic",
    "LogCostAwareEI": "acquisition.constructors",
    "Optimizer": "search.optimizer",
    "Result": "search.result",
    "SearchWarning": "search.result",
    "confidence_region": "confidence.region",
    "effort_features": "models.cost",
    "likelihood_ratio_test": "confidence.region",
    "load_result": "search.journal.records",
    "maximize": "search.run",
    "qLogCostAwareEI": "acquisition.constructors",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
