"""The search's acquisition function: climb, and then pin the top down from its flanks."""

from __future__ import annotations

import math

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.cost_aware import CostAwareUtility
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_boop.acquisition.efforts import View, check_efforts, fit_cost
from botorch_boop.models.arrays import in_torch
from botorch_boop.models.cost import predict_log_effort
from botorch_boop.models.features import stack_features
from botorch_boop.models.peak.model import PeakGP
from botorch_boop.models.peak.posterior import Belief

# How fast the log gain falls, for each unit of the region that a point is too far out.
_WALL = 300.0
# The cost model learns from the latest points within this radius of the region's centre, and only
# if the sd of the log of their cost is above the last number.
_COST_ROWS, _NEAR, _UNEVEN = 100, 2.0, 0.3


class RegretReduction(AcquisitionFunction):
    """The log of what an evaluation is expected to gain, for a `PeakGP`.

    While the top is far, the gain is expected improvement. After that it is the fall in the
    model's expected regret,

        Σ_r stake_r · corr(ŷ(x), f(r) − f(peak))²,

    over the rivals r that may beat the peak. EI samples at the top, where the slope is nil and
    only great precision tells points apart. This samples the flanks, where a rough estimate
    fixes the top's place. It falls steeply outside the model's region, and near failed points.

    In a batch each point counts for what it adds to the pending ones and to those before it.

    Args:
        model: A `PeakGP`.
        cost_model: A `CostGP` or another model of log effort on `effort_features`, or BoTorch's
            `CostAwareUtility`. Each point's gain is divided by its own cost.
        X_pending: `m x d` points that are being evaluated.

    Example:
        >>> X = torch.linspace(0, 5, 8, dtype=torch.float64).unsqueeze(-1)
        >>> model = PeakGP(X, -3 * (X - 2) ** 2, torch.ones_like(X), torch.tensor([[0.0], [5.0]]))
        >>> acqf = RegretReduction(model)
        >>> bool(acqf(model.peak[None] + 1) > acqf(model.peak[None]))
        True
    """

    _log = True

    def __init__(
        self,
        model: PeakGP,
        cost_model: Model | CostAwareUtility | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        if not isinstance(model, PeakGP):
            raise UnsupportedError(
                f"RegretReduction needs the peak and its rivals, which a PeakGP has and a "
                f"{type(model).__name__} has not"
            )
        super().__init__(model)
        self.cost_model = cost_model
        self.set_X_pending(X_pending)

    @classmethod
    def from_efforts(
        cls, model: PeakGP, train_G: Tensor, X_pending: Tensor | None = None
    ) -> RegretReduction:
        """With a cost model, if the `n x 1` efforts of the model's points call for one.

        It learns the effort that a standard error of the usual size takes, so a sampler that
        mixes slowly counts as dear even where it was stopped early. Where that effort hardly
        varies there is nothing to gain, and none is fitted.
        """
        acquisition, outlook = cls(model, X_pending=X_pending), model.outlook
        check_efforts(train_G, len(model.train_X))
        effort = train_G.detach().double().cpu().numpy()[:, 0]
        X, value, stderr = outlook.data
        price = effort * np.maximum(stderr / max(outlook.noise, 1e-3 * outlook.tolerance), 1) ** 2
        near = np.isfinite(value) & (effort > 0) & (outlook.region.radius(X) < _NEAR)
        rows = np.flatnonzero(near)[-_COST_ROWS:]
        # An estimate that was read further than most is dearer, but no worse a bargain.
        rate = np.log(effort[rows] * np.maximum(stderr[rows], outlook.tolerance) ** 2)
        if len(rows) > X.shape[1] + 2 and min(rate.std(), np.log(price[rows]).std()) > _UNEVEN:
            Z = View(model).features_as_chosen(model.train_X)[rows].double()
            acquisition.cost_model = fit_cost(Z, Z.new_tensor(price[rows, None]), briefly=True)
        return acquisition

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Take `m x d` points to have come out as expected, so that the next ones differ."""
        super().set_X_pending(X_pending)
        outlook = self.model.outlook
        surface, self._best_f = outlook.surface, outlook.best_f
        rivals = np.vstack([outlook.peak, outlook.rivals.X])
        before = surface.contrast_variance(surface.at(rivals[1:]), surface.at(rivals[:1]))
        if X_pending is not None and len(X_pending):
            pending = self.model.to_unit(X_pending.detach()).numpy()
            self._best_f = max(self._best_f, float(surface.mean(pending).max()))
            surface = surface.believing(pending, outlook.noise)
        self._surface, self._rivals = in_torch(surface), in_torch(surface.at(rivals))
        self._weights = in_torch(outlook.rivals.stakes / (before + (1e-4 * outlook.tolerance) ** 2))

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch_shape x q x d` candidates to `batch_shape` values."""
        outlook, surface, U = self.model.outlook, self._surface, self.model.to_unit(X)
        belief, region = surface.at(U), surface.region
        noise = outlook.noise**2 + (1e-3 * outlook.tolerance) ** 2
        # Each point counts for what it adds to those before it, which a Cholesky factor gives.
        if X.shape[-2] == 1:
            root = (belief.variance + noise).sqrt()[..., None]
        else:
            floor = noise + 1e-12 * region.depth**2 * surface.kernel.variance(belief.points)
            root = torch.linalg.cholesky(surface.covariance(belief, belief) + floor.diag_embed())
        if outlook.climbing:
            variance = root.diagonal(dim1=-2, dim2=-1).square() - noise
            gain = self._log_improvement(belief.mean, variance)
        else:
            gain = self._log_information(belief, root)
        excess = (region.radius(U) / region.reach - 1).clamp_min(0)
        cliff = region.overstep(U)
        gain = gain - _WALL * (excess.square() + cliff * (cliff + 0.1))
        return (gain - self._log_cost(X, belief).to(gain)).logsumexp(-1).to(X)

    def _log_improvement(self, mean: Tensor, variance: Tensor) -> Tensor:
        earlier = mean.cummax(-1).values.roll(1, -1).index_fill(-1, torch.tensor(0), -math.inf)
        sd = variance.clamp_min((1e-5 * self.model.outlook.tolerance) ** 2).sqrt()
        u = (mean - earlier.clamp_min(self._best_f)) / sd
        # EI / sd = φ(u) + u Φ(u). Far below 0 that cancels, and its asymptote takes over.
        near, far = u.clamp_min(-6), u.clamp_max(-6)
        log_root_2pi = math.log(2 * math.pi) / 2
        exact = (-near.square() / 2 - log_root_2pi).exp() + near * torch.special.log_ndtr(
            near
        ).exp()
        tail = (36 - far.square()) / 2 - ((far.square() + 3) / 39).log()
        return sd.log() + exact.log() + tail

    def _log_information(self, belief: Belief, root: Tensor) -> Tensor:
        covariance = self._surface.covariance(belief, self._rivals)
        contrast = covariance[..., 1:] - covariance[..., :1]
        if root.shape[-1] == 1:
            settled = contrast / root
        else:
            settled = torch.linalg.solve_triangular(root, contrast, upper=False)
        return (settled.square() @ self._weights + 1e-12 * self.model.outlook.tolerance).log()

    def _log_cost(self, X: Tensor, belief: Belief) -> Tensor:
        if self.cost_model is None:
            return X.new_zeros(())
        if isinstance(self.cost_model, CostAwareUtility):
            # Its values at two gains give the cost, whether it takes gains or their logs.
            each = X.unsqueeze(-2)
            one, two = self.cost_model(each, X.new_tensor([1, 2]).view(2, *[1] * (X.ndim - 1)))
            return torch.where((two - one - 1).abs() < 1e-6, 1 - one, -one.clamp_min(1e-30).log())
        median, stretch = self._surface.unwarp(belief.mean)
        gap, sd = median - self.model.outlook.best_f, stretch * belief.variance.sqrt()
        return predict_log_effort(self.cost_model, stack_features(X.double(), gap, sd))
