"""From a model and the efforts of its points to a cost model, with no bookkeeping.

The cost model must learn from each point's features as they were when it was chosen. The
Cholesky factor of the training covariance holds them: its row i is the forecast of point i from
the points before it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import (
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model, ModelList
from botorch.models.transforms import Normalize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_boop.models.cost import CostGP
from botorch_boop.models.errors import MeaninglessError
from botorch_boop.models.features import mean_and_sd, stack_features
from botorch_boop.models.peak.model import PeakGP, local_gp
from botorch_boop.models.peak.observations import Observations
from botorch_boop.models.peak.training import relevant

# Of a `PeakGP`'s points, which may be thousands, this many of the latest are factorised.
_MOST_ROWS = 300


class FromEfforts:
    """Gives a cost-aware acquisition function its `from_efforts`."""

    @classmethod
    def from_efforts(cls, model: Model, train_G: Tensor, **options: Any) -> Self:
        """Build the features, fit the cost GP, and take `best_f` from the posterior mean.

        Args:
            model: A fitted GP, whose points are in the order in which they were chosen.
            train_G: `n x 1` efforts of those points.
            options: The class's other arguments. `best_f` may be among them.
        """
        names = ("posterior_transform", "objective", "constraints", "maximize")
        view = View(model, **{name: options[name] for name in names if name in options})
        cost_model, best_f = view.priced(train_G)
        build: Callable[..., Self] = cls
        return build(model, cost_model, **{"best_f": best_f, **options})


@dataclass(frozen=True)
class View:
    """A model as an acquisition function sees it."""

    model: Model
    posterior_transform: PosteriorTransform | None = None
    objective: MCAcquisitionObjective | None = None
    constraints: list[Callable[[Tensor], Tensor]] | None = None
    maximize: bool = True

    @torch.no_grad()
    def best_f(self, X: Tensor) -> Tensor:
        """The best posterior mean at `n x d` points; a feasible one, if any is."""
        heights = self._heights(X)
        for constraint in self.constraints or []:
            means = self.model.posterior(X, posterior_transform=self.posterior_transform).mean
            heights = heights.where(constraint(means) <= 0, heights.min())
        return heights.max() if self.maximize else -heights.max()

    def priced(self, train_G: Tensor) -> tuple[CostGP, Tensor]:
        """The cost model for the `n x 1` efforts of the model's points, and their `best_f`."""
        model, X = self.model, training_points(self.model)
        check_efforts(train_G, len(X))
        sound = model.train_Y[:, 0].isfinite() if isinstance(model, PeakGP) else slice(None)
        return fit_cost(self.features_as_chosen(X)[sound], train_G[sound]), self.best_f(X[sound])

    def features_as_chosen(self, X: Tensor) -> Tensor:
        """`effort_features` of each of `n x d` points, given only the points before it."""
        model, sign = self.model, 1 if self.maximize else -1
        if self.posterior_transform is None and isinstance(
            self.objective, IdentityMCObjective | None
        ):
            if isinstance(model, PeakGP) and self.maximize:
                return stack_features(X, *_peak_as_chosen(model))
            exact = isinstance(model, SingleTaskGP) and model.train_targets.ndim == 1
            if exact and torch.equal(training_points(model), X):
                return stack_features(X, *_gp_as_chosen(model, sign))
        # The objective is then no single GP, so one that is fitted to its means stands in.
        with torch.no_grad():
            heights = self._heights(X)[:, None]
        stand_in = SingleTaskGP(X, heights, input_transform=Normalize(X.shape[-1]))
        return stack_features(X, *_gp_as_chosen(fit(stand_in), 1))

    def _heights(self, X: Tensor) -> Tensor:
        mean, _ = mean_and_sd(self.model, X, self.posterior_transform, self.objective)
        return mean if self.maximize else -mean


def check_efforts(train_G: Tensor, n: int) -> None:
    if train_G.shape != (n, 1):
        raise ValueError(f"train_G must be {n} x 1, an effort a point, not {tuple(train_G.shape)}")
    if not (train_G.isfinite() & (train_G >= 0)).all():
        raise ValueError("efforts must be positive and finite (pass effort, not its log)")


