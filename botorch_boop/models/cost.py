"""Predicting the effort that an evaluation will take before it is stopped."""

from __future__ import annotations

from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.models.utils import fantasize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.kernels import Kernel
from torch import Tensor


class CostGP(SingleTaskGP):
    """A GP for log effort: log G = h(z) + ε (Gustafsson, Villani and Stockhammar 2021, eq. 4).

    The posterior is over **log** effort, and the noise is inferred. Features need no scaling.

    Args:
        train_Z: `n x (d + 3)` rows of `effort_features`, each as it was when its point was chosen.
        train_G: `n x 1` efforts, all positive.
        effort_range: The least and the most that an evaluation can take. Acquisition functions
            keep their prediction within it. The default is the range of `train_G`.
        covar_module: Any kernel; the default is Matérn 5/2.

    Example:
        >>> Z = torch.linspace(0, 1, 20, dtype=torch.float64).reshape(5, 4)
        >>> cost_model = CostGP(Z, torch.full((5, 1), 300.0, dtype=torch.float64))
        >>> round(cost_model.posterior(Z[:1]).mean.exp().item())
        300
    """

    log_effort_range: Tensor

    def __init__(
        self,
        train_Z: Tensor,
        train_G: Tensor,
        effort_range: tuple[float, float] | None = None,
        covar_module: Kernel | None = None,
    ) -> None:
        if train_Z.ndim != 2 or train_G.shape != (len(train_Z), 1):
            raise ValueError(
                "train_Z must be n x (d + 3) and train_G n x 1, "
                f"not {tuple(train_Z.shape)} and {tuple(train_G.shape)}"
            )
        if not train_Z.isfinite().all():
            raise ValueError("train_Z holds NaN or infinite values")
        train_Z, train_G = train_Z.detach(), train_G.detach().to(train_Z)
        log_G = _log_effort(train_G)
        least, most = effort_range or (train_G.min().item(), train_G.max().item())
        if not 0 < least <= most:
            raise ValueError(f"effort_range must have 0 < least <= most, not {effort_range}")
        if covar_module is None:
            covar_module = get_covar_module_with_dim_scaled_prior(
                train_Z.shape[-1], use_rbf_kernel=False
            )
        super().__init__(
            train_Z, log_G, covar_module=covar_module, input_transform=_Compress(train_Z)
        )
        self.register_buffer("log_effort_range", train_Z.new_tensor([least, most]).log())
        self._range_is_given = effort_range is not None

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> CostGP:
        """Return a copy of the model that has also seen the efforts `Y` at the features `X`."""
        if self.prediction_strategy is None:
            self.posterior(X)  # GPyTorch conditions only a model that has made a prediction.
        if fantasize.on():  # It passes draws from the posterior, which are logs already.
            return super().condition_on_observations(X, Y, **kwargs)
        log_G = _log_effort(Y.detach())
        model = super().condition_on_observations(X.detach(), log_G, **kwargs)
        if not self._range_is_given:
            seen = torch.cat([self.log_effort_range, log_G.flatten()])
            model.log_effort_range = torch.stack(list(seen.aminmax()))
        return model


def predict_log_effort(cost_model: Model, Z: Tensor) -> Tensor:
    """log Ĝ (`...`) at `... x (d + 3)` features, kept within the efforts that are possible."""
    log_effort = cost_model.posterior(Z.unsqueeze(-2)).mean[..., 0, 0]
    if isinstance(cost_model, CostGP):
        return log_effort.clamp(*cost_model.log_effort_range)
    return log_effort


def _log_effort(effort: Tensor) -> Tensor:
    if not (effort.isfinite() & (effort > 0)).all():
        raise ValueError("efforts must be positive and finite (pass effort, not its log)")
    return effort.log()


class _Compress(InputTransform):
    """Centre and scale by the quartiles, then pull in the tails: u spans many magnitudes."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    center: Tensor
    scale: Tensor

    def __init__(self, Z: Tensor) -> None:
        super().__init__()
        least, low, center, high, most = Z.detach().quantile(torch.linspace(0, 1, 5).to(Z), dim=0)
        scale = torch.where(high > low, high - low, most - least)
        self.register_buffer("center", center)
        self.register_buffer("scale", torch.where(scale > 0, scale, 1.0))

    def transform(self, X: Tensor) -> Tensor:
        return torch.asinh((X - self.center) / self.scale) / 2
