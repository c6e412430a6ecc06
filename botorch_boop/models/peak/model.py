"""The search's surrogate, as a BoTorch model."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_boop.models.arrays import in_torch
from botorch_boop.models.peak.gradients import Gradients
from botorch_boop.models.peak.kernel import Prior
from botorch_boop.models.peak.local import Outlook
from botorch_boop.models.peak.posterior import Surface
from botorch_boop.models.peak.screening import HUGE
from botorch_boop.models.peak.training import Data
from botorch_boop.threads import limited_threads


class PeakGP(Model):
    """A GP for the top of a log likelihood. It is fitted when it is made.

    A log likelihood spans thousands of nats while the last tenth matters. This model is shaped
    around the best points, and is meant to be used within its `trust_bounds`. It is the surrogate
    of `maximize`, and `docs/search.md` describes it.

    Args:
        train_X: `n x d` points, in the order in which they were evaluated.
        train_Y: `n x 1` estimates, to be maximised. −inf marks an evaluation that failed.
        train_Yvar: `n x 1` squared standard errors; zero is allowed. With None, or where it is
            NaN, one noise level is inferred.
        bounds: The `2 x d` box that is searched.
        train_gradient: `n x d` gradients by X, with rows of NaN where there is none. Beside one,
            an infinite `train_Yvar` says that the value is not known.
        train_gradient_var: Their `n x d` variances, or `n x d x d` covariances.
        tolerance: How far below the maximum is good enough. The default is as in `maximize`.
        seed: For the draws behind `expected_regret`. Global generators are not touched.
        prior: What is assumed of the top. Only the benchmarks' ablations change it.

    Attributes:
        peak: The point that it recommends, of shape `d`.
        expected_regret: How far below the maximum of this hill `peak` is expected to lie.
        trust_bounds: The `2 x d` box to give `optimize_acqf`.

    Example:
        >>> X = torch.linspace(0, 5, 8, dtype=torch.float64).unsqueeze(-1)
        >>> bounds = torch.tensor([[0.0], [5.0]])
        >>> model = PeakGP(X, -3 * (X - 2) ** 2, torch.full_like(X, 1e-4), bounds)
        >>> round(model.peak.item(), 1), model.expected_regret < 0.05
        (2.0, True)
    """

    bounds: Tensor
    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor
    # Ax then gives each metric its own model.
    _supports_batched_models = False

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None,
        bounds: Tensor,
        *,
        train_gradient: Tensor | None = None,
        train_gradient_var: Tensor | None = None,
        tolerance: float | None = None,
        seed: int = 0,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        variances = torch.full_like(train_Y, math.nan) if train_Yvar is None else train_Yvar
        bounds = torch.as_tensor(bounds, dtype=torch.float64)
        gradients = _read_gradients(train_gradient, train_gradient_var, train_X, bounds)
        silent = torch.zeros_like(variances, dtype=torch.bool)
        if gradients is not None and variances.shape == (len(train_X), 1):
            silent[gradients.rows] = variances[gradients.rows].isposinf()
        _check(train_X, train_Y, variances, bounds, silent)
        if tolerance is not None and not 0 < tolerance < math.inf:
            raise ValueError(f"tolerance must be positive and finite, not {tolerance!r}")
        given = {"train_X": train_X, "train_Y": train_Y, "train_Yvar": variances, "bounds": bounds}
        with torch.inference_mode(False):
            for name, tensor in given.items():  # The fit follows from them, so it has no state.
                copy = tensor.detach().to(train_X.device).clone()
                self.register_buffer(name, copy, persistent=False)
        value, variance = (
            each.detach().double().cpu().numpy()[:, 0] for each in (train_Y, variances)
        )
        data = Data(self.to_unit(self.train_X).numpy().clip(0, 1), value, variance**0.5)
        with limited_threads():
            rng = np.random.default_rng([seed, len(value)])
            self.outlook = Outlook(data, tolerance, prior or Prior(), rng, gradients)

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def peak(self) -> Tensor:
        return self.from_unit(self.outlook.best)

    @property
    def expected_regret(self) -> float:
        return self.outlook.regret_at(self.outlook.best)

    @property
    def trust_bounds(self) -> Tensor:
        region = self.outlook.region
        reach = region.reach * region.widths
        return self.from_unit(np.stack([region.center - reach, region.center + reach]))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `batch_shape x q x d` points, in the units of `train_Y`.

        The GP is for a warped objective, so this is a normal about its median. Near the top the
        two agree. `observation_noise` adds the noise of a usual estimate, or the variances given.
        """
        if output_indices not in (None, [0]):
            raise ValueError(f"PeakGP has one output, so it has none numbered {output_indices}")
        surface = self._surface
        belief = surface.at(self.to_unit(X))
        median, stretch = surface.unwarp(belief.mean)
        covariance = surface.covariance(belief, belief)
        # Rounding must not leave it indefinite.
        floor = 1e-14 * surface.region.depth**2 * surface.kernel.variance(belief.points)
        covariance = (covariance + covariance.mT) / 2 + torch.diag_embed(10 * floor)
        covariance = covariance * stretch[..., None] * stretch[..., None, :]
        if isinstance(observation_noise, Tensor):
            noise = observation_noise[..., 0].to(median).expand_as(median)
            covariance = covariance + torch.diag_embed(noise)
        elif observation_noise:
            covariance = covariance + self.outlook.noise**2 * torch.eye(X.shape[-2]).to(median)
        normal = MultivariateNormal(median.to(X), DenseLinearOperator(covariance.to(X)))
        posterior = GPyTorchPosterior(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "PeakGP's coordinates follow its data, so it cannot be conditioned; make a new one "
            "from all the data, or give RegretReduction the points as X_pending"
        )

    def to_unit(self, X: Tensor) -> Tensor:
        """Map `... x d` points to the unit cube. The model works there, in float64 on the CPU."""
        low, high = self.bounds.cpu().double()
        if X.shape[-1] != len(low):
            raise ValueError(f"points must have {len(low)} coordinates, not {X.shape[-1]}")
        return (X.cpu().double() - low) / (high - low)

    def from_unit(self, U: np.ndarray) -> Tensor:
        low, high = self.bounds.double()
        return (low + (high - low) * low.new_tensor(U)).clamp(low, high).to(self.train_X.dtype)

    @cached_property
    def _surface(self) -> Surface:
        return in_torch(self.outlook.surface)


