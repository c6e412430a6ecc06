"""What a search method must provide, and the steps that all of them share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import LogExpectedImprovement
from botorch.models.model import Model
from torch import Tensor

from botorch_boop.acquisition.analytic import LogCostAwareEI
from botorch_boop.models.cost import CostGP, stack_features
from botorch_boop.search.history import Forecast, Observations

# The cost model learns from this many of the latest evaluations.
_COST_ROWS = 150


class Proposal(NamedTuple):
    """Where to evaluate next, in the unit cube, and how precisely."""

    x: Tensor
    forecast: Forecast | None
    stderr: float
    """A standard error that is small enough."""
    competes: bool = True
    """Whether the point is meant to beat the incumbent, and so may be dropped if it cannot."""


class Step(Protocol):
    """The models for one state of the history, and what follows from them."""

    best: Tensor
    """The point to recommend, in the unit cube."""
    converged: bool
    inferred_stderr: float
    """The noise of evaluations that reported none."""

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        """Choose the next point, given `m x d` points that are still being evaluated."""


@dataclass(frozen=True)
class Method:
    """One configuration of the search loop."""

    design: Callable[[int, int, np.random.Generator], Tensor]
    """`n x d` initial points, given n and d."""
    step: Callable[[Observations, float, np.random.Generator], Step]
    """Fits the models, given the history and the tolerance."""
    initial_points: Callable[[int], int]
    max_evaluations: Callable[[int], int]
    max_effort: float | None = None
    initial_stderr: float = float("inf")
    """How precisely to evaluate the initial points; by default one estimate is read."""
    initial_width: float = 1.0
    """The share of each side, about its middle, that the default initial points keep to."""


def cost_aware_ei(
    model: Model, data: Observations, best_f: float, fit: Callable[[CostGP], None]
) -> AcquisitionFunction:
    """`LogCostAwareEI` on the features as they were when each point was chosen.

    Until efforts differ, Ĝ is a constant, and this is plain LogEI.
    """
    chosen = [i for i, forecast in enumerate(data.forecasts) if forecast and data.effort[i] > 0]
    chosen = chosen[-_COST_ROWS:]
    effort = data.effort[chosen]
    if len(effort.unique()) < 2:
        return LogExpectedImprovement(model, data.value.new_tensor(best_f))
    mean, sd, best_then = torch.tensor(
        [(data.forecasts[i] or ())[:3] for i in chosen], dtype=torch.float64
    ).T
    cost_model = CostGP(stack_features(data.X[chosen], mean - best_then, sd), effort[:, None])
    fit(cost_model)
    return LogCostAwareEI(model, cost_model, best_f)
