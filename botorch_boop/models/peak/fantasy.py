"""BoTorch's posterior, conditioning and fantasies, for any model that is a normal process."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_boop.models.errors import CROSS_VALIDATION, MeaninglessError
from botorch_boop.models.scales import JITTER


class NormalModel(Model, GP):
    """A model of one output, given by its joint mean and covariance at any points.

    It is a `GP` only so that a `ModelListGP` and a marginal log likelihood take it.
    """

    @abstractmethod
    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x q` mean and `... x q x q` covariance, in float64 on the CPU."""

    @abstractmethod
    def _noise(self) -> float:
        """The variance of a usual estimate."""

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def likelihood(self) -> FixedNoiseGaussianLikelihood:
        """An empty one, since the model deals with its own noise."""
        return FixedNoiseGaussianLikelihood(torch.ones(0))

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls. The model was fitted when it was made."""
        return mll.eval()

    def forward(self, *_: Any, **__: Any) -> NoReturn:
        raise UnsupportedError(
            "a PeakGP fits its own prior, and does not give it out; call its posterior. "
            f"{CROSS_VALIDATION}"
        )

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `batch_shape x q x d` points, in the units of `train_Y`.

        `observation_noise` adds the noise of a usual estimate, or the variances that are given.
        """
        _check_outputs(output_indices or [0])
        mean, covariance = self._moments(X)
        if isinstance(observation_noise, Tensor):
            noise = observation_noise[..., 0].to(mean).expand_as(mean)
            covariance = covariance + noise.diag_embed()
        elif observation_noise:
            covariance = covariance + self._noise() * torch.eye(X.shape[-2]).to(mean)
        covariance = covariance.expand(*mean.shape, mean.shape[-1])
        normal = MultivariateNormal(mean.to(X), DenseLinearOperator(covariance.to(X)))
        posterior = GPyTorchPosterior(normal)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def subset_output(self, idcs: list[int]) -> Self:
        _check_outputs(idcs)
        return self

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Model:
        """A model that has also seen `Y` (`... x n x 1`) at `X`, with variances `noise`."""
        if kwargs:
            raise UnsupportedError(f"conditioning takes X, Y and noise, but not {[*kwargs]}")
        return FantasyGP(self, X, Y, noise)

    def get_fantasy_model(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> Model:
        """The same in GPyTorch's terms, as a `ModelListGP` asks for it."""
        noise = None if noise is None else noise.unsqueeze(-1)
        return self.condition_on_observations(X, y.unsqueeze(-1), noise)

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        propagate_grads: bool = True,
    ) -> FantasyGP:
        """A batch of models, each conditioned on one draw of the estimates at `X`.

        Gradients always reach `X`, whatever `propagate_grads` says.
        """
        if X.shape[-2] == 0:
            return FantasyGP(self, X, X.new_zeros(*sampler.sample_shape, *X.shape[:-1], 1), None)
        noise = True if observation_noise is None else observation_noise
        return FantasyGP(self, X, sampler(self.posterior(X, None, noise)), observation_noise)


class FantasyGP(NormalModel):
    """Another model, conditioned on `... x n x 1` values `Y` at `... x n x d` points `X`."""

    def __init__(self, model: NormalModel, X: Tensor, Y: Tensor, noise: Tensor | None) -> None:
        super().__init__()
        if Y.shape[-2:] != (X.shape[-2], 1) or not Y.isfinite().all():
            raise ValueError(
                f"Y must hold a finite value for each point, as ... x {X.shape[-2]} x 1"
            )
        noise = torch.tensor([model._noise()], dtype=torch.float64) if noise is None else noise
        if not (noise.isfinite() & (noise >= 0)).all():
            raise ValueError("noise must hold squared standard errors: finite, and not negative")
        self.model, self._X = model, X
        self._Y, self._variances = (each[..., 0].cpu().double() for each in (Y, noise))

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(
            self.model.batch_shape, self._X.shape[:-2], self._Y.shape[:-1]
        )

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        n, batch = self._X.shape[-2], torch.broadcast_shapes(self._X.shape[:-2], X.shape[:-2])
        both = torch.cat([each.to(X).expand(*batch, -1, -1) for each in (self._X, X)], -2)
        mean, covariance = self.model._moments(both)
        variances = covariance.diagonal(dim1=-2, dim2=-1)
        noise = self._variances + JITTER * variances[..., :n]
        root = psd_safe_cholesky(covariance[..., :n, :n] + noise.diag_embed())
        gain = torch.linalg.solve_triangular(root, covariance[..., :n, n:], upper=False).mT
        surprise = (self._Y - mean[..., :n]).unsqueeze(-1)
        shift = gain @ torch.linalg.solve_triangular(root, surprise, upper=False)
        left = covariance[..., n:, n:] - gain @ gain.mT
        return mean[..., n:] + shift[..., 0], left + JITTER * variances[..., n:].diag_embed()

    def _noise(self) -> float:
        return self.model._noise()


@DrawMatheronPaths.register(NormalModel)
def _no_paths(model: NormalModel, **_: Any) -> NoReturn:
    raise UnsupportedError(
        "a PeakGP has no sample paths. For Thompson sampling use MaxPosteriorSampling, and for an "
        "entropy search use qMaxValueEntropy, each on points within its trust_bounds"
    )


def _check_outputs(indices: list[int]) -> None:
    if list(indices) != [0]:
        raise MeaninglessError(f"PeakGP has one output, so it has none numbered {indices}")
