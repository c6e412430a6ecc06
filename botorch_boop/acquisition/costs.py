"""What a point costs, by a model of ours or by one of BoTorch's."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import torch
from botorch.acquisition.cost_aware import CostAwareUtility, InverseCostWeightedUtility
from botorch.exceptions import BotorchTensorDimensionError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor

from botorch_boop.models.cost import CostGP, predict_log_effort

Cost: TypeAlias = Model | CostAwareUtility

# A utility that draws its costs gets this many fixed quasi-random draws.
_DRAWS = 64
_DTYPES = torch.float64, torch.float32


def takes_features(cost: Cost, d: int) -> bool:
    """Whether it is a model of log effort on `effort_features`, as a `CostGP` is.

    Anything that can take the `d` parameters alone is read as BoTorch reads it: as the cost there.
    """
    if isinstance(cost, CostGP | CostAwareUtility):
        return isinstance(cost, CostGP)
    if (inputs := getattr(cost, "train_inputs", None)) and isinstance(inputs[0], Tensor):
        return inputs[0].shape[-1] > d and not _can_take(cost, inputs[0].new_ones(1, d))
    return not any(_can_take(cost, torch.ones(1, d, dtype=each)) for each in _DTYPES)


def log_cost(cost: Cost, X: Tensor, features: Callable[[], Tensor], whole: bool = False) -> Tensor:
    """The log cost of each of `... x q x d` points, or of each `whole` batch.

    `features` gives their `effort_features`, and is called only if those are needed.
    """
    if takes_features(cost, X.shape[-1]):
        each = predict_log_effort(cost, features())
        return each.logsumexp(-1) if whole else each
    utility = cost if isinstance(cost, CostAwareUtility) else InverseCostWeightedUtility(cost)
    return _implied_by(utility, X if whole else X.unsqueeze(-2))


@torch.no_grad()
def _can_take(model: Model, X: Tensor) -> bool:
    try:
        return model.posterior(X).mean.shape == (1, model.num_outputs)
    except (IndexError, RuntimeError, ValueError, BotorchTensorDimensionError):
        return False


def _drawn(posterior: Posterior) -> Tensor:
    return get_sampler(posterior, torch.Size([_DRAWS]), seed=0)(posterior)


def _implied_by(utility: CostAwareUtility, X: Tensor) -> Tensor:
    """Its values at two gains give the log cost, whether it takes gains or their logs."""
    gain = X.new_ones(1, *X.shape[:-2])
    one, two = (utility(X, k * gain, sampler=_drawn).mean(0) for k in (1, 2))
    takes_logs = (two - one - 1).abs() < (two - 2 * one).abs()
    return torch.where(takes_logs, 1 - one, -one.clamp_min(1e-30).log())
