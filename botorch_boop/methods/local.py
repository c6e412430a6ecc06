"""The default method: climb by cost-aware EI, then pin the maximum down from its flanks."""

from __future__ import annotations

import numpy as np
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_boop.history import Forecast, Observations
from botorch_boop.methods.base import Proposal, cost_aware_ei
from botorch_boop.methods.survey import Survey
from botorch_boop.models.cost import CostGP
from botorch_boop.models.local import LocalGP
from botorch_boop.region import Region

# In units of the tolerance: the least depth of the region, the expected regret below which
# climbing gives way to refining, and that below which the search may end.
_LEAST_DEPTH = 100
_REFINE_BELOW = 20
_CONVERGED_BELOW = 0.5


class LocalStep:
    """One step of the default search."""

    def __init__(self, data: Observations, tolerance: float, rng: np.random.Generator) -> None:
        self.data, self.tolerance = data, tolerance
        # The survey's probes have no regret in their forecasts.
        self.steps = torch.tensor([f is None or f.regret is not None for f in data.forecasts])
        self.region = Region.around_best(
            data.X, data.value, data.stderr, _LEAST_DEPTH * tolerance, self.steps
        )
        self.model = LocalGP(data.X, data.value, data.stderr, self.region)
        self.inferred_stderr = self.model.inferred_stderr

        seen = data.X[self.model.used]
        means = self.model.mean(seen)
        self.best_f, incumbent = means.max().item(), seen[means.argmax()]
        self.noise = data.stderr[self.model.used].nan_to_num(self.inferred_stderr).median().item()
        self._judge(rng, exact=False)
        self.climbing = self.regret > _REFINE_BELOW * tolerance
        if not self.climbing:
            self.model = self.model.sceptical()
            self._judge(rng, exact=True)
        self.survey = Survey(data, self.region, rng) if self._is_at_top() else None
        self.converged = self.survey is not None and self.survey.done

        # Early on the mean may peak where nothing is known; then the incumbent is the safer bet.
        both = torch.stack([self.peak, incumbent])
        assured = self.model.mean(both) - self.model.variance(both).sqrt()
        self.best = self.peak if self.survey is not None else both[assured.argmax()]

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        if self.survey is not None and not self.survey.done:
            return self.survey.propose(pending)
        model, best_f = self.model, self.best_f
        if len(pending):  # Take them to have come out as expected, so that the next point differs.
            model = model.believing(pending, self.noise)
            best_f = max(best_f, model.mean(pending).max().item())
        heights = model.mean(self.rivals)
        blocked = heights.max() - heights[0] > _CONVERGED_BELOW * self.tolerance
        if self.climbing:
            acquisition = cost_aware_ei(model, self.data, best_f, _fit_briefly)
            x = self.region.search(lambda X: acquisition(X[:, None]), rng)
        elif blocked and not len(pending):  # A cliff keeps the peak from its rivals: edge closer.
            x = self.region.search(model.mean, rng)
        elif self._is_untried(model):
            x = self.peak
        else:
            x = self.region.search(lambda X: self._information(model, X), rng)
        mean, sd = self.model.forecast(x)
        # An estimate as precise as the surrogate halves the variance there. More would be wasted
        # until the neighbours catch up, as would detail far finer than the remaining regret.
        stderr = max(self.tolerance, sd, self.regret / 2)
        return Proposal(x, Forecast(mean, sd, self.best_f, self.regret), stderr, self.climbing)

    def _judge(self, rng: np.random.Generator, exact: bool) -> None:
        self.peak = self.model.peak(rng, exact)
        self.rivals, self.chances, self.regret = self._rivals(self.peak, rng)

    def _rivals(self, peak: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, float]:
        """Points that may beat `peak` (itself first), their chances, and its expected regret."""
        model, sample = self.model, self.region.sample
        X = torch.cat(
            [sample(rng, 400), sample(rng, 200, peak, 0.35), sample(rng, 100, peak, 0.08)]
        )
        X = X[self.region.allows(X, 0.8)]
        sd = model.contrast_variance(X, peak).clamp_min(1e-12 * self.tolerance**2).sqrt()
        peak = peak[None]
        u = (model.mean(X) - model.mean(peak)) / sd
        # Draw without replacement, roughly in proportion to the expected gain over the peak.
        keys = torch.special.log_ndtr(u) + sd.log() + torch.from_numpy(rng.gumbel(size=len(X)))
        X = torch.cat([peak, X[keys.topk(min(63, len(X))).indices]])

        spread, directions = torch.linalg.eigh(model.covariance(X, X))
        normals = torch.from_numpy(rng.normal(size=(256, len(X))))
        draws = model.mean(X) + normals @ (directions * spread.clamp_min(0).sqrt()).T
        tops, winners = draws.max(dim=1)
        chances = torch.bincount(winners, minlength=len(X)).to(draws) / len(draws)
        return X, chances, (tops - draws[:, 0]).mean().item()

    def _is_untried(self, model: LocalGP) -> bool:
        """A peak far from the data can beat all its neighbours for sure, and yet be an illusion."""
        return bool(model.variance(self.peak[None]).sqrt() > max(2 * self.tolerance, self.noise))

    def _information(self, model: LocalGP, X: Tensor) -> Tensor:
        """How much one cheap estimate at each of `X` would settle between the peak and its rivals.

        EI samples at the top, where the slope is nil and only great precision tells points apart.
        This samples a nat or two down the flanks, where a rough estimate fixes the top's place.
        """
        covariance = model.covariance(X, self.rivals)
        settled = (covariance - covariance[:, :1]).square() @ self.chances
        return settled / (model.variance(X) + self.noise**2)

    def _is_at_top(self) -> bool:
        """The expected regret is small and stayed so, and the last values were as foreseen."""
        data, small = self.data, _CONVERGED_BELOW * self.tolerance
        # A small regret is no proof while a short reach hides the rivals.
        if self.regret >= small or self.region.reach < 1 or self._is_untried(self.model):
            return False
        recent = self.steps.nonzero()[-2:, 0].tolist()
        for i in recent:
            if (forecast := data.forecasts[i]) is None:
                return False
            if i == recent[-1] and (forecast.regret or 0.0) >= small:
                return False
            # Nor is a vague forecast, which is never missed.
            sharp = forecast._replace(sd=min(forecast.sd, 3 * self.tolerance))
            stderr = data.stderr[i].nan_to_num(self.inferred_stderr).item()
            if sharp.missed(data.value[i].item(), stderr, self.tolerance):
                return False
        return True


def _fit_briefly(cost_model: CostGP) -> None:
    """Ĝ need only be roughly right, so a few iterations from the prior's mode will do."""
    mll = ExactMarginalLogLikelihood(cost_model.likelihood, cost_model)
    with torch.enable_grad():
        fit_gpytorch_mll_scipy(mll, options={"maxiter": 5})
    mll.eval()
