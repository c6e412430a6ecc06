"""`PeakGP` and `RegretReduction` as the search's local model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from botorch_boop.acquisition.regret import RegretReduction
from botorch_boop.evaluation import Forecast, Phase
from botorch_boop.models.arrays import norm2
from botorch_boop.models.peak.local import LocalGP
from botorch_boop.models.peak.model import peak_gp
from botorch_boop.models.peak.training import log_odds_of_noise
from botorch_boop.search import tuning
from botorch_boop.search.face import unseen_side
from botorch_boop.search.step import Proposal, goal_for
from botorch_boop.search.tuning import Parts
from botorch_boop.stopping import EarlyStopping


class GPModel:
    """See `LocalModel`. `effort` belongs to the GP's points. With `by_values`, they decide how far
    to read even an item that has a gradient.

    What needs draws of the regret is left until it is asked for, since a resumed search repeats
    every fit and needs none of that.
    """

    sees_level_axes = True

    def __init__(self, gp: LocalGP, effort: ndarray, parts: Parts, by_values: bool) -> None:
        self._by_values = by_values
        self.gp, self._effort, self._parts = gp, effort, parts
        self.incumbent, self.top, self.top_sd = gp.incumbent, gp.top, gp.top_sd
        self.depth, self.inflation, self.noise = gp.region.depth, gp.likelihood.inflation, gp.noise
        self.floor = gp.region.top - gp.tuning.cliff * self.depth

    @property
    def best(self) -> ndarray:
        return self.gp.best

    @cached_property
    def metric(self) -> ndarray:
        inverse = self.gp.next_region.inverse
        metric = 2 * self.depth * inverse @ inverse.T
        return metric + 1e-13 * np.diag(metric.diagonal())

    @property
    def regrets(self) -> ndarray:
        return self.gp.samples.regret

    @property
    def climbing(self) -> bool:
        return self.gp.climbing

    @property
    def located(self) -> bool:
        return not self.climbing and self.regrets.mean() < tuning.LOCATED * self.gp.tolerance

    @property
    def settled(self) -> bool:
        return self.gp.settled

    @cached_property
    def led_by_gradients(self) -> bool:
        gp, data = self.gp, self.gp.data
        near = data.has_gradient & (gp.region.radius(data.X) < gp.tuning.near)
        if self._by_values or not self._parts.gradients_at_the_peak or not near.any():
            return False
        lead = data.value_regrets(near, self.depth) - data.gradient_regrets(near, self.metric)
        return bool(np.median(lead) > 0)

    def regret_at(self, x: ndarray) -> float:
        return self.gp.regret_at(x)

    def fall(self, X: ndarray) -> ndarray:
        return self.depth * norm2(self.gp.next_region.to_local(X))

    def forecast(self, x: ndarray) -> tuple[float, float]:
        return self.gp.posterior.forecast(x)

    def flank(self, rng: np.random.Generator) -> ndarray:
        limits = self.gp.limits
        X = self.gp.region.sample(rng, tuning.RANDOM_CANDIDATES, limits.reach)
        return X[np.where(limits.allows(X), self.fall(X), -math.inf).argmax()]

    def unseen_side(self, X: ndarray) -> ndarray | None:
        return unseen_side(self.gp.region, self.best, X, tuning.SIDE_FALL * self.gp.tolerance)

    def noise_odds(self) -> float:
        gp = self.gp
        return log_odds_of_noise(
            gp.reported, gp.region, gp.tuning, tuning.HONEST, tuning.UNDERSTATED
        )

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        gp, acquisition = self.gp, self._acquisition
        if len(pending) or acquisition.X_pending is not None:
            acquisition.set_X_pending(torch.from_numpy(pending))
        region, reach = gp.region, gp.limits.reach
        at_random = self._parts.random_steps and rng.random() < 1 / tuning.RANDOM_EVERY
        if at_random and not gp.climbing:
            x = self._best_of(region.center, region.sample(rng, tuning.RANDOM_CANDIDATES, reach))
        elif self.located and self.led_by_gradients:
            # A value tells most on a flank. A gradient tells most where the maximum may be.
            x = self._best_of(gp.peak, gp.samples.stakes(gp.tuning.stakes)[0])
        else:
            rivals = gp.samples.stakes(gp.tuning.stakes)[0]
            x = self._best_of(gp.peak, rivals, region.sample(rng, tuning.CANDIDATES, reach))
            close = region.sample(rng, tuning.CLOSE_CANDIDATES, tuning.CLOSE_SHARE * reach, x)
            x = self._best_of(x, close)
        stop = EarlyStopping.from_model(acquisition.model, torch.from_numpy(x))
        if not self._by_values and (regret := gp.enough_gradient(self.metric)) is not None:
            stop = replace(
                stop, tolerance=math.inf, gradient_goal=goal_for(regret, self.metric, True)
            )
        phase = Phase.CLIMB if gp.climbing else Phase.REFINE
        forecast = Forecast(stop.mean, stop.variance**0.5, gp.best_f, purpose=phase.value)
        return Proposal(x, forecast, stop)

    @cached_property
    def _acquisition(self) -> RegretReduction:
        model = peak_gp(self.gp)
        if self._parts.cost_model:
            return RegretReduction.from_efforts(model, torch.from_numpy(self._effort[:, None]))
        return RegretReduction(model)

    def _best_of(self, *batches: ndarray) -> ndarray:
        X = np.vstack(batches)
        worth = self._acquisition(torch.from_numpy(X[:, None])).numpy()
        return X[np.where(self.gp.limits.allows(X), worth, -math.inf).argmax()]
