"""The searches as published: one stationary GP, and EI over the whole box."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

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
from numpy import ndarray
from torch import Tensor

from botorch_boop.acquisition.analytic import LogCostAwareEI
from botorch_boop.acquisition.efforts import fit, fit_cost
from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.features import mean_and_sd, stack_features
from botorch_boop.models.heteroscedastic import HeteroscedasticGP, scaled_matern
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search.step import Errors, Outlook, Planner, Step
from botorch_boop.stopping import EarlyStopping

_UNCHANGED_STEPS = 5
# The cost model learns from this many of the latest evaluations.
_COST_ROWS = 150


def refitting(
    method: Callable[[Observations, np.random.Generator], _GlobalStep],
    _: float | None,
    seeds: Seeds,
) -> Planner:
    """The planner that fits afresh to each history. These methods take no tolerance."""

    def plan(snapshot: Snapshot, whole: bool) -> Step:
        step = method(Observations.of(snapshot), seeds.rng(Use.FIT, snapshot.rows))
        errors = Errors(inferred=step.inferred_stderr)
        ending = "converged" if step.converged else None
        return Step(step.propose, Outlook(step.best), errors, ending)

    return plan


class Observations(NamedTuple):
    """A history as tensors. Failures get the worst value, since the GP has no other way to avoid
    them."""

    X: Tensor
    value: Tensor
    stderr: Tensor
    effort: Tensor
    reasons: tuple[Reason, ...]

    @classmethod
    def of(cls, snapshot: Snapshot) -> Observations:
        data = snapshot.data
        worst = np.where(data.has_value, data.value, np.inf).argmin()
        value, stderr = (np.where(data.has_value, each, each[worst]) for each in data[1:3])
        arrays = data.X, value, stderr, snapshot.effort.astype(float)
        X, values, errors, effort = map(torch.tensor, arrays)
        return cls(X, values, errors, effort, snapshot.reasons)


class _GlobalStep:
    """Fits a GP to the whole history, and recommends the evaluated point that it rates best."""

    inferred_stderr, converged = math.nan, False

    def __init__(self, data: Observations, model: SingleTaskGP, rng: np.random.Generator) -> None:
        self.data, self.model, self._fitted = data, model, model
        with _seeded(rng):
            fit(model)
        if not isinstance(model, HeteroscedasticGP):
            scale = model.outcome_transform.stdvs
            self.inferred_stderr = (model.likelihood.noise.sqrt() * scale).item()
        means, _ = mean_and_sd(model, data.X)
        self.incumbent = int(means.argmax())
        self.best_f, self.best = means.max().item(), data.X[self.incumbent].numpy()

    def propose(self, pending: Pending, rng: np.random.Generator) -> Proposal:
        raise NotImplementedError

    def _believe(self, X: ndarray) -> None:
        """Take pending points to have come out as expected, so that the next one differs."""
        if len(pending := torch.from_numpy(X.copy())):
            mean = self.model.posterior(pending).mean
            known = isinstance(self.model, HeteroscedasticGP)
            noise = {"noise": self.data.stderr.median().square().expand_as(mean)} if known else {}
            self.model = self._fitted.condition_on_observations(pending, mean, **noise)
            self.best_f = max(self.best_f, mean.max().item())

    def _maximise(self, acquisition: AcquisitionFunction) -> tuple[ndarray, Reason]:
        cube = self.data.X.new_tensor([[0.0], [1.0]]).repeat(1, len(self.best))
        with torch.enable_grad():
            X, _ = optimize_acqf(acquisition, cube, q=1, num_restarts=10, raw_samples=512)
        mean, sd = mean_and_sd(self.model, X)
        expected = Expectation(mean.item(), sd.item(), self.best_f)
        return X[0].detach().numpy(), Reason(Phase.IMPROVE, expected, incumbent=self.incumbent)


class PaperStep(_GlobalStep):
    """One pass of Algorithm 1 of Gustafsson, Villani and Stockhammar (2021). It never converges."""

    def __init__(self, data: Observations, rng: np.random.Generator) -> None:
        X, Y = data.X, data.value[:, None]
        if data.stderr.isnan().any():
            model = SingleTaskGP(X, Y, covar_module=scaled_matern(X.shape[1], torch.Size()))
        else:
            model = HeteroscedasticGP(X, Y, data.stderr[:, None].square())
        super().__init__(data, model, rng)

    def propose(self, pending: Pending, rng: np.random.Generator) -> Proposal:
        self._believe(pending.X)
        with _seeded(rng):
            x, reason = self._maximise(self._cost_aware_ei())
        assert reason.expected is not None
        mean, sd, best_f, _ = reason.expected
        return Proposal(x, reason, EarlyStopping(best_f, mean, sd**2, tolerance=0.0))

    def _cost_aware_ei(self) -> AcquisitionFunction:
        """`LogCostAwareEI` on the recorded forecasts; plain LogEI until efforts differ."""
        data = self.data
        chosen = [i for i, each in enumerate(data.reasons) if each.expected and data.effort[i] > 0]
        chosen = chosen[-_COST_ROWS:]
        effort = data.effort[chosen]
        if len(effort.unique()) < 2:
            return LogExpectedImprovement(self.model, data.value.new_tensor(self.best_f))
        beliefs = [(data.reasons[i].expected or ())[:3] for i in chosen]
        mean, sd, best_then = effort.new_tensor(beliefs).T
        Z = stack_features(data.X[chosen], mean - best_then, sd)
        return LogCostAwareEI(self.model, fit_cost(Z, effort[:, None]), self.best_f)


class SkboStep(_GlobalStep):
    """One step of Schneider, Craigmile and Herbei's sequential kriging-based optimisation."""

    def __init__(self, data: Observations, rng: np.random.Generator) -> None:
        # One squared-exponential lengthscale and one noise level, whatever errors were reported.
        kernel = ScaleKernel(
            RBFKernel(lengthscale_prior=LogNormalPrior(0.0, 1.0)),
            outputscale_prior=LogNormalPrior(4.0, 2.0),
        )
        noise = GaussianLikelihood(noise_constraint=Interval(1e-9, 2.0, initial_value=1e-3))
        model = SingleTaskGP(data.X, data.value[:, None], likelihood=noise, covar_module=kernel)
        super().__init__(data, model, rng)
        recent = [each.incumbent for each in data.reasons[-_UNCHANGED_STEPS:]]
        self.converged = recent == [self.incumbent] * _UNCHANGED_STEPS

    def propose(self, pending: Pending, rng: np.random.Generator) -> Proposal:
        self._believe(pending.X)
        acquisition = LogExpectedImprovement(self.model, self.data.X.new_tensor(self.best_f))
        with _seeded(rng):
            return Proposal(*self._maximise(acquisition), EarlyStopping(tolerance=math.inf))


def _seeded(rng: np.random.Generator) -> manual_seed:
    """BoTorch draws from torch's global generator: borrow it, and put it back as it was."""
    return manual_seed(int(rng.integers(2**31)))
