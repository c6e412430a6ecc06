"""Expected improvement per unit of effort, for batches and pending points."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from botorch.acquisition.logei import qLogExpectedImprovement
from botorch.acquisition.objective import (
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_boop.acquisition.analytic import as_float64, log_effort
from botorch_boop.acquisition.costs import Cost
from botorch_boop.acquisition.efforts import FromEfforts


class qLogCostAwareEI(FromEfforts, qLogExpectedImprovement):
    """log E[max_j I(x_j) / Ĝ(x_j)] over a batch and the pending points, where I is improvement.

    Each point's improvement is set against its own effort. For one point this is
    `LogCostAwareEI`. Dividing the batch's improvement by its summed effort instead would favour
    padding a good or pending point with useless cheap ones.

    Args:
        model: Any BoTorch model of the objective.
        cost_model: As for `CostAwareEI`.
        best_f: The incumbent's value, after `posterior_transform` and `objective`.
        sampler, objective, posterior_transform, X_pending, constraints, kwargs: As for
            `qLogExpectedImprovement`. To minimise, pass a transform or objective that negates.

    Example:
        >>> import torch
        >>> from botorch_boop import CostGP, HeteroscedasticGP, effort_features
        >>> X = torch.tensor([[0.1], [0.5], [0.9]], dtype=torch.float64)
        >>> model = HeteroscedasticGP(X, X.sin(), torch.full_like(X, 1e-4))
        >>> cost_model = CostGP(effort_features(model, X, 0.8), 1000 * X)
        >>> acqf = qLogCostAwareEI(model, cost_model, best_f=0.8, X_pending=X[:1] + 0.1)
        >>> acqf(X.unsqueeze(0)).shape  # One batch of three points.
        torch.Size([1])
    """

    def __init__(
        self,
        model: Model,
        cost_model: Cost,
        best_f: float | Tensor,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: list[Callable[[Tensor], Tensor]] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            model,
            as_float64(best_f),
            sampler=sampler,
            objective=objective,
            posterior_transform=posterior_transform,
            X_pending=X_pending,
            constraints=constraints,
            **kwargs,
        )
        self.cost_model = cost_model

    def _non_reduced_forward(self, X: Tensor) -> Tensor:
        """Log improvement per effort, `samples x batch_shape x q`, pending points included."""
        each = log_effort(self, X)
        each = each.unsqueeze(-2) if is_ensemble(self.model) else each
        return super()._non_reduced_forward(X) - each
