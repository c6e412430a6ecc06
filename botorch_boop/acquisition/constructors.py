"""Input constructors, by which Ax builds the acquisition functions from an experiment's data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_boop.acquisition.analytic import CostAwareEI, LogCostAwareEI
from botorch_boop.acquisition.monte_carlo import qLogCostAwareEI
from botorch_boop.models.cost import CostGP, mean_and_sd, stack_features

__all__ = ["CostAwareEI", "LogCostAwareEI", "qLogCostAwareEI"]

TrainingData: TypeAlias = SupervisedDataset | Mapping[Any, SupervisedDataset]


@acqf_input_constructor(CostAwareEI, LogCostAwareEI)
def _analytic_inputs(
    model: Model,
    training_data: TrainingData,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
    cost_model: Model | None = None,
    effort_metric: str = "effort",
    best_f: float | Tensor | None = None,
    maximize: bool = True,
) -> dict[str, Any]:
    """An argument that is not named here would be dropped in silence."""
    if constraints or (X_pending is not None and len(X_pending)):
        raise ValueError("pending trials and outcome constraints need qLogCostAwareEI")
    sign = 1.0 if maximize else -1.0

    def height(X: Tensor) -> Tensor:
        return sign * mean_and_sd(model, X, posterior_transform)[0]

    with torch.no_grad():
        top = height(_datasets(training_data)[0].X).max()
    return {
        "model": model,
        "cost_model": cost_model or _fit_cost(training_data, effort_metric, height),
        "best_f": sign * top if best_f is None else best_f,
        "posterior_transform": posterior_transform,
        "maximize": maximize,
    }


@acqf_input_constructor(qLogCostAwareEI)
def _monte_carlo_inputs(
    model: Model,
    training_data: TrainingData,
    objective: MCAcquisitionObjective | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
    cost_model: Model | None = None,
    effort_metric: str = "effort",
    best_f: float | Tensor | None = None,
) -> dict[str, Any]:
    def means(X: Tensor) -> Tensor:
        return model.posterior(X, posterior_transform=posterior_transform).mean

    def height(X: Tensor) -> Tensor:
        return means(X)[..., 0] if objective is None else objective(means(X)[None], X=X)[0]

    with torch.no_grad():
        X = _datasets(training_data)[0].X
        heights = height(X)
        for constraint in constraints or []:  # The incumbent is feasible, if any point is.
            heights = heights.where(constraint(means(X)) <= 0, heights.min())
    return {
        "model": model,
        "cost_model": cost_model or _fit_cost(training_data, effort_metric, height),
        "best_f": heights.max() if best_f is None else best_f,
        "objective": objective,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
        "constraints": constraints,
    }


def _datasets(training_data: TrainingData) -> list[SupervisedDataset]:
    return list(training_data.values()) if isinstance(training_data, Mapping) else [training_data]


def _fit_cost(
    training_data: TrainingData, metric: str, height: Callable[[Tensor], Tensor]
) -> CostGP:
    """Fit to the effort metric, with each row's features rebuilt from the rows before it."""
    found = [each for each in _datasets(training_data) if metric in each.outcome_names]
    if not found:
        raise ValueError(f"report effort as a metric named {metric!r}, or pass a cost_model")
    X, effort = found[0].X, found[0].Y[:, [found[0].outcome_names.index(metric)]]
    if not (effort > 0).all():
        raise ValueError(f"{metric} must arrive as it was reported; leave out Ax's Y transforms")
    with torch.no_grad():
        y = height(X)
        gp = SingleTaskGP(X, y[:, None], input_transform=Normalize(X.shape[-1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    with torch.no_grad():
        # Row i of a Cholesky factor holds the forecast of value i from the values before it.
        prior = gp.likelihood(gp.forward(gp.train_inputs[0]))
        root = torch.linalg.cholesky(prior.covariance_matrix)
        white = torch.linalg.solve_triangular(
            root, (gp.train_targets - prior.mean)[:, None], upper=False
        )
        sd = root.diagonal() * gp.outcome_transform.stdvs[0]
        gap = y - sd * white[:, 0] - torch.cat([y[:1], y.cummax(0).values[:-1]])
    cost_model = CostGP(stack_features(X, gap, sd), effort)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(cost_model.likelihood, cost_model))
    return cost_model
