"""The default method: climb by cost-aware EI, then pin the maximum down from its flanks."""

from __future__ import annotations

import numpy as np
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy import ndarray
from scipy.special import log_ndtr
from torch import Tensor

from botorch_boop.models.cost import CostGP
from botorch_boop.models.peak.prior import Prior
from botorch_boop.models.peak.region import Region
from botorch_boop.models.peak.surface import LocalGP, Marginals
from botorch_boop.search.history import Forecast, Observations
from botorch_boop.search.methods.base import Proposal, cost_aware_ei
from botorch_boop.search.methods.survey import Survey

# In units of the tolerance: the least depth of the region, and the expected regrets below which
# climbing gives way to refining, a second worker turns to the survey, and the search may end.
_LEAST_DEPTH = 120
_REFINE_BELOW = 40
_SPARE_BELOW = 2
_CONVERGED_BELOW = 0.5
_PRIOR = Prior(doubt=0.15)


class LocalStep:
    """One step of the default search."""

    def __init__(self, data: Observations, tolerance: float, rng: np.random.Generator) -> None:
        self.data, self.tolerance = data, tolerance
        X, value, stderr = data.arrays()
        self.steps = ~data.probes()
        self.region = Region.around_best(X, value, stderr, _LEAST_DEPTH * tolerance, self.steps)
        self.model = LocalGP(X, value, stderr, self.region, _PRIOR)
        self.inferred_stderr = self.model.inferred_stderr
        self.stderr = np.where(np.isnan(stderr), self.inferred_stderr, stderr)
        self.noise = float(np.median(self.stderr[self.model.used]))

        seen = X[self.model.used]
        means = self.model.mean(seen)
        self.best_f, incumbent = float(means.max()), seen[means.argmax()]
        self.peak = self.model.peak(rng)
        self.rivals, self.chances, self.regret = self._rivals(self.peak, rng)
        self.climbing = self.regret > _REFINE_BELOW * tolerance
        self.survey = Survey(data, self.region, rng) if self._is_at_top() else None
        self.converged = self.survey is not None and self.survey.done

        # Early on the mean may peak where nothing is known; then the incumbent is the safer bet.
        both = np.stack([self.peak, incumbent])
        assured = self.model.mean(both) - np.sqrt(self.model.variance(both))
        self.best = torch.tensor(self.peak if self.survey is not None else both[assured.argmax()])

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        if self.survey is not None and not self.survey.done:
            return self.survey.propose(pending.numpy())
        if self.survey is None and self._can_spare(pending.numpy()):
            survey = Survey(self.data, self.region, rng)
            if not survey.done and survey.gaps_left >= len(pending):
                return survey.propose(pending.numpy())
        model, best_f, small = self.model, self.best_f, _CONVERGED_BELOW * self.tolerance
        if len(pending):  # Take them to have come out as expected, so that the next point differs.
            model = model.believing(pending.numpy(), self.noise)
            best_f = max(best_f, float(model.mean(pending.numpy()).max()))
        heights = model.mean(self.rivals)
        if self.climbing:
            gain = cost_aware_ei(Marginals(model), self.data, best_f, _fit_briefly)
            x = self.region.search(lambda X: gain(torch.from_numpy(X[:, None])).numpy(), rng)
        elif heights.max() - heights[0] > small and not len(pending):
            x = self.region.search(model.mean, rng)  # A cliff keeps the peak from its rivals.
        elif self.regret < small and self._is_untried(model):
            x = self.peak
        else:
            x = self.region.search(lambda X: self._information(model, X), rng)
        mean, sd = self.model.forecast(x)
        # An estimate as precise as the surrogate halves the variance there. More would be wasted
        # until the neighbours catch up, as would detail far finer than the remaining regret.
        stderr = max(self.tolerance, sd, self.regret / 2)
        forecast = Forecast(mean, sd, self.best_f, self.regret)
        return Proposal(torch.tensor(x), forecast, stderr, self.climbing)

    def _rivals(self, peak: ndarray, rng: np.random.Generator) -> tuple[ndarray, ndarray, float]:
        """Points that may beat `peak` (itself first), their chances, and its expected regret."""
        model, sample = self.model, self.region.sample
        X = np.vstack([sample(rng, 250), sample(rng, 120, peak, 0.25), sample(rng, 60, peak, 0.06)])
        X = X[self.region.allows(X, 0.8)]
        sd = np.sqrt(model.contrast_variance(X, peak).clip(1e-12 * self.tolerance**2))
        u = (model.mean(X) - model.mean(peak[None])) / sd
        # Draw without replacement, roughly in proportion to the expected gain over the peak.
        keys = log_ndtr(u) + np.log(sd) + rng.gumbel(size=len(X))
        X = np.vstack([peak, X[np.argsort(-keys)[:47]]])

        spread, directions = np.linalg.eigh(model.covariance(X, X))
        root = directions * np.sqrt(spread.clip(0)) @ directions.T
        draws = model.mean(X) + rng.normal(size=(200, len(X))) @ root
        chances = np.bincount(draws.argmax(1), minlength=len(X)) / len(draws)
        return X, chances, float(np.mean(draws.max(1) - draws[:, 0]))

    def _can_spare(self, pending: ndarray) -> bool:
        """Near the end a pending step may be the last one needed, while the survey is still due."""
        steps = np.linalg.norm(self.region.to_local(pending), axis=1) < 1.01 * self.region.reach
        return self.regret < _SPARE_BELOW * self.tolerance and bool(steps.any())

    def _is_untried(self, model: LocalGP) -> bool:
        """A peak far from the data can beat all its neighbours for sure, and yet be an illusion."""
        return model.variance(self.peak[None]).item() ** 0.5 > max(2 * self.tolerance, self.noise)

    def _information(self, model: LocalGP, X: ndarray) -> ndarray:
        """How much one cheap estimate at each of `X` would settle between the peak and its rivals.

        EI samples at the top, where the slope is nil and only great precision tells points apart.
        This samples a nat or two down the flanks, where a rough estimate fixes the top's place.
        """
        covariance = model.covariance(X, self.rivals)
        settled = np.square(covariance - covariance[:, :1]) @ self.chances
        return settled / (model.variance(X) + self.noise**2)

    def _is_at_top(self) -> bool:
        """The expected regret is small and stayed so, and the last values were as foreseen."""
        data, small = self.data, _CONVERGED_BELOW * self.tolerance
        # A small regret is no proof while a short reach hides the rivals.
        if self.regret >= small or self.region.reach < 0.6 or self._is_untried(self.model):
            return False
        recent = np.flatnonzero(self.steps)[-2:]
        for i in recent:
            if (forecast := data.forecasts[i]) is None:
                return False
            if i == recent[-1] and (forecast.regret or 0.0) >= small:
                return False
            # Nor is a vague forecast, which is never missed.
            sharp = forecast._replace(sd=min(forecast.sd, 3 * self.tolerance))
            if sharp.missed(data.value[i].item(), self.stderr[i], self.tolerance):
                return False
        return True


def _fit_briefly(cost_model: CostGP) -> None:
    """Ĝ need only be roughly right, so a few iterations from the prior's mode will do."""
    mll = ExactMarginalLogLikelihood(cost_model.likelihood, cost_model)
    with torch.enable_grad():
        fit_gpytorch_mll_scipy(mll, options={"maxiter": 5})
    mll.eval()
