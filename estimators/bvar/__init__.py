"""The steady-state Bayesian VAR with a Minnesota prior: evidence, draws and forecasts."""

from estimators.bvar.draws import PosteriorDraws
from estimators.bvar.lags import select_lags
from estimators.bvar.model import SteadyStateBVAR

__all__ = ["PosteriorDraws", "SteadyStateBVAR", "select_lags"]
