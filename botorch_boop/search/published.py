"""The searches as published: one stationary GP, and EI over the whole box."""

from __future__ import annotations

import math

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from botorch_boop.acquisition.analytic import LogCostAwareEI
from botorch_boop.acquisition.efforts import fit, fit_cost
from botorch_boop.models.features import mean_and_sd, stack_features
from botorch_boop.models.heteroscedastic import HeteroscedasticGP, scaled_matern
from botorch_boop.search.history import Forecast, Observations
from botorch_boop.search.methods.base import Proposal
from botorch_boop.stopping import EarlyStopping

_UNCHANGED_STEPS = 5
# The cost model learns from this many of the latest evaluations.
_COST_ROWS = 150


class _GlobalStep:
    """Fits a GP to the whole history, and recommends the evaluated point that it rates best."""

    expected_regret: float | None = None
    converged = False
    inferred_stderr = math.nan
    understatement = 1.0
    floor = -math.inf
    noise: float | None = None

    def __init__(self, data: Observations, model: SingleTaskGP, rng: np.random.Generator) -> None:
        self.data, self.model, self._fitted = data, model, model
        with _seeded(rng):
            fit(model)
        if not isinstance(model, HeteroscedasticGP):
            scale = model.outcome_transform.stdvs
            self.inferred_stderr = (model.likelihood.noise.sqrt() * scale).item()
        means, _ = mean_and_sd(model, data.X)
        self.incumbent = int(means.argmax())
        self.best_f, self.best = means.max().item(), data.X[self.incumbent]

    def _believe(self, pending: Tensor) -> None:
        """Take pending points to have come out as expected, so that the next one differs."""
        if len(pending):
            mean = self.model.posterior(pending).mean
            known = isinstance(self.model, HeteroscedasticGP)
            noise = {"noise": self.data.stderr.median().square().expand_as(mean)} if known else {}
            self.model = self._fitted.condition_on_observations(pending, mean, **noise)
            self.best_f = max(self.best_f, mean.max().item())

    def _maximise(self, acquisition: AcquisitionFunction) -> tuple[Tensor, Forecast]:
        cube = torch.stack([torch.zeros_like(self.best), torch.ones_like(self.best)])
        with torch.enable_grad():
            X, _ = optimize_acqf(acquisition, cube, q=1, num_restarts=10, raw_samples=512)
        mean, sd = mean_and_sd(self.model, X)
        forecast = Forecast(mean.item(), sd.item(), self.best_f, incumbent=self.incumbent)
        return X[0].detach(), forecast


class PaperStep(_GlobalStep):
    """One pass of Algorithm 1 of Gustafsson, Villani and Stockhammar (2021). It never converges."""

    def __init__(self, data: Observations, tolerance: float, rng: np.random.Generator) -> None:
        data = data.pessimistic()
        X, Y = data.X, data.value[:, None]
        if data.stderr.isnan().any():
            model = SingleTaskGP(X, Y, covar_module=scaled_matern(X.shape[1], torch.Size()))
        else:
            model = HeteroscedasticGP(X, Y, data.stderr[:, None].square())
        super().__init__(data, model, rng)

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        self._believe(pending)
        with _seeded(rng):
            x, forecast = self._maximise(self._cost_aware_ei())
        stop = EarlyStopping(forecast.best_f, forecast.mean, forecast.sd**2, tolerance=0.0)
        return Proposal(x, forecast, stop)

    def _cost_aware_ei(self) -> AcquisitionFunction:
        """`LogCostAwareEI` on the recorded forecasts; plain LogEI until efforts differ."""
        data = self.data
        chosen = [i for i, forecast in enumerate(data.forecasts) if forecast and data.effort[i] > 0]
        chosen = chosen[-_COST_ROWS:]
        effort = data.effort[chosen]
        if len(effort.unique()) < 2:
            return LogExpectedImprovement(self.model, data.value.new_tensor(self.best_f))
        mean, sd, best_then = effort.new_tensor([(data.forecasts[i] or ())[:3] for i in chosen]).T
        Z = stack_features(data.X[chosen], mean - best_then, sd)
        return LogCostAwareEI(self.model, fit_cost(Z, effort[:, None]), self.best_f)


class SkboStep(_GlobalStep):
    """One step of Schneider, Craigmile and Herbei's sequential kriging-based optimisation."""

    def __init__(self, data: Observations, tolerance: float, rng: np.random.Generator) -> None:
        data = data.pessimistic()
        # One squared-exponential lengthscale and one noise level, whatever errors were reported.
        kernel = ScaleKernel(
            RBFKernel(lengthscale_prior=LogNormalPrior(0.0, 1.0)),
            outputscale_prior=LogNormalPrior(4.0, 2.0),
        )
        noise = GaussianLikelihood(noise_constraint=Interval(1e-9, 2.0, initial_value=1e-3))
        model = SingleTaskGP(data.X, data.value[:, None], likelihood=noise, covar_module=kernel)
        super().__init__(data, model, rng)
        recent = [f and f.incumbent for f in data.forecasts[-_UNCHANGED_STEPS:]]
        self.converged = recent == [self.incumbent] * _UNCHANGED_STEPS

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        self._believe(pending)
        acquisition = LogExpectedImprovement(self.model, self.best.new_tensor(self.best_f))
        with _seeded(rng):
            return Proposal(*self._maximise(acquisition), EarlyStopping(tolerance=math.inf))


def _seeded(rng: np.random.Generator) -> manual_seed:
    """BoTorch draws from torch's global generator: borrow it, and put it back as it was."""
    return manual_seed(int(rng.integers(2**31)))