def fit(model: SingleTaskGP) -> SingleTaskGP:
    with torch.enable_grad():
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def fit_cost(Z: Tensor, G: Tensor, briefly: bool = False) -> CostGP:
    """Ĝ need only be roughly right, so `briefly` takes a few steps from the prior's mode."""
    with torch.inference_mode(False), torch.enable_grad():
        cost_model = CostGP(Z.clone(), G.clone())
        if not briefly:
            return fit(cost_model)
        mll = ExactMarginalLogLikelihood(cost_model.likelihood, cost_model)
        fit_gpytorch_mll_scipy(mll, options={"maxiter": 5})
        return cost_model.eval()


def training_points(model: Model) -> Tensor:
    """The model's `n x d` points, in the user's units."""
    if isinstance(model, PeakGP):
        return model.train_X
    if isinstance(model, ModelList):
        return training_points(model.models[0])
    if getattr(model, "train_inputs", None) is None:
        raise MeaninglessError(f"a {type(model).__name__} keeps no points to match efforts with")
    training = model.training
    X = model.train().train_inputs[0]  # Only in training are they untransformed.
    model.train(training)
    if X.ndim > 2 + (model.num_outputs > 1):
        raise MeaninglessError("a batch of models has no one order in which points were chosen")
    return X[0] if X.ndim > 2 else X


@torch.no_grad()
def _gp_as_chosen(model: SingleTaskGP, sign: int) -> tuple[Tensor, Tensor]:
    (X,) = model.eval().train_inputs
    prior = model.forward(X)
    noisy = model.likelihood(prior, X).covariance_matrix
    means, sd = _in_turn(prior.mean, prior.covariance_matrix, noisy, model.train_targets)

    def natural(Y: Tensor) -> Tensor:
        transform = getattr(model, "outcome_transform", None)
        return Y if transform is None else transform.untransform(Y.reshape(-1, 1))[0].view_as(Y)

    own = means.diagonal()
    return _gaps(sign * natural(means)), (natural(own + sd) - natural(own - sd)).abs() / 2


def _peak_as_chosen(model: PeakGP) -> tuple[Tensor, Tensor]:
    """Points that are left out of the factor, as failures are, get the features of the worst."""
    local = local_gp(model)
    data, posterior, region = local.reported.without_gradients(), local.posterior, local.region
    rows = np.flatnonzero(relevant(data, region, local.tuning))[-_MOST_ROWS:]
    y, noise, *_ = Observations.of(data.rows(rows), region, local.tuning).targets(local.likelihood)
    points = posterior.kernel.embed(data.X[rows])
    K = posterior.kernel.between(points, points)
    arrays = posterior.kernel.mean(points), K, K + np.diag(noise + 1e-9 * K.diagonal()), y
    means, sd = _in_turn(*map(torch.from_numpy, arrays))
    medians, stretch = posterior.unwarp(region.top + region.depth * means)
    gap, sd = _gaps(medians), region.depth * sd * stretch.diagonal()
    features = torch.stack([gap, sd], 1)
    filled = (
        features[gap.argmin()].repeat(len(data.X), 1).index_copy(0, torch.tensor(rows), features)
    )
    return filled[:, 0].to(model.train_X), filled[:, 1].to(model.train_X)


def _in_turn(mean: Tensor, K: Tensor, noisy: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Entry (i, j) is the mean at point j given the points before i; and the sds at i, likewise."""
    root = psd_safe_cholesky(noisy)
    solved = torch.linalg.solve_triangular(root, torch.column_stack([K, y - mean]), upper=False)
    gains, white = solved[:, :-1], solved[:, -1:]
    means = mean + (gains * white).cumsum(0) - gains * white
    variance = K.diagonal() - gains.triu(1).square().sum(0)
    return means, variance.clamp_min(1e-12).sqrt()


def _gaps(means: Tensor) -> Tensor:
    """Each point's mean less the best of those before it. The first has no one to beat."""
    earlier = torch.ones_like(means, dtype=torch.bool).tril(-1)
    earlier[0, 0] = True
    return means.diagonal() - means.where(earlier, -torch.inf).amax(1)
