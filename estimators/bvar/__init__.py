"""The steady-state Bayesian VAR with a Minnesota prior: evidence, draws and forecasts."""

from estimators.bvar.draws import PosteriorDraws
from estimators.bvar.evaluation import evaluate
from estimators.bvar.hyperparameters import WithHyperprior
from estimators.bvar.lags import select_lags
from estimators.bvar.model import SteadyStateBVAR
from estimators.bvar.priors import default_priors

__all__ = [
    "PosteriorDraws",
    "SteadyStateBVAR",
    "WithHyperprior",
    "default_priors",
    "evaluate",
    "select_lags",
]
