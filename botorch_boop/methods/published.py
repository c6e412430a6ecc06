"""The search as published: one stationary GP and EI over the whole box."""

from __future__ import annotations

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_boop.history import Forecast, Observations
from botorch_boop.methods.base import Proposal, cost_aware_ei
from botorch_boop.models.cost import mean_and_sd
from botorch_boop.models.heteroscedastic import HeteroscedasticGP, scaled_matern


class PaperStep:
    """One pass of Algorithm 1 of Gustafsson, Villani and Stockhammar (2021)."""

    converged = False  # The paper runs a fixed number of evaluations.
    inferred_stderr = float("nan")

    def __init__(self, data: Observations, tolerance: float, rng: np.random.Generator) -> None:
        self.data = data
        X, Y = data.X, data.value[:, None]
        if data.stderr.isnan().any():
            self.model = SingleTaskGP(X, Y, covar_module=scaled_matern(X.shape[1], torch.Size()))
        else:
            self.model = HeteroscedasticGP(X, Y, data.stderr[:, None].square())
        with _seeded(rng):
            _fit(self.model)
        if data.stderr.isnan().any():
            scale = self.model.outcome_transform.stdvs
            self.inferred_stderr = (self.model.likelihood.noise.sqrt() * scale).item()
        means, _ = mean_and_sd(self.model, X)
        self.best_f, self.best = means.max().item(), X[means.argmax()]

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        cube = torch.stack([torch.zeros_like(self.best), torch.ones_like(self.best)])
        with _seeded(rng), torch.enable_grad():
            acquisition = cost_aware_ei(self.model, self.data, self.best_f, _fit)
            X, _ = optimize_acqf(acquisition, cube, q=1, num_restarts=10, raw_samples=512)
        mean, sd = mean_and_sd(self.model, X)
        return Proposal(X[0].detach(), Forecast(mean.item(), sd.item(), self.best_f), stderr=0.0)


def _fit(model: SingleTaskGP) -> None:
    with torch.enable_grad():
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))


def _seeded(rng: np.random.Generator) -> manual_seed:
    """BoTorch draws from torch's global generator: borrow it, and put it back as it was."""
    return manual_seed(int(rng.integers(2**31)))
