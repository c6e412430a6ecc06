"""The default method: climb by cost-aware EI, then pin the maximum down from its flanks."""

from __future__ import annotations

import numpy as np
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_boop.history import Forecast, Observations
from botorch_boop.methods.base import Proposal, cost_aware_ei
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
        self.region = Region.around_best(data.X, data.value, data.stderr, _LEAST_DEPTH * tolerance)
        self.model = LocalGP(data.X, data.value, data.stderr, self.region)
        self.inferred_stderr = self.model.inferred_stderr

        seen = data.X[self.model.used]
        means = self.model.mean(seen)
        self.best_f, incumbent = means.max().item(), seen[means.argmax()]
        peak = self.model.peak(rng)
        self.rivals, self.chances, self.regret = self._rivals(peak, rng)
        self.converged = self._has_converged()

        # Early on the mean may peak where nothing is known; then the incumbent is the safer bet.
        both = torch.stack([peak, incumbent])
        assured = self.model.mean(both) - self.model.variance(both).sqrt()
        self.best = peak if self.converged else both[assured.argmax()]

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        climbing = self.regret > _REFINE_BELOW * self.tolerance
        if climbing:
            acquisition = cost_aware_ei(self.model, self.data, self.best_f, _fit_briefly)
            x = self.region.search(lambda X: acquisition(X[:, None]), rng)
        else:
            x = self.region.search(self._information, rng)
        mean, stretch = map(float, self.model.predict(x[None]))
        sd = stretch * self.model.variance(x[None]).sqrt().item()
        # An estimate as precise as the surrogate halves the variance there. More would be wasted
        # until the neighbours catch up, as would detail far finer than the remaining regret.
        stderr = max(self.tolerance, sd, self.regret / 2)
        return Proposal(x, Forecast(mean, sd, self.best_f, self.regret), stderr, climbing)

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

    def _information(self, X: Tensor) -> Tensor:
        """How much one cheap estimate at each of `X` would settle between the peak and its rivals.

        EI samples at the top, where the slope is nil and only great precision tells points apart.
        This samples a nat or two down the flanks, where a rough estimate fixes the top's place.
        """
        covariance = self.model.covariance(X, self.rivals)
        noise = self.data.stderr[self.model.used].nan_to_num(self.inferred_stderr).median()
        settled = (covariance - covariance[:, :1]).square() @ self.chances
        return settled / (self.model.variance(X) + noise.square())

    def _has_converged(self) -> bool:
        """The expected regret is small now and was before, and the last value was as foreseen."""
        last = self.data.forecasts[-1]
        if last is None or last.regret is None:
            return False
        stderr = self.data.stderr[-1].nan_to_num(self.inferred_stderr).item()
        small = max(self.regret, last.regret) < _CONVERGED_BELOW * self.tolerance
        # A vague forecast is never missed, and a short reach hides the rivals: neither is proof.
        checked = last._replace(sd=min(last.sd, 3 * self.tolerance))
        foreseen = not checked.missed(self.data.value[-1].item(), stderr, self.tolerance)
        return small and foreseen and self.region.reach > 1


def _fit_briefly(cost_model: CostGP) -> None:
    """Ĝ need only be roughly right, so a few iterations from the prior's mode will do."""
    mll = ExactMarginalLogLikelihood(cost_model.likelihood, cost_model)
    with torch.enable_grad():
        fit_gpytorch_mll_scipy(mll, options={"maxiter": 5})
    mll.eval()
