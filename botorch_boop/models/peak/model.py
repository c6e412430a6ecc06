"""The search's surrogate, as a BoTorch model."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_boop.models.arrays import in_torch
from botorch_boop.models.constraints import Constraints, Given, listed
from botorch_boop.models.errors import NoSuchPartError
from botorch_boop.models.peak import discrete, inputs, storage
from botorch_boop.models.peak.exterior import Exterior
from botorch_boop.models.peak.fantasy import NormalModel
from botorch_boop.models.peak.inputs import Training
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.misfit import misfit, whole_regret
from botorch_boop.models.peak.posterior import Posterior
from botorch_boop.models.peak.tuning import Tuning
from botorch_boop.threads import limited_threads

# Rounding must not leave a covariance indefinite, so this share of the prior variance is added.
_ROUNDING = 1e-13


class PeakGP(NormalModel):
    """A GP for the top of a log likelihood. It is fitted when it is made.

    A log likelihood spans thousands of nats while the last tenth matters. This model is shaped
    around the best points, and is precise within its `trust_bounds`. Outside them it gives a rough
    guess that assumes one hill. It is the surrogate that `maximize` uses.

    Args:
        train_X: `n x d` points, in the order in which they were evaluated.
        train_Y: `n x 1` estimates, to be maximised. −inf marks an evaluation that failed.
        train_Yvar: `n x 1` squared standard errors; zero is allowed. With None, or where it is
            NaN, the noise is inferred. It may vary with the place and the height.
        bounds: The `2 x d` box that is searched.
        train_gradient: `n x d` gradients by X, with rows of NaN where there is none. Beside one,
            an infinite `train_Yvar` says that the value is not known.
        train_gradient_var: Their `n x d` variances, or `n x d x d` covariances.
        train_seeds: `n x 1` labels, with NaN for a seed that no other point had. Estimates with the
            same label have correlated errors, by an amount that is fitted. Read them to the same
            effort. The model is of the true objective, which takes several seeds to learn.
        constraints: The inequalities that `optimize_acqf` gets, in either of its formats; or
            constraints as in `maximize`. The `peak` and the `expected_regret` keep to them. They
            are no part of the `state_dict`.
        discrete_dims, cat_dims: The values that some columns are limited to, by their indices, as
            in `optimize_acqf_mixed_alternating`. The first have an order, and the second none.
            The `peak` and the `expected_regret` keep to them.
        tolerance: How far below the maximum is good enough. The default is as in `maximize`.
        seed: For the draws behind `expected_regret`. Global generators are not touched.
        prior: What is assumed of the top. Only the benchmarks' ablations change it.
        input_transform, outcome_transform: Refused, since the model makes its own.

    Attributes:
        peak: The point that it recommends, of shape `d`.
        expected_regret: How far below the maximum of this hill `peak` is expected to lie. It is
            widened where the top is far from quadratic, or the fit misses the values.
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
    _tensors: tuple[Posterior, Exterior] | None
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
        train_seeds: Tensor | None = None,
        constraints: Given = None,
        discrete_dims: discrete.Values | None = None,
        cat_dims: discrete.Values | None = None,
        tolerance: float | None = None,
        seed: int = 0,
        prior: Tuning | None = None,
        input_transform: None = None,
        outcome_transform: None = None,
    ) -> None:
        super().__init__()
        self.input_transform, self.outcome_transform = input_transform, outcome_transform
        if tolerance is not None and not 0 < tolerance < math.inf:
            raise ValueError(f"tolerance must be positive and finite, not {tolerance!r}")
        given = train_X, train_Y, train_Yvar, bounds, train_gradient, train_gradient_var
        training = Training.of(*given, train_seeds)
        data = training.estimates()
        with limited_threads():
            tolerance = tolerance or data.default_tolerance()
            kept = None
            if listed(constraints):
                kept = Constraints(
                    constraints, partial(inputs.from_unit, training.bounds), len(data.X.T)
                )
            lattice = discrete.lattice_of(training.bounds, discrete_dims or {}, cat_dims or {})
            settings = tolerance, prior or Tuning(), seed
            local = LocalGP.fitted(data, *settings, constraints=kept, lattice=lattice)
            self._adopt(training, local)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("input_transform", "outcome_transform"):
            super().__setattr__(name, value)
        elif value is not None:
            raise UnsupportedError(
                f"PeakGP fits its own transforms, so it takes no {name}; give it the bounds, and "
                "transform the data beforehand if you need a log scale"
            )

    def __getattr__(self, name: str) -> Any:
        if name in ("covar_module", "mean_module"):
            raise NoSuchPartError(
                f"a PeakGP has no {name}, and no lengthscales. It keeps a trust region of its own, "
                "so in place of TuRBO's use its trust_bounds"
            )
        return super().__getattr__(name)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y[:, 0]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def peak(self) -> Tensor:
        return self.from_unit(self._local.best)

    @property
    def expected_regret(self) -> float:
        return whole_regret(self._local)

    @property
    def trust_bounds(self) -> Tensor:
        return self.from_unit(self._local.region.box(self._local.limits.reach))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """A model that has also seen `Y` (`... x n x 1`) at `X` (`... x n x d`).

        The trust region and the hyperparameters stay as they are. `noise` holds the squared
        standard errors in the units of `Y`; the default is that of a usual estimate. Data without
        batch dimensions or gradients give a `PeakGP`, which widens these errors by as much as it
        has widened the others, and takes `n x 1` labels as `seeds`.
        Other data give a model with a `posterior`.
        """
        batched = X.ndim > 2 or Y.ndim > 2 or X.requires_grad or Y.requires_grad
        if batched or kwargs.keys() - {"seeds"}:
            return super().condition_on_observations(X, Y, noise, **kwargs)
        local = self._local
        usual = self._noise() / local.likelihood.inflation**2
        noise = torch.full_like(Y, usual) if noise is None else noise.expand_as(Y)
        more = Training.of(X, Y, noise, self.bounds, seeds=kwargs.get("seeds"), anchored=False)
        training = self._training.joined(more)
        return _made(training, _extended(local, training))

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The GP is for a warped objective, so this is a normal about its median."""
        posterior, exterior = self._in_torch()
        U = self.to_unit(X)
        belief, outside = posterior.at(U), exterior.share(U)
        median, stretch = posterior.unwarp(belief.mean)
        rounding = _ROUNDING * posterior.region.depth**2 * posterior.kernel.variance(belief.points)
        covariance = posterior.covariance(belief, belief) + rounding.diag_embed()
        guess, rough = exterior.moments(U)
        inside = (1 - outside) * stretch * (1 + misfit(self._local))
        covariance = _scaled(covariance, inside) + _scaled(rough, outside)
        # Between the two models, either may be right.
        apart = outside * (1 - outside) * 2 * (median - guess)
        covariance = covariance + apart[..., None] * apart[..., None, :]
        level, level_sd = posterior.level
        covariance = covariance + level_sd**2
        if self._local.is_held:  # That seed's slope is as doubtful as the prior says.
            Z = belief.points.Z * (1 - outside)[..., None]
            covariance = (
                covariance + (posterior.likelihood.sharing.slope * level_sd) ** 2 * Z @ Z.mT
            )
        return level + (1 - outside) * median + outside * guess, (covariance + covariance.mT) / 2

    def _noise(self) -> float:
        seeding = self._local.posterior.seeding
        return (self._local.noise if seeding is None else seeding.scale) ** 2

    def _in_torch(self) -> tuple[Posterior, Exterior]:
        if self._tensors is None:
            local = self._local
            exterior = Exterior.of(local.posterior, local.data, local.tolerance)
            self._tensors = in_torch(local.posterior), in_torch(exterior)
        return self._tensors

    def _adopt(self, training: Training, local: LocalGP) -> None:
        self._training, self._local = training, local
        self._tensors = None
        for name in ("train_X", "train_Y", "train_Yvar", "bounds"):
            self.register_buffer(name, getattr(training, name), persistent=False)

    def to_unit(self, X: Tensor) -> Tensor:
        """Map `... x d` points to the unit cube."""
        return inputs.to_unit(X, self.bounds)

    def from_unit(self, U: np.ndarray) -> Tensor:
        """The inverse of `to_unit`, kept within the bounds."""
        X = inputs.from_unit(self.bounds, torch.from_numpy(np.array(U)))
        return discrete.exactly(X, U, self._local.region.lattice).to(self.train_X.dtype)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *_: Any) -> None:
        state = storage.saved(self._training, self._local)
        destination.update({prefix + name: tensor for name, tensor in state.items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Become the saved model; or, with newer points, be fitted again from where that ended."""
        state = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        missing_keys += [prefix + name for name in storage.REQUIRED if name not in state]
        unexpected_keys += [prefix + name for name in state if name not in storage.KEYS]
        if state.keys() >= set(storage.REQUIRED):
            with limited_threads():
                self._adopt(*storage.loaded(state, self._training, self._local))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `to`, `double` and their like call."""
        self._adopt(self._training.like(fn(self.train_X)), self._local)
        return self


def local_gp(model: PeakGP) -> LocalGP:
    """The NumPy model that a `PeakGP` wraps."""
    return model._local


def peak_gp(local: LocalGP) -> PeakGP:
    """Wrap a fitted NumPy model as a `PeakGP` on the unit cube."""
    return _made(Training.on_cube(local.reported), local)


def remade(model: PeakGP, sign: int = 1, constraints: Given = None) -> PeakGP:
    """The same for the objective times `sign`, and with further `constraints`."""
    training, local = model._training, model._local
    X, Y, Yvar, bounds, gradient, spread, seeds = training
    has_gradients = gradient.shape[1] > 0
    own = [] if local.region.constraints is None else local.region.constraints.given
    return PeakGP(
        X,
        torch.where(Y.isfinite(), sign * Y, Y),
        Yvar,
        bounds,
        train_gradient=sign * gradient if has_gradients else None,
        train_gradient_var=spread if has_gradients else None,
        train_seeds=seeds,
        constraints=own + listed(constraints),
        discrete_dims=discrete.values_of(local.region.lattice, ordered=True),
        cat_dims=discrete.values_of(local.region.lattice, ordered=False),
        tolerance=local.tolerance,
        seed=local.seed,
        prior=local.tuning,
    )


def label_of(model: PeakGP, seed: float | None) -> int:
    """The number by which its `LocalGP` knows one of `train_seeds`; by default, the last."""
    return int(model._local.data.seed[-1] if seed is None else inputs.label(np.array([seed]))[0])


def _extended(local: LocalGP, training: Training) -> LocalGP:
    """The same fit, given `training`, which begins with its own points."""
    with limited_threads():
        data = local.hindsight(training.estimates()).data
        settings = local.tolerance, local.tuning, local.seed, local.hyperparameters
        return LocalGP(data, *settings, refit=False)


def _made(training: Training, local: LocalGP) -> PeakGP:
    model = PeakGP.__new__(PeakGP)
    NormalModel.__init__(model)
    model._adopt(training, local)
    return model


def _scaled(covariance: Tensor, sd: Tensor) -> Tensor:
    return covariance * sd[..., None] * sd[..., None, :]
