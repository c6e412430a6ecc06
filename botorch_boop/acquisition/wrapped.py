"""Any of BoTorch's acquisition functions, per unit of effort."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    OneShotAcquisitionFunction,
    PosteriorMean,
    qKnowledgeGradient,
    qSimpleRegret,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.generation.gen import gen_candidates_scipy
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_boop.acquisition.analytic import as_float64, log_effort
from botorch_boop.acquisition.costs import Cost
from botorch_boop.acquisition.efforts import View, training_points
from botorch_boop.models.cost import CostGP
from botorch_boop.models.errors import MeaninglessError


class CostAwareAcquisition(AcquisitionFunction):
    """Any baseline acquisition per unit of effort: a(x) / Ĝ(x), or log a(x) − log Ĝ(x).

    For a joint batch, Ĝ is the effort of all its points together. Around `qKnowledgeGradient`, it
    divides the gain over the `current_value`, which by default is the top of the posterior mean.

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

    def __new__(cls, baseline: Any = None, *_: Any, **__: Any) -> CostAwareAcquisition:
        is_one_shot = cls is CostAwareAcquisition and isinstance(baseline, qKnowledgeGradient)
        return object.__new__(_CostAwareKnowledgeGradient if is_one_shot else cls)

    def __init__(
        self,
        baseline: AcquisitionFunction,
        cost_model: Cost,
        best_f: float | Tensor | None = None,
        log: bool | None = None,
    ) -> None:
        AcquisitionFunction.__init__(self, baseline.model)
        if isinstance(baseline, OneShotAcquisitionFunction) != isinstance(self, qKnowledgeGradient):
            raise MeaninglessError(
                f"{type(baseline).__name__} gives no gain of one step to set against its cost; "
                "use qKnowledgeGradient"
            )
        is_plain = _has_several_objectives(baseline) and not isinstance(cost_model, CostGP)
        view = View(baseline.model) if is_plain else _view_of(baseline)
        best_f = getattr(baseline, "best_f", None) if best_f is None else best_f
        if best_f is None and isinstance(cost_model, CostGP):
            raise ValueError(f"{type(baseline).__name__} has no best_f; pass one for the features")
        self.baseline = baseline
        self.cost_model = cost_model
        self.posterior_transform, self.objective = view.posterior_transform, view.objective
        self.maximize = view.maximize
        self._log = baseline._log if log is None else log
        self.register_buffer("best_f", None if best_f is None else as_float64(best_f))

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

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        if X_pending is not None or self.X_pending is not None:
            self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Hand pending points to the baseline."""
        self.baseline.set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch_shape x q x d` candidates to `batch_shape` values."""
        value = self.baseline(X)
        if self._log:
            return value - log_effort(self, X, whole=True)
        if (value < 0).any():
            raise ValueError(
                f"{type(self.baseline).__name__} gave a negative value, which dividing by effort "
                "would raise; use a non-negative baseline, or pass log=True if it returns logs"
            )
        return value / log_effort(self, X, whole=True).exp()


class _CostAwareKnowledgeGradient(CostAwareAcquisition, qKnowledgeGradient):
    """`optimize_acqf` adds the fantasies' maximisers only for a `qKnowledgeGradient`."""

    def __init__(
        self,
        baseline: qKnowledgeGradient,
        cost_model: Cost,
        best_f: float | Tensor | None = None,
        log: bool | None = None,
    ) -> None:
        if getattr(baseline, "cost_aware_utility", None) is not None:
            raise MeaninglessError("the baseline has a cost_aware_utility, so it is cost-aware")
        # Without a current value, the baseline gives a height. Only a gain can be set against cost.
        is_gain = baseline.current_value is not None
        now = baseline.current_value if is_gain else _best_mean(baseline)
        super().__init__(baseline, cost_model, now if best_f is None else best_f, log)
        self._height = 0.0 if is_gain else now
        self.num_fantasies, self.inner_sampler = baseline.num_fantasies, baseline.inner_sampler
        self.project = getattr(baseline, "project", None)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        return self._per_effort(self.baseline(X), self.extract_candidates(X))

    @t_batch_mode_transform()
    def evaluate(self, X: Tensor, bounds: Tensor, **kwargs: Any) -> Tensor:
        return self._per_effort(self.baseline.evaluate(X, bounds, **kwargs), X)

    def _per_effort(self, value: Tensor, X: Tensor) -> Tensor:
        """Poor maximisers give a loss. As in BoTorch, that is multiplied by the cost."""
        gain, cost = value - self._height, log_effort(self, X, whole=True).exp()
        return torch.where(gain > 0, gain / cost, gain * cost)


def _best_mean(baseline: qKnowledgeGradient) -> Tensor:
    """The top of the posterior mean, within the model's bounds or else the range of its points."""
    model, X = baseline.model, training_points(baseline.model)
    if getattr(baseline, "project", None) is not None:
        raise MeaninglessError("give the baseline its current_value, at the target fidelity")
    if baseline.objective is None:
        mean = PosteriorMean(model, baseline.posterior_transform)
    else:
        settings = baseline.inner_sampler, baseline.objective, baseline.posterior_transform
        mean = qSimpleRegret(model, *settings)
    low, high = model.bounds if hasattr(model, "bounds") else X.aminmax(dim=0)
    with torch.enable_grad():
        start = X[mean(X[:, None]).argmax()].view(1, 1, -1)
        return gen_candidates_scipy(start, mean, low.to(X), high.to(X))[1].detach().max()


def _has_several_objectives(baseline: AcquisitionFunction) -> bool:
    return hasattr(baseline, "ref_point") or hasattr(baseline, "partitioning")


def _view_of(baseline: AcquisitionFunction) -> View:
    """The model, as the baseline sees it."""
    if _has_several_objectives(baseline):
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