def _check(X: Tensor, Y: Tensor, Yvar: Tensor, bounds: Tensor, silent: Tensor) -> None:
    if X.ndim > 2 or (Y.ndim == 2 and Y.shape[1] > 1):
        raise UnsupportedError(
            "PeakGP is shaped around one peak, so it takes one output and no batch dimensions"
        )
    if X.ndim != 2 or len(X) == 0 or not Y.shape == Yvar.shape == (len(X), 1):
        shapes = ", ".join(str(tuple(each.shape)) for each in (X, Y, Yvar))
        raise ValueError(f"train_X must be n x d, and train_Y and train_Yvar n x 1, not {shapes}")
    if bounds.shape != (2, X.shape[1]) or not (
        bounds.isfinite().all() and (bounds.diff(dim=0) > 0).all()
    ):
        raise ValueError(f"bounds must be 2 x {X.shape[1]}: finite lower bounds, then higher ones")
    low, high = bounds.to(X.device)
    slack = 1e-6 * (high - low) + torch.finfo(X.dtype).eps * X.abs()
    if not (X.isfinite() & (low - slack <= X) & (high + slack >= X)).all():
        raise ValueError("train_X holds points that are not finite, or lie outside the bounds")
    Y, Yvar = Y[~silent], Yvar[~silent]
    if (Y.isnan() | Y.isposinf()).any():
        raise ValueError("train_Y holds NaN or +inf; give a failed evaluation the value -inf")
    if not (Y.double().abs() < HUGE).any():
        raise ValueError("train_Y holds nothing but failures")
    if ((Yvar < 0) | Yvar.isinf()).any():
        raise ValueError("train_Yvar must hold squared standard errors: finite, and not negative")


def _read_gradients(
    slope: Tensor | None, spread: Tensor | None, X: Tensor, bounds: Tensor
) -> Gradients | None:
    if slope is None and spread is None:
        return None
    if (
        slope is None
        or spread is None
        or slope.shape != X.shape
        or spread.shape not in (X.shape, (*X.shape, X.shape[-1]))
        or bounds.shape != (2, X.shape[-1])
    ):
        raise ValueError(
            "train_gradient must be n x d, as train_X is, train_gradient_var n x d or n x d x d, "
            "and bounds 2 x d"
        )
    covariance = spread.diag_embed() if spread.ndim == 2 else spread
    G, C, (low, high) = (
        each.detach().double().cpu().numpy() for each in (slope, covariance, bounds)
    )
    rows = np.flatnonzero(np.isfinite(G).all(1) & np.isfinite(C).all((1, 2)))
    if (C[rows].diagonal(0, 1, 2) < 0).any():
        raise ValueError("train_gradient_var holds a negative variance")
    width = high - low
    return Gradients(rows, G[rows] * width, C[rows] * width * width[:, None])
