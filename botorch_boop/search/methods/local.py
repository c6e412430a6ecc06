"""The default method: `PeakGP` and `RegretReduction`, and the checks before it may end."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from botorch_boop.acquisition.regret import RegretReduction
from botorch_boop.models.peak.kernel import Prior
from botorch_boop.search.audit import wants_a_repeat
from botorch_boop.search.history import Forecast, Observations
from botorch_boop.search.methods.base import Proposal
from botorch_boop.search.survey import Survey
from botorch_boop.stopping import EarlyStopping

# The search may end when the regret is below the tolerance with this probability.
_CERTAINTY = 0.97
# In units of the tolerance: the regret below which the survey starts.
_SURVEY_BELOW = 8


@dataclass(frozen=True)
class Parts:
    """The parts of the default method, so that a benchmark can measure what each is worth."""

    prior: Prior = field(default_factory=Prior)
    survey: bool = True
    cost_model: bool = True
    audit: bool = True

    def step(self, data: Observations, tolerance: float, rng: np.random.Generator) -> LocalStep:
        return LocalStep(data, tolerance, rng, self)


class LocalStep:
    """One step of the default search.

    It proposes a check if one is due, or else a probe of the survey, or else a plain step. Only
    the forecast of a plain step has a regret.
    """

    def __init__(
        self, data: Observations, tolerance: float, rng: np.random.Generator, parts: Parts
    ) -> None:
        self._data, self._tolerance, self._parts = data, tolerance, parts
        self._model = data.peak_model(tolerance, int(rng.integers(2**31)), parts.prior)
        self.outlook = outlook = self._model.outlook
        self.best, self.inferred_stderr = self._model.peak, outlook.inferred_stderr
        self.expected_regret: float | None = self._model.expected_regret
        self.understatement = outlook.inflation if outlook.repeats.understated else 1.0
        self.floor = outlook.region.floor
        self.noise = None if outlook.climbing else self._reported_noise()

        looks = data.looks()
        at_top = self._is_at_top(np.flatnonzero(~looks)[-2:], looks[-1])
        repeats = looks & data.repeated()
        self._check = self._next_check(at_top, repeats)
        # The survey comes as soon as the top's height is roughly known, so that little effort
        # goes into a hill that is not the highest. It has a last word before the end.
        due = outlook.regret < _SURVEY_BELOW * tolerance and (looks[-1] or (looks == repeats).all())
        wanted = parts.survey and self._check is None and (at_top or due)
        survey = Survey(outlook, looks & ~repeats, rng) if wanted else None
        self._survey = None if survey is None or survey.done else survey
        self.converged = at_top and self._check is None and self._survey is None

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        outlook, waiting = self.outlook, pending.numpy()
        if self._check is not None and not np.isclose(waiting, self._check[0]).all(1).any():
            x, stderr = self._check
            return self._look(x, *outlook.surface.forecast(x), stderr)
        if self._survey is not None:
            return self._look(*self._survey.propose(waiting), math.inf)
        if outlook.rivals.lead > self._tolerance / 2 and not outlook.climbing and not len(pending):
            x = self._search(outlook.surface.mean, rng)  # A cliff keeps the peak from its rivals.
        else:
            acquisition = self._acquisition
            if len(pending) or acquisition.X_pending is not None:
                acquisition.set_X_pending(pending)
            x = self._search(lambda X: acquisition(torch.from_numpy(X[:, None])).numpy(), rng)
        stop = EarlyStopping.from_model(self._model, torch.tensor(x))
        forecast = Forecast(stop.mean, stop.variance**0.5, outlook.best_f, outlook.regret)
        return Proposal(torch.tensor(x), forecast, stop)

    @cached_property
    def _acquisition(self) -> RegretReduction:
        if self._parts.cost_model:
            return RegretReduction.from_efforts(self._model, self._data.effort[:, None])
        return RegretReduction(self._model)

    def _reported_noise(self) -> float:
        """The usual standard error near the top, without what the fit adds for its own misfit."""
        outlook = self.outlook
        if math.isinf(outlook.inflation):
            return outlook.noise
        return outlook.noise * self.understatement / outlook.inflation

    def _look(self, x: ndarray, mean: float, sd: float, stderr: float) -> Proposal:
        forecast = Forecast(mean, sd, self.outlook.best_f)
        return Proposal(torch.tensor(x), forecast, EarlyStopping(tolerance=stderr))

    def _search(self, score: Callable[[ndarray], ndarray], rng: np.random.Generator) -> ndarray:
        """A near-maximiser of `score` (`n x d` to `n`), from one wide batch and one close one."""
        outlook, region = self.outlook, self.outlook.region

        def best_of(*batches: ndarray) -> ndarray:
            X = np.vstack(batches)
            return X[np.where(region.overstep(X) > 0, -math.inf, score(X)).argmax()]

        best = best_of(region.center, outlook.peak, outlook.rivals.X, region.sample(rng, 160))
        return best_of(best, region.sample(rng, 80, best, 0.25))

    def _is_at_top(self, steps: ndarray, looking: bool) -> bool:
        """The regret is surely small, was nearly so before, and the last `steps` were foreseen."""
        outlook, tolerance = self.outlook, self._tolerance
        forecasts = [self._data.forecasts[i] for i in steps]
        if not forecasts or forecasts[-1] is None or (before := forecasts[-1].regret) is None:
            return False
        # Checks and probes tell little about the top, so chance alone must not undo the verdict.
        limit = 1.4 * tolerance if looking and before < 0.6 * tolerance else tolerance
        if before >= tolerance or np.quantile(outlook.rivals.regrets, _CERTAINTY) >= limit:
            return False
        # A small regret is no proof while a short reach hides the rivals. Nor is a vague forecast,
        # which is never missed.
        return outlook.region.reach > 0.6 and not any(
            forecast is None
            or forecast._replace(sd=min(forecast.sd, 3 * tolerance)).missed(
                outlook.data.value[i], outlook.data.stderr[i], tolerance
            )
            for i, forecast in zip(steps, forecasts, strict=True)
        )

    def _next_check(self, at_top: bool, repeats: ndarray) -> tuple[ndarray, float] | None:
        """A point that tests the surrogate or the errors, and the standard error to ask for."""
        outlook = self.outlook
        # A peak far from the data can beat all its neighbours for sure, and yet be an illusion.
        unseen = max(outlook.peak_sd, outlook.peak_mean - outlook.best_f)
        if at_top and unseen > max(2 * self._tolerance, outlook.noise):
            reported = max(outlook.noise, self._tolerance) / outlook.inflation
            return outlook.peak, reported or math.inf
        if self._parts.audit and wants_a_repeat(outlook, at_top, repeats):
            return outlook.incumbent, math.inf
        return None
