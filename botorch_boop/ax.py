"""Running the model and the acquisition function inside Ax."""

from __future__ import annotations

from typing import Any

try:
    from ax.adapter.data_utils import ExperimentData
    from ax.adapter.registry import Generators, MBM_X_trans
    from ax.adapter.transforms.base import Transform
    from ax.adapter.transforms.derelativize import Derelativize
    from ax.core.objective import Objective
    from ax.core.observation import ObservationData
    from ax.core.optimization_config import OptimizationConfig
    from ax.core.search_space import SearchSpaceDigest
    from ax.generation_strategy.generation_node import GenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generation_strategy.transition_criterion import MinTrials
    from ax.generators.torch.botorch_modular.acquisition import Acquisition
    from ax.generators.torch.botorch_modular.surrogate import (
        ModelConfig,
        SurrogateSpec,
        submodel_input_constructor,
    )
    from ax.generators.torch.botorch_modular.utils import fit_botorch_model
    from ax.generators.torch_base import TorchOptConfig
    from ax.storage.botorch_modular_registry import (
        register_acquisition,
        register_acquisition_function,
        register_model,
    )
    from ax.storage.transform_registry import register_transform
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "botorch_boop.ax needs the ax extra: pip install 'botorch-boop[ax]'", name=error.name
    ) from error

import numpy as np
from botorch.models import SingleTaskGP
from botorch.utils.datasets import SupervisedDataset
from scipy.optimize import LinearConstraint

from botorch_boop.acquisition.constructors import (
    CostAwareEI,
    LogCostAwareEI,
    RegretReduction,
    qLogCostAwareEI,
)
from botorch_boop.models.heteroscedastic import HeteroscedasticGP
from botorch_boop.models.peak.model import PeakGP

__all__ = ["generation_strategy"]


class Uphill(Transform):
    """Negates a metric that is minimised, since `PeakGP` is shaped around a maximum."""

    def __init__(self, *args: Any, adapter: Any = None, **kwargs: Any) -> None:
        super().__init__(*args, adapter=adapter, **kwargs)
        objective = adapter._optimization_config.objective  # As Ax's own transforms do.
        downhill = objective.is_single_objective and objective.minimize
        self._negated = objective.metric_signatures if downhill else []

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        observed = experiment_data.observation_data
        for metric in self._negated:
            observed["mean", metric] = -observed["mean", metric]
        return experiment_data

    def transform_optimization_config(
        self, optimization_config: OptimizationConfig, *_: Any, **__: Any
    ) -> OptimizationConfig:
        if self._negated:
            objective = optimization_config.objective
            optimization_config.objective = Objective(
                expression=objective.metric_names[0],
                metric_name_to_signature=objective.metric_name_to_signature,
            )
        return optimization_config

    def _transform_observation_data(self, observation_data: list[ObservationData]) -> Any:
        for each in observation_data:
            signs = np.where(np.isin(each.metric_signatures, self._negated), -1, 1)
            each.means, each.covariance = (
                signs * each.means,
                np.outer(signs, signs) * each.covariance,
            )
        return observation_data

    _untransform_observation_data = _transform_observation_data


class WithinConstraints(Acquisition):
    """Hands the parameter constraints on to `PeakGP`. Ax gives them only to its optimiser."""

    def __init__(
        self,
        *,
        torch_opt_config: TorchOptConfig,
        botorch_acqf_options: dict[str, Any] | None = None,
        **others: Any,
    ) -> None:
        options = dict(botorch_acqf_options or {})
        if torch_opt_config.linear_constraints is not None:
            A, most = (each.cpu().numpy() for each in torch_opt_config.linear_constraints)
            options["parameter_constraints"] = [LinearConstraint(A, ub=most.ravel())]
        super().__init__(torch_opt_config=torch_opt_config, botorch_acqf_options=options, **others)


# So that a client that uses them can be saved and loaded.
register_transform(Uphill)
register_acquisition(WithinConstraints)
register_model(HeteroscedasticGP)
register_model(PeakGP)
for _each in (CostAwareEI, LogCostAwareEI, qLogCostAwareEI, RegretReduction):
    register_acquisition_function(_each)


@submodel_input_constructor.register(PeakGP)
def _peak_inputs(
    _: type,
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: SearchSpaceDigest,
    **__: Any,
) -> dict[str, Any]:
    """`PeakGP` scales its own inputs, so it gets the bounds in place of a transform."""
    data = {"train_X": dataset.X, "train_Y": dataset.Y, "train_Yvar": dataset.Yvar}
    bounds = dataset.X.new_tensor(search_space_digest.bounds).T
    return {**data, "bounds": bounds, **model_config.model_options}


@fit_botorch_model.register(PeakGP)
def _fit_peak(model: PeakGP, **_: Any) -> None:
    """It was fitted when it was made."""


# A PeakGP's state holds its data, which a fold of a cross-validation must not see.
_FOR_PEAK_GP = {
    "refit_on_cv": True,
    "warm_start_refit": False,
    "acquisition_class": WithinConstraints,
}


def generation_strategy(
    *,
    effort_metric: str = "effort",
    initial_trials: int = 5,
    seed: int | None = None,
    peak: bool = False,
) -> GenerationStrategy:
    """Sobol points, and then Ax's modular generator with `HeteroscedasticGP` and `qLogCostAwareEI`.

    Args:
        effort_metric: The tracking metric that holds each trial's effort. A plain number will do.
        initial_trials: How many Sobol points come first.
        seed: For the Sobol points.
        peak: Use `PeakGP` and `RegretReduction` instead, as `maximize` does. They need no
            effort metric.

    Example:
        >>> generation_strategy(seed=0).name
        'Sobol+BOOP'
    """
    model, acquisition = (PeakGP, RegretReduction) if peak else (HeteroscedasticGP, qLogCostAwareEI)
    # A stock GP takes the effort with or without a standard error.
    others = {} if peak else {effort_metric: [ModelConfig(botorch_model_class=SingleTaskGP)]}
    boop = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={
            "surrogate_spec": SurrogateSpec(
                [ModelConfig(botorch_model_class=model)], metric_to_model_configs=others
            ),
            "botorch_acqf_class": acquisition,
            "botorch_acqf_options": {"effort_metric": effort_metric},
            # Ax's usual transforms would standardise the effort, whose log is needed.
            "transforms": [*MBM_X_trans, Derelativize, *([Uphill] if peak else [])],
            **(_FOR_PEAK_GP if peak else {}),
        },
    )
    sobol = GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed})
    enough = MinTrials(threshold=initial_trials, transition_to="BOOP", use_all_trials_in_exp=True)
    nodes = [
        GenerationNode("Sobol", [sobol], transition_criteria=[enough]),
        GenerationNode("BOOP", [boop]),
    ]
    return GenerationStrategy(name="Sobol+BOOP", nodes=nodes)
