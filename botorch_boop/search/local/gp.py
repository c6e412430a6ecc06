"""`PeakGP` and `RegretReduction` as the search's local model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from botorch_boop.acquisition.regret import RegretReduction
from botorch_boop.engine.policy import Proposal
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.model import peak_gp
from botorch_boop.models.peak.training import log_odds_of_noise
from botorch_boop.models.scales import CLEAR_FALL, SIGNIFICANT, STRETCH, USUAL_REGRET
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.local.base import Hill, Progress
from botorch_boop.search.step import goal_for
from botorch_boop.stopping import EarlyStopping


class GPModel:
    """See `LocalModel`. `effort` belongs to the GP's points.

    With `by_values`, they decide how far to read even an item that has a gradient.
    """

    def __init__(self, gp: LocalGP, effort: ndarray, by_values: bool) -> None:
        self.gp, self._effort, self._by_values = gp, effort, by_values

    @cached_property
    def hill(self) -> Hill:
        gp, region = self.gp, self.gp.next_region
        height, errors = (gp.top, gp.top_sd), (gp.noise, gp.likelihood.inflation)
        return Hill(region, region.metric, gp.incumbent, *height, *errors, *gp.posterior.level)

    @cached_property
    def progress(self) -> Progress:
        gp, regrets = self.gp, self.gp.samples.regret
        # Surveying this early keeps the last, dear precision from going into the wrong hill.
        located = not gp.climbing and regrets.mean() < CLEAR_FALL * gp.tolerance
        located &= not (gp.is_held and self._lacks_seeds)
        settled = gp.settled and not self._lacks_seeds
        return Progress(gp.best, regrets, gp.climbing, located, settled, self._gradients_lead())

    @property
    def block_effort(self) -> float | None:
        """The effort for a new seed; or None while the one that is held has more to tell."""
        gp, regret = self.gp, float(self.progress.regrets.mean())
        near = gp.region.radius(gp.data.X) < gp.tuning.near
        if gp.is_held and regret + gp.top - gp.best_f > gp.misled:
            known = regret < CLEAR_FALL * gp.tolerance and self._lacks_seeds
            if gp.climbing or not (known or near.sum() >= gp.readings):
                return None
        draws = np.nan_to_num(gp.data.draws[near & gp.data.shared & gp.data.has_value])
        if not len(draws):
            return 0.0
        last, finest = np.median(draws[-len(gp.peak) - 1 :]), max(gp.tolerance, regret) / 2
        return float(max(last, min(draws.sum() / gp.readings, last * (gp.noise / finest) ** 2)))

    def is_better_shared(self, x: ndarray) -> bool:
        """Whether a shared seed would compare `x` with the top better than any effort on its own."""
        gp, seeding = self.gp, self.gp.posterior.seeding
        if seeding is None:
            return False
        return bool(
            gp.is_held
            or seeding.scale * gp.likelihood.sharing.within(gp.region.radius(x) ** 2)
            <= STRETCH * seeding.level_sd
        )

    @property
    def _lacks_seeds(self) -> bool:
        """Whether the seeds could move the top by more than they have been seen to."""
        gp, seeding = self.gp, self.gp.posterior.seeding
        if seeding is None:
            return False
        worst = len(gp.peak) * (SIGNIFICANT * seeding.scale) ** 2 / (4 * gp.region.depth)
        harmless = worst < USUAL_REGRET * gp.tolerance and not np.isnan(gp.reported.stderr).any()
        freedom = 0.0 if seeding.slopes is None else seeding.slopes.freedom
        return not harmless and freedom < tuning.LEAST_FREEDOM

    def regret_at(self, x: ndarray) -> float:
        return self.gp.regret_at(x)

    def noise_odds(self) -> float:
        gp = self.gp
        if gp.posterior.seeding is not None:  # Errors that are shared leave no scatter.
            return 0.0
        return log_odds_of_noise(
            gp.reported, gp.region, gp.tuning, tuning.HONEST, tuning.UNDERSTATED
        )

    def flank(self, rng: np.random.Generator) -> ndarray:
        limits = self.gp.limits
        X = self.gp.region.sample(rng, tuning.FLANK_CANDIDATES, limits.reach)
        return X[np.where(limits.allows(X), self.hill.fall(X), -math.inf).argmax()]

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        """With shared seeds, the `pending` points are all those that have had the next seed."""
        gp, acquisition, metric = self.gp, self._acquisition, self.hill.metric
        if len(pending) or acquisition.X_pending is not None:
            acquisition.set_X_pending(torch.from_numpy(pending))
        region, reach = gp.region, gp.limits.reach
        if self.progress.located and self.progress.from_the_flanks:
            # A value tells most on a flank. A gradient tells most where the maximum may be.
            x = self._best_of(gp.peak, gp.samples.stakes(gp.tuning.stakes)[0])
        else:
            rivals = gp.samples.stakes(gp.tuning.stakes)[0]
            x = self._best_of(gp.peak, rivals, region.sample(rng, tuning.CANDIDATES, reach))
            close = region.sample(rng, gp.tuning.candidates, tuning.CLOSE_SHARE * reach, x)
            x = self._best_of(x, close)
        stop = EarlyStopping.from_model(acquisition.model, torch.from_numpy(x))
        if not self._by_values and (regret := gp.enough_gradient(metric)) is not None:
            stop = replace(stop, tolerance=math.inf, gradient_goal=goal_for(regret, metric, True))
        phase = Phase.CLIMB if gp.climbing else Phase.REFINE
        return Proposal(
            x, Reason(phase, Expectation(stop.mean, stop.variance**0.5, gp.best_f)), stop
        )

    def _gradients_lead(self) -> bool:
        """Whether the gradients near the top say more of its place than the values there."""
        gp, data, hill = self.gp, self.gp.data, self.hill
        near = data.has_gradient & (gp.region.radius(data.X) < gp.tuning.near)
        if self._by_values or not near.any():
            return False
        lead = data.value_regrets(near, hill.depth) - data.gradient_regrets(near, hill.metric)
        return bool(np.median(lead) > 0)

    @cached_property
    def _acquisition(self) -> RegretReduction:
        effort = torch.from_numpy(self._effort[:, None])
        return RegretReduction.from_efforts(peak_gp(self.gp), effort, seed=math.nan)

    def _best_of(self, *batches: ndarray) -> ndarray:
        X = np.vstack(batches)
        worth = self._acquisition(torch.from_numpy(X[:, None])).numpy()
        return X[np.where(self.gp.limits.allows(X), worth, -math.inf).argmax()]
