"""What a model believes at a point, as features from which effort is predicted."""

from __future__ import annotations

import torch
from botorch.acquisition.objective import (
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.models.model import Model
from botorch.posteriors import Posterior, TransformedPosterior
from botorch.sampling.get_sampler import get_sampler
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_boop.models.errors import MeaninglessError

# Moments that have no closed form come from this many fixed quasi-random draws.
_DRAWS = 512


def effort_features(
    model: Model,
    X: Tensor,
    best_f: float | Tensor,
    posterior_transform: PosteriorTransform | None = None,
    maximize: bool = True,
) -> Tensor:
    """The features z = (x, D, s, u) from which effort is predicted; differentiable in `X`.

    With m and s the posterior mean and standard deviation at x, D = m − `best_f` and u = D / s.
    When minimising, D = `best_f` − m, so that a larger D is always more promising.

    Args:
        model: The model of the objective.
        X: `... x d` points.
        best_f: The incumbent's value.
        posterior_transform: As given to the acquisition function.
        maximize: As given to the acquisition function.

    Returns:
        A `... x (d + 3)` tensor. A batched model puts its batch dimensions in front of `n x d`.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> effort_features(SingleTaskGP(X, X), X, best_f=1.0).shape
        torch.Size([2, 4])
    """
    mean, sd = mean_and_sd(model, X, posterior_transform)
    return stack_features(X, mean - best_f if maximize else best_f - mean, sd)


def stack_features(X: Tensor, gap: Tensor, sd: Tensor) -> Tensor:
    """Join points (`... x d`) with their D and s (`...`) to make (x, D, s, u)."""
    gap, sd = torch.broadcast_tensors(gap, sd)
    X = X.expand(*gap.shape, X.shape[-1])
    return torch.cat([X, torch.stack([gap, sd, gap / sd], dim=-1).to(X)], dim=-1)


def mean_and_sd(
    model: Model,
    X: Tensor,
    posterior_transform: PosteriorTransform | None = None,
    objective: MCAcquisitionObjective | None = None,
) -> tuple[Tensor, Tensor]:
    """Marginal posterior moments, each `...`, at `... x d` points."""
    if X.ndim < 3:  # Separate points need no joint covariance, and each meets the whole batch.
        batch = max(0, len(_batch_shape(model)) - is_ensemble(model))
        apart = X.reshape(-1, *[1] * (batch + 1), X.shape[-1])
        moments = mean_and_sd(model, apart, posterior_transform, objective)
        mean, sd = (each[..., 0].movedim(0, -1) for each in moments)
        return (mean, sd) if X.ndim == 2 else (mean[..., 0], sd[..., 0])
    posterior = model.posterior(X, posterior_transform=posterior_transform)
    if not isinstance(objective, IdentityMCObjective | None) or not _has_moments(posterior):
        draws = get_sampler(posterior, torch.Size([_DRAWS]), seed=0)(posterior)
        draws = draws if objective is None else objective(draws, X=X).unsqueeze(-1)
        over = (0, -3) if is_ensemble(model) else (0,)
        mean, variance = draws.mean(over), draws.var(over)
    elif hasattr(posterior, "mixture_mean"):  # A fully Bayesian model.
        mean, variance = posterior.mixture_mean, posterior.mixture_variance
    else:
        mean, variance = posterior.mean, posterior.variance
    if mean.shape[-1] != 1:
        raise MeaninglessError(
            f"effort follows one objective, so {mean.shape[-1]} outputs need a posterior_transform"
        )
    return mean.squeeze(-1), variance.squeeze(-1).clamp_min(1e-12).sqrt()


def _has_moments(posterior: Posterior) -> bool:
    """Outcome transforms such as `Bilog` can only map draws back."""
    try:
        return not isinstance(posterior, TransformedPosterior) or posterior.variance is not None
    except NotImplementedError:
        return False


def _batch_shape(model: Model) -> torch.Size:
    try:
        return model.batch_shape
    except NotImplementedError:
        return torch.Size()
