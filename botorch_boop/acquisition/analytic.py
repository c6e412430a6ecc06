"""Acquisition per unit of predicted effort, one point at a time."""

from __future__ import annotations

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import ExpectedImprovement, LogExpectedImprovement
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_boop.acquisition.costs import Cost, log_cost
from botorch_boop.acquisition.efforts import FromEfforts
from botorch_boop.models.features import mean_and_sd, stack_features


class CostAwareEI(FromEfforts, ExpectedImprovement):
    """Expected improvement per unit of effort: EI(x) / Ĝ(x).

    Ĝ is the exponential of the cost model's posterior mean at `effort_features(model, x, best_f)`
    (Gustafsson, Villani and Stockhammar 2021, equation 3). EI underflows far from the incumbent,
    so `LogCostAwareEI` is easier to optimise.

    Args:
        model: Any BoTorch model of the objective.
        cost_model: A `CostGP`, or another model of log effort that needs those features. Or else
            one of BoTorch's cost models or cost-aware utilities, which give the cost at x itself.
        best_f: The incumbent's value: the best posterior mean among evaluated points.
        posterior_transform: Needed for a model with several outputs.
        maximize: Whether larger values are better.

    Example:
        >>> from botorch_boop import CostGP, HeteroscedasticGP, effort_features
        >>> X = torch.tensor([[0.1], [0.5], [0.9]], dtype=torch.float64)
        >>> model = HeteroscedasticGP(X, X.sin(), torch.full_like(X, 1e-4))
        >>> cost_model = CostGP(effort_features(model, X, 0.8), 1000 * X)
        >>> CostAwareEI(model, cost_model, best_f=0.8)(X.unsqueeze(-2)).shape
        torch.Size([3])
    """

    def __init__(
        self,
        model: Model,
        cost_model: Cost,
        best_f: float | Tensor,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
    ) -> None:
        super().__init__(model, as_float64(best_f), posterior_transform, maximize)
        self.cost_model = cost_model

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch_shape x 1 x d` candidates to `batch_shape` values."""
        return super().forward(X) / log_effort(self, X, whole=True).exp()


class LogCostAwareEI(FromEfforts, LogExpectedImprovement):
    """log EI(x) − log Ĝ(x): the maximiser of `CostAwareEI`, with gradients that do not vanish.

    The arguments are those of `CostAwareEI`.

    Example:
        >>> from botorch_boop import CostGP, HeteroscedasticGP, effort_features
        >>> X = torch.tensor([[0.1], [0.5], [0.9]], dtype=torch.float64)
        >>> model = HeteroscedasticGP(X, X.sin(), torch.full_like(X, 1e-4))
        >>> cost_model = CostGP(effort_features(model, X, 0.8), 1000 * X)
        >>> LogCostAwareEI(model, cost_model, best_f=0.8)(X.unsqueeze(-2)).isfinite().all()
        tensor(True)
    """

    def __init__(
        self,
        model: Model,
        cost_model: Cost,
        best_f: float | Tensor,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
    ) -> None:
        super().__init__(model, as_float64(best_f), posterior_transform, maximize)
        self.cost_model = cost_model

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch_shape x 1 x d` candidates to `batch_shape` values."""
        return super().forward(X) - log_effort(self, X, whole=True)


def as_float64(best_f: float | Tensor) -> Tensor:
    """BoTorch would store a Python float as float32, which rounds 12345.6789 to 12345.6787."""
    return best_f if isinstance(best_f, Tensor) else torch.tensor(best_f, dtype=torch.float64)


def log_effort(acqf: AcquisitionFunction, X: Tensor, whole: bool = False) -> Tensor:
    """By its `cost_model`, of each of `... x q x d` points or of each `whole` batch."""

    def features() -> Tensor:
        if acqf.best_f is None:
            raise ValueError("this cost model takes effort_features, so pass a best_f for them")
        objective = getattr(acqf, "objective", None)
        mean, sd = mean_and_sd(acqf.model, X, acqf.posterior_transform, objective)
        gap = mean - acqf.best_f.to(mean).unsqueeze(-1)
        return stack_features(X, gap if getattr(acqf, "maximize", True) else -gap, sd)

    return log_cost(acqf.cost_model, X, features, whole)
