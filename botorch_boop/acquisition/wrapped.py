"""Any of BoTorch's acquisition functions, per unit of effort."""

from __future__ import annotations

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_boop.acquisition.analytic import _log_effort, as_float64
from botorch_boop.acquisition.efforts import View
from botorch_boop.models.errors import MeaninglessError


class CostAwareAcquisition(AcquisitionFunction):
    """Any baseline acquisition per unit of effort: a(x) / Ĝ(x), or log a(x) − log Ĝ(x).

    For a joint batch, Ĝ is the effort of all its points together.

    Args:
        baseline: An acquisition function that is never negative, or the log of one. Its model,
            objective, posterior transform and direction are used for the features.
        cost_model: As for `CostAwareEI`.
        best_f: The incumbent's value, for the features. The default is the baseline's own.
        log: Whether the baseline returns logs. BoTorch's own classes say so themselves.

    Example:
        >>> from botorch.acquisition import ProbabilityOfImprovement
        >>> from botorch_boop import CostGP, HeteroscedasticGP, effort_features
        >>> X = torch.tensor([[0.1], [0.5], [0.9]], dtype=torch.float64)
        >>> model = HeteroscedasticGP(X, X.sin(), torch.full_like(X, 1e-4))
        >>> cost_model = CostGP(effort_features(model, X, 0.8), 1000 * X)
        >>> pi = ProbabilityOfImprovement(model, best_f=0.8)
        >>> CostAwareAcquisition(pi, cost_model)(X.unsqueeze(-2)).shape
        torch.Size([3])
    """

    def __init__(
        self,
        baseline: AcquisitionFunction,
        cost_model: Model,
        best_f: float | Tensor | None = None,
        log: bool | None = None,
    ) -> None:
        super().__init__(baseline.model)
        view = _view_of(baseline)
        best_f = getattr(baseline, "best_f", None) if best_f is None else best_f
        if best_f is None:
            raise ValueError(f"{type(baseline).__name__} has no best_f; pass one for the features")
        self.baseline = baseline
        self.cost_model = cost_model
        self.posterior_transform, self.objective = view.posterior_transform, view.objective
        self.maximize = view.maximize
        self._log = baseline._log if log is None else log
        self.register_buffer("best_f", as_float64(best_f))

    @classmethod
    def from_efforts(
        cls,
        baseline: AcquisitionFunction,
        train_G: Tensor,
        best_f: float | Tensor | None = None,
        log: bool | None = None,
    ) -> CostAwareAcquisition:
        """Build the features and fit the cost GP, for a baseline that need have no `best_f`.

        Args:
            baseline: Its model's points must be in the order in which they were chosen.
            train_G: `n x 1` efforts of those points.
            best_f: The default is the best posterior mean among them.
            log: As for the class.

        Example:
            >>> from botorch.acquisition import qLogNoisyExpectedImprovement
            >>> from botorch_boop import HeteroscedasticGP
            >>> X = torch.tensor([[0.1], [0.5], [0.9]], dtype=torch.float64)
            >>> model = HeteroscedasticGP(X, X.sin(), torch.full_like(X, 1e-2))
            >>> baseline = qLogNoisyExpectedImprovement(model, X_baseline=X)
            >>> CostAwareAcquisition.from_efforts(baseline, 1000 * X)(X[:, None] + 0.05).shape
            torch.Size([3])
        """
        cost_model, best_mean = _view_of(baseline).priced(train_G)
        return cls(baseline, cost_model, best_mean if best_f is None else best_f, log)

    @property
    def X_pending(self) -> Tensor | None:
        """The baseline's pending points."""
        return getattr(self.baseline, "X_pending", None)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Hand pending points to the baseline."""
        self.baseline.set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch_shape x q x d` candidates to `batch_shape` values."""
        value = self.baseline(X)
        if self._log:
            return value - _log_effort(self, X)
        if (value < 0).any():
            raise ValueError(
                f"{type(self.baseline).__name__} gave a negative value, which dividing by effort "
                "would raise; use a non-negative baseline, or pass log=True if it returns logs"
            )
        return value / _log_effort(self, X).exp()


def _view_of(baseline: AcquisitionFunction) -> View:
    """The model, as the baseline sees it."""
    if hasattr(baseline, "ref_point") or hasattr(baseline, "partitioning"):
        raise MeaninglessError(
            "effort is predicted from how a point stands against one incumbent, which "
            f"{type(baseline).__name__} with its several objectives does not have"
        )
    transform = getattr(baseline, "posterior_transform", None)
    if (index := getattr(baseline, "objective_index", None)) is not None:  # Constrained EI.
        weights = torch.eye(baseline.model.num_outputs, dtype=torch.float64)[index]
        transform = ScalarizedPosteriorTransform(weights)
    objective, maximize = getattr(baseline, "objective", None), getattr(baseline, "maximize", True)
    return View(baseline.model, transform, objective, maximize=maximize)
