"""A GP for estimates that each come with their own standard error."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils import fantasize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.utils.types import DEFAULT
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from gpytorch.priors import LogNormalPrior
from gpytorch.utils.warnings import NumericalWarning
from torch import Tensor

# In standardised units: the floor that `SingleTaskGP` keeps at all times.
_NUGGET = 1e-6


class HeteroscedasticGP(SingleTaskGP):
    """A fixed-noise GP that uses the given standard errors, however small they are.

    The model is ŷ(x) = f(x) + ε with ε ~ N(0, `train_Yvar`) (Gustafsson, Villani and Stockhammar
    2021, equation 2). `SingleTaskGP` raises every standard error to a thousandth of the spread of
    the values, which hides the top of a log likelihood; here the floor is 3e-7 of it in float64.

    Args:
        train_X: `batch_shape x n x d` inputs.
        train_Y: `batch_shape x n x m` estimates.
        train_Yvar: `batch_shape x n x m` squared standard errors. Zero is allowed. With None, one
            noise level is inferred.
        covar_module: Any kernel. The default is a scaled Matérn 5/2 with one lengthscale an
            input, whose prior suits inputs in the unit cube.
        mean_module: The default is a constant.
        outcome_transform: The default standardises; `None` leaves the values as they are.
        input_transform: For example `Normalize`, for inputs outside the unit cube.

    Example:
        >>> X = torch.linspace(0, 1, 5, dtype=torch.float64).unsqueeze(-1)
        >>> model = HeteroscedasticGP(X, 10_000 * X, torch.full_like(X, 0.01**2))
        >>> round(model.posterior(X[:1]).variance.sqrt().item(), 3)
        0.01
    """

    # Ax then gives each metric its own model, and the acquisition function only the objective's.
    _supports_batched_models = False

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        input_transform: InputTransform | None = None,
    ) -> None:
        # Data that carry a graph, as an optimiser's candidates may, would tie the fit to it.
        train_X, train_Y = train_X.detach(), train_Y.detach()
        if train_Yvar is not None:
            _check_variances(train_Yvar := train_Yvar.detach(), "train_Yvar")
        if not train_Y.isfinite().all():
            raise ValueError("train_Y holds NaN or infinite values; leave failed evaluations out")
        if covar_module is None:
            inputs = self.transform_inputs(train_X, input_transform)
            _, batch_shape = self.get_batch_dimensions(train_X, train_Y)
            covar_module = scaled_matern(inputs.shape[-1], batch_shape)
        with _low_noise_floor():
            super().__init__(
                train_X,
                train_Y,
                train_Yvar,
                covar_module=covar_module,
                mean_module=mean_module,
                outcome_transform=outcome_transform,
                input_transform=input_transform,
            )
        # `subset_output` asks which dimension of each parameter counts the outputs.
        batch = self.get_batch_dimensions(train_X, train_Y)[1]
        self._subset_batch_dict = {
            name: len(batch) - 1 - each.ndim
            for name, each in self.named_parameters()
            if batch and each.shape[: len(batch)] == batch
        }

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `x`. While the hyperparameters are fitted it has a small nugget.

        Without one, the marginal likelihood of close, exact points is too rough for a line search.
        """
        prior = super().forward(x)
        if not self.training:
            return prior
        return MultivariateNormal(prior.mean, prior.lazy_covariance_matrix.add_jitter(_NUGGET))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> HeteroscedasticGP:
        """Return a copy of the model that has also seen `Y` (`... x n x m`) at `X` (`... x n x d`).

        `noise` holds the squared standard errors in the units of `Y`, as `train_Yvar` does.
        (`SingleTaskGP` wants them standardised.)
        """
        if noise is not None:
            _check_variances(noise, "noise")
        elif isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            raise ValueError("pass the squared standard errors of the new estimates as noise=")
        if fantasize.off():
            X, Y, noise = X.detach(), Y.detach(), None if noise is None else noise.detach()
        if self.prediction_strategy is None:
            self.posterior(X.detach())  # GPyTorch conditions only a model that has predicted.
        # `fantasize` passes noise that is standardised already.
        if fantasize.off() and hasattr(self, "outcome_transform"):
            _, noise = self.outcome_transform(Y, noise, X=X)
        with _low_noise_floor():
            model = super().condition_on_observations(X, Y, noise=noise, **kwargs)
        if fantasize.off():
            model.prediction_strategy = None  # The low-rank update loses digits that we need.
        return model


def scaled_matern(dimension: int, batch_shape: torch.Size) -> Kernel:
    """Matérn 5/2 with BoTorch's lengthscale prior, times a variance with a wide prior."""
    matern = get_covar_module_with_dim_scaled_prior(dimension, batch_shape, use_rbf_kernel=False)
    return ScaleKernel(
        matern,
        batch_shape=batch_shape,
        outputscale_prior=LogNormalPrior(4.0, 2.0),  # The mode is 1.
        outputscale_constraint=GreaterThan(1e-3, transform=None, initial_value=1.0),
    )


def _check_variances(variances: Tensor, name: str) -> None:
    if not (variances.isfinite() & (variances >= 0)).all():
        raise ValueError(f"{name} must hold squared standard errors: finite, and not negative")


@contextmanager
def _low_noise_floor() -> Iterator[None]:
    with settings.min_fixed_noise(double_value=1e-13), warnings.catch_warnings():
        # In float64 what is left of the floor is rounding error. In float32 it is news.
        warnings.filterwarnings("ignore", r"(?s)Very small noise.*1e-13", NumericalWarning)
        yield
