"""`PeakGP` and `RegretReduction` as the search's local model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from botorch_boop.acquisition.regret import RegretReduction, worth_of
from botorch_boop.engine.policy import Proposal
from botorch_boop.models.arrays import distance2
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.model import peak_gp
from botorch_boop.models.peak.region import TrustRegion
from botorch_boop.models.peak.training import log_odds_of_noise
from botorch_boop.models.scales import CLEAR_FALL, CLOSE
from botorch_boop.reasons import Expectation, Phase, Reason
from botorch_boop.search import tuning
from botorch_boop.search.blocks import lacks_seeds
from botorch_boop.search.local.base import Hill, Progress
from botorch_boop.search.step import goal_for
from botorch_boop.stopping import EarlyStopping


class Pool:
    """Candidates from which one fit chooses many points."""

    def __init__(self, acquisition: RegretReduction, X: ndarray, region: TrustRegion) -> None:
        self._X, self._region = X, region
        self._worth = worth_of(acquisition, torch.from_numpy(X[:, None])) if len(X) else None

    def best(self, taken: ndarray) -> ndarray | None:
        """On one seed, a point that has been `taken` would only give the same value again."""
        gaps = distance2(*map(self._region.to_local, (self._X, taken))).min(1, initial=1.0)
        if self._worth is None or not (gaps > CLOSE**2).any():
            return None
        return self._X[np.where(gaps > CLOSE**2, self._worth().numpy(), -math.inf).argmax()]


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
        return Hill(
            region,
            region.metric,
            gp.incumbent,
            *height,
            *errors,
            *gp.posterior.level,
            gp.noise_at_top,
        )

    @cached_property
    def progress(self) -> Progress:
        gp, regrets = self.gp, self.gp.samples.regret
        # Surveying this early keeps the last, dear precision from going into the wrong hill.
        located = not gp.climbing and regrets.mean() < CLEAR_FALL * gp.tolerance
        located &= not lacks_seeds(gp)
        settled = gp.settled and not lacks_seeds(gp)
        return Progress(gp.best, regrets, gp.climbing, located, settled, self._gradients_lead())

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

    def propose(self, pending: ndarray, rng: np.random.Generator, again: bool = False) -> Proposal:
        """With shared seeds, the `pending` points are all those that have had the next seed.

        With `again`, it keeps to points that have been evaluated, if any of those will do.
        """
        gp, acquisition, metric = self.gp, self._acquisition, self.hill.metric
        if len(pending) or acquisition.X_pending is not None:
            acquisition.set_X_pending(torch.from_numpy(pending))
        if self.progress.located and self.progress.from_the_flanks:
            # A value tells most on a flank. A gradient tells most where the maximum may be.
            x = self._best_of(np.vstack([gp.peak, gp.samples.stakes(gp.tuning.stakes)[0]]))
        elif not self.in_batches:
            x = self._best_of(self._candidates(tuning.CANDIDATES, rng)[1])
        else:
            x = self._from_a_pool(pending, rng, again)
        stop = EarlyStopping.from_model(acquisition.model, torch.from_numpy(x))
        if not self._by_values and (regret := gp.enough_gradient(metric)) is not None:
            # A gradient may be far noisier here than the last one was, and the value cannot tell.
            goal, most = goal_for(regret, metric, True), float(self._effort.sum())
            stop = replace(stop, tolerance=math.inf, gradient_goal=goal, max_effort=most)
        phase = Phase.CLIMB if gp.climbing else Phase.REFINE
        return Proposal(
            x, Reason(phase, Expectation(stop.mean, stop.variance**0.5, gp.best_f)), stop
        )

    def gradients_pay(self, cost: float) -> bool:
        """Whether to go on with gradients that make each item take `cost` times as long."""
        if cost <= 1 or self.gp.climbing:
            return True
        values, gradients = self._regrets_near_the_top()
        is_early = len(values) < 2 * (len(self.gp.peak) + 1)
        lead = tuning.VALUES_FLATTERED * values - cost * gradients
        return is_early or bool(np.median(lead) > 0)

    def _gradients_lead(self) -> bool:
        """Whether the gradients near the top say more of its place than the values there."""
        values, gradients = self._regrets_near_the_top()
        return not self._by_values and len(values) > 0 and bool(np.median(values - gradients) > 0)

    def _regrets_near_the_top(self) -> tuple[ndarray, ndarray]:
        """For each item that has a gradient, what its value alone would leave, and its gradient."""
        gp, data, hill = self.gp, self.gp.data, self.hill
        near = data.has_gradient & (gp.region.radius(data.X) < gp.tuning.near)
        return data.value_regrets(near, hill.depth), data.gradient_regrets(near, hill.metric)

    @cached_property
    def _acquisition(self) -> RegretReduction:
        effort = torch.from_numpy(self._effort[:, None])
        return RegretReduction.from_efforts(peak_gp(self.gp), effort, seed=math.nan)

    @property
    def in_batches(self) -> bool:
        """Whether one fit chooses many points, from one pool of candidates."""
        return self.gp.posterior.seeding is not None or len(self.gp.peak) > tuning.MOST_ONE_BY_ONE

    def _from_a_pool(self, pending: ndarray, rng: np.random.Generator, again: bool) -> ndarray:
        x = self._evaluated.best(pending) if again else None
        if x is None:
            x = self._fresh.best(
                np.vstack([pending, self.gp.data.X]) if self.gp.is_held else pending
            )
        return self.flank(rng) if x is None else x

    @cached_property
    def _fresh(self) -> Pool:
        """Its candidates depend on the fit alone, so a resumed search finds the same."""
        gp, pending = self.gp, self._acquisition.X_pending
        self._acquisition.set_X_pending(None)
        count = tuning.count(tuning.POOL, len(gp.peak))
        X = np.vstack(self._candidates(count, np.random.default_rng([gp.seed, 1])))
        self._acquisition.set_X_pending(pending)
        return Pool(self._acquisition, X[gp.limits.allows(X)], gp.region)

    @cached_property
    def _evaluated(self) -> Pool:
        gp = self.gp
        X = gp.data.X[
            gp.data.shared & gp.data.has_value & (gp.data.value > gp.floor - gp.posterior.level[0])
        ]
        return Pool(self._acquisition, X[gp.limits.allows(X)][-tuning.CANDIDATES :], gp.region)

    def _candidates(self, count: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
        """Points all over the region; and the best of those, with others about it."""
        gp, reach = self.gp, self.gp.limits.reach
        rivals = gp.samples.stakes(gp.tuning.stakes)[0]
        X = np.vstack([gp.peak, rivals, gp.region.sample(rng, count, reach)])
        x = self._best_of(X)
        close = gp.region.sample(rng, gp.tuning.candidates, tuning.CLOSE_SHARE * reach, x)
        return X, np.vstack([x, close])

    def _best_of(self, X: ndarray) -> ndarray:
        worth = self._acquisition(torch.from_numpy(X[:, None])).numpy()
        return X[np.where(self.gp.limits.allows(X), worth, -math.inf).argmax()]
