"""Input constructors, by which Ax builds the acquisition functions from an experiment's data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import (
    LinearMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import SingleTaskGP
from botorch.models.model import Model, ModelList
from botorch.models.transforms import Normalize
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_boop.acquisition.analytic import CostAwareEI, LogCostAwareEI
from botorch_boop.acquisition.costs import Cost
from botorch_boop.acquisition.efforts import View, fit, fit_cost
from botorch_boop.acquisition.monte_carlo import qLogCostAwareEI
from botorch_boop.acquisition.outcomes import members, objective_of, unpacked
from botorch_boop.acquisition.regret import RegretReduction
from botorch_boop.models.constraints import Given
from botorch_boop.models.errors import MeaninglessError
from botorch_boop.models.peak.model import PeakGP, remade

__all__ = ["CostAwareEI", "LogCostAwareEI", "RegretReduction", "qLogCostAwareEI"]

TrainingData: TypeAlias = SupervisedDataset | Mapping[Any, SupervisedDataset]


@acqf_input_constructor(CostAwareEI, LogCostAwareEI)
def _analytic_inputs(
    model: Model,
    training_data: TrainingData,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
    cost_model: Cost | None = None,
    effort_metric: str = "effort",
    best_f: float | Tensor | None = None,
    maximize: bool = True,
) -> dict[str, Any]:
    """An argument that is not named here would be dropped in silence."""
    if constraints or (X_pending is not None and len(X_pending)):
        raise MeaninglessError("pending trials and outcome constraints need qLogCostAwareEI")
    view = View(model, posterior_transform, maximize=maximize)
    return {
        **_priced(view, training_data, cost_model, effort_metric, best_f),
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
    cost_model: Cost | None = None,
    effort_metric: str = "effort",
    best_f: float | Tensor | None = None,
) -> dict[str, Any]:
    view = View(model, posterior_transform, objective, constraints)
    return {
        **_priced(view, training_data, cost_model, effort_metric, best_f),
        "objective": objective,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
        "constraints": constraints,
    }


@acqf_input_constructor(RegretReduction)
def _regret_inputs(
    model: Model,
    training_data: TrainingData,
    objective: MCAcquisitionObjective | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
    cost_model: Cost | None = None,
    effort_metric: str = "effort",
    parameter_constraints: Given = None,
) -> dict[str, Any]:
    """Effort is optional here. To minimise, the model is made again from the negated values."""
    if isinstance(posterior_transform, ScalarizedPosteriorTransform):
        objective = LinearMCObjective(posterior_transform.weights)
    elif posterior_transform is not None:
        raise MeaninglessError("a PeakGP's values can be scaled, but not transformed otherwise")
    objective, limits = unpacked(objective, constraints)
    index, sign = objective_of(model, objective)
    top = members(model)[index]
    if sign < 0 or parameter_constraints:
        top = remade(top, sign, parameter_constraints)
    found = _efforts(training_data, effort_metric)
    if cost_model is None and found is not None and torch.equal(found[0], top.train_X):
        cost_model = RegretReduction.from_efforts(top, found[1]).cost_model
    arguments = {"model": top, "cost_model": cost_model, "X_pending": X_pending}
    if not limits:
        return arguments
    models = [top if i == index else _without_a_peak(m) for i, m in enumerate(members(model))]
    signs = [sign if each is top else 1 for each in models for _ in range(each.num_outputs)]
    limits = [partial(_on_signed, each, signs) for each in limits]
    return arguments | {"model": ModelList(*models), "constraints": limits}


def _without_a_peak(model: Model) -> Model:
    """Ax gives every metric the same kind of model, but a constraint has no top to model."""
    if not isinstance(model, PeakGP):
        return model
    variances = None if model.train_Yvar.isnan().any() else model.train_Yvar
    scaling = Normalize(model.train_X.shape[-1], bounds=model.bounds.to(model.train_X))
    return fit(SingleTaskGP(model.train_X, model.train_Y, variances, input_transform=scaling))


def _on_signed(constraint: Callable[[Tensor], Tensor], signs: list[int], Y: Tensor) -> Tensor:
    return constraint(Y * Y.new_tensor(signs))


def _priced(
    view: View,
    training_data: TrainingData,
    cost_model: Cost | None,
    metric: str,
    best_f: float | Tensor | None,
) -> dict[str, Any]:
    if cost_model is None:
        if (found := _efforts(training_data, metric)) is None:
            raise ValueError(f"report effort as a metric named {metric!r}, or pass a cost_model")
        cost_model = fit_cost(view.features_as_chosen(found[0]), found[1])
    best_f = view.best_f(_datasets(training_data)[0].X) if best_f is None else best_f
    return {"model": view.model, "cost_model": cost_model, "best_f": best_f}


def _datasets(training_data: TrainingData) -> list[SupervisedDataset]:
    return list(training_data.values()) if isinstance(training_data, Mapping) else [training_data]


def _efforts(training_data: TrainingData, metric: str) -> tuple[Tensor, Tensor] | None:
    """The points and their `n x 1` efforts, if there is such a metric."""
    for each in _datasets(training_data):
        if metric in each.outcome_names:
            effort = each.Y[:, [each.outcome_names.index(metric)]]
            if not (effort > 0).all():
                raise ValueError(
                    f"{metric} must arrive as it was reported; leave out Ax's Y transforms"
                )
            return each.X, effort
    return None
