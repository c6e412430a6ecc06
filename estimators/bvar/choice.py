"""Choosing a BVAR: the box of its hyperparameters, and its merit beside other laws of errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm
from torch import Tensor

from estimators.bvar.errors import ERRORS
from estimators.bvar.hyperparameters import BOUNDS, CUSTOMARY, ERROR_BOUNDS, WithHyperprior
from estimators.bvar.model import SteadyStateBVAR

# The paper's box is linear, and open at zero.
PAPER_BOUNDS = {"lambda1": (1e-3, 5.0), "lambda2": (1e-3, 1.0), "lambda3": (0.0, 5.0)}
PAPER_ESTIMATOR: dict[str, Any] = {
    "method": "chib",
    "chains": 1,
    "burn_in": 2500,
    "first_batch": 500,
    "batch_size": 200,
}


class Candidate:
    """A model, and the hyperparameters that a search may tune.

    Attributes:
        estimator: Their log marginal likelihood or log score.
        objective: The same, with any hyperprior.
        bounds: Their names and their box. One that is held has equal bounds.
        free: The names of those that are searched.
        customary: Each usual set of λs.
    """

    def __init__(
        self,
        model: SteadyStateBVAR,
        estimator: Callable[..., Any],
        bounds: Mapping[str, tuple[float, float]],
        each_series: bool = False,
        hyperprior: float | None = None,
        paper: bool = False,
    ) -> None:
        self.model, self._series = model, model.names if each_series else ()
        self.estimator = self.objective = estimator
        if hyperprior is not None:
            self.objective = WithHyperprior(estimator, len(self._series), hyperprior)
        usual: dict[str, Any] = {**(PAPER_BOUNDS if paper else BOUNDS)}
        usual |= {name: ERROR_BOUNDS[name] for name in ERRORS[model.errors]}
        box = {name: (*bounds.get(name, side[:2]), *side[2:]) for name, side in usual.items()}
        self.bounds = self.spread(box)
        self.free = list(self.bounds)
        self.customary = [self.spread(dict(zip(BOUNDS, at, strict=True))) for at in CUSTOMARY]

    def hold(self, values: Mapping[str, float]) -> None:
        self.bounds |= {name: (value, value) for name, value in values.items()}
        self.free = [name for name in self.free if name not in values]

    def merit(self, maximum: float, integrated: float | None = None) -> float:
        """What ranks candidates: the log evidence with the hyperparameters `integrated` out.

        Without that, a tuned ν, ρ or σ must raise the `maximum` by a nat, as in AIC.
        """
        tuned = len(ERROR_BOUNDS.keys() & self.free)
        return maximum - tuned if integrated is None else integrated

    def penalty(self, x: Tensor) -> float:
        """How much the objective is below the estimator at `x`."""
        return self.objective.penalty(x)[0] if isinstance(self.objective, WithHyperprior) else 0.0

    def log_hyperprior_mass(self) -> float:
        """The log of the mean of exp(−penalty) over the box, by which an evidence is too high.

        The penalty is that of normals about a common mean, which is integrated out last.
        """
        if not isinstance(self.objective, WithHyperprior):
            return 0.0
        sd, n = self.objective.sd, self.objective.series
        low, high = np.log([side[:2] for side in self.bounds.values()][1 : 1 + n]).T[..., None]
        mean = np.linspace(low.min() - 6 * sd, high.max() + 6 * sd, 20_001)
        spread = (norm.cdf(high, mean, sd) - norm.cdf(low, mean, sd)) / (high - low).clip(1e-300)
        each = np.where(high > low, np.log(spread.clip(1e-300)), norm.logpdf(low, mean, sd))
        step = (mean[1] - mean[0]) * math.sqrt(n / 2 / math.pi) / sd
        return float(logsumexp((math.log(math.sqrt(2 * math.pi) * sd) + each).sum(0), b=step))

    def spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With lambda2 standing for that of each series, if they have their own."""
        names = [f"lambda2[{name}]" for name in self._series] or ["lambda2"]
        return {
            each: value
            for name, value in values.items()
            for each in (names if name == "lambda2" else [name])
        }
