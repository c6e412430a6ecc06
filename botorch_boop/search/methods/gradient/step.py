"""One step of the search by gradients, and the checks before it may end."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from botorch_boop.search.history import Forecast
from botorch_boop.search.methods.base import Proposal
from botorch_boop.search.methods.gradient.climb import Climb
from botorch_boop.search.methods.gradient.probes import Probes
from botorch_boop.search.methods.gradient.scouts import Look, Scouts
from botorch_boop.search.methods.gradient.walks import Stop, Walks
from botorch_boop.search.space import Space
from botorch_boop.stopping import EarlyStopping, GradientGoal

# The search may end when the regret is below the tolerance with this probability.
_CERTAINTY = 0.97
_MOST_CHECKS = 12


class GradientStep:
    """It climbs, probes the flanks, repeats a point to check the errors, walks, and scouts."""

    inferred_stderr = math.nan
    noise: float | None = None

    def __init__(
        self, climb: Climb, space: Space, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._climb, self._space, self._tolerance = climb, space, tolerance
        bowl, self._purposes = climb.bowl, climb.data.purposes()
        self._gain = gain = max(0.0, bowl.gain(climb.peak))
        self._regret = regret = bowl.regret(climb.peak, rng)
        self._near = gain < 10 * tolerance + 3 * regret.noisy
        self.best = torch.tensor(climb.peak if self._near else bowl.center)
        self.expected_regret: float | None = float(regret.draws.mean()) + (not self._near) * gain
        self.understatement = climb.verdict.understatement
        self._top, top_sd = climb.top()
        self.floor = np.nan_to_num(self._top - 2000 * tolerance - 20 * top_sd, nan=-math.inf)

        # Checks and scouts tell little about the top, so chance alone must not undo the verdict.
        limit = tolerance if self._purposes[-1] in ("step", "probe") else 1.3 * tolerance
        self._at_top = np.quantile(regret.draws, _CERTAINTY) < limit and gain < tolerance / 4
        self._probes = Probes(climb)
        verified = self._at_top and self._probes.done
        self._check = self._next_check(verified)
        # The walks come before the last precision, which a plateau would waste.
        settled = verified or (self._near and gain < tolerance and self._probes.done)
        walks = Walks(climb.data, bowl, climb.arrival, tolerance) if settled else None
        self._stops = [] if walks is None else walks.stops
        scouts = Scouts(climb) if verified and self._check is None and not self._stops else None
        self._scouts = None if scouts is None or scouts.done else scouts
        self.converged = scouts is not None and scouts.done

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        regret, waiting = self._regret, pending.numpy()

        def is_taken(x: ndarray) -> bool:
            return bool(np.isclose(waiting, x, rtol=0, atol=1e-9).all(1).any())

        if self._check is not None and not is_taken(self._check.x):
            return self._look(self._check)
        for stop in self._stops:
            if not is_taken(stop.x):
                return self._walk(stop)
        if self._scouts is not None:
            return self._look(self._scouts.propose(waiting, rng))
        in_a_row = int((self._purposes[::-1] == self._purposes[-1]).cumprod().sum())
        doubtful = regret.stakes.sum() > max(regret.located + self._gain, self._tolerance / 20)
        if self._at_top or is_taken(self._climb.peak):
            probing = True
        elif self._purposes[-1] == "probe" and in_a_row > 2 + self._space.dimension // 8:
            probing = False
        elif self._near:
            # The probes that are owed teach the curvature, so they come before the last precision.
            owed = not self._probes.done and self._gain < self._tolerance + 2 * regret.noisy
            probing = doubtful or owed
        else:  # Steps along one line leave the other directions unknown.
            probing = doubtful and self._purposes[-1] == "step" and in_a_row > 3
        return self._probe(doubtful, rng) if probing else self._step()

    def _next_check(self, verified: bool) -> Look | None:
        """A repeat of the best point: to test the errors, or because it has no value yet."""
        climb, data = self._climb, self._climb.data
        if (self._purposes == "check").sum() >= _MOST_CHECKS:
            return None
        near = climb.bowl.shape.distance2(data.X - climb.peak) < 8 * self._tolerance
        if verified and not (near & (np.isfinite(data.value) | (self._purposes == "check"))).any():
            return Look(climb.bowl.center, "check", None, math.inf)
        # Errors that are far too small would keep the search from ever reaching the top.
        overdue = climb.setbacks > 3 or len(data) - climb.start > 20 + 3 * self._space.dimension
        doubted = data.is_doubted or (climb.verdict.wants_repeats and not data.is_sparing)
        return Look(climb.bowl.center, "check") if doubted and (verified or overdue) else None

    def _step(self) -> Proposal:
        peak, tolerance = self._climb.peak, self._tolerance
        # One reading may leave twice the present regret. It then adds half to what is known.
        goal = self._goal(peak, max(2 * self._regret.located + self._gain, tolerance / 3))
        stop = EarlyStopping(tolerance=max(tolerance, self._gain / 2), gradient_goal=goal)
        forecast = self._forecast("step")._replace(regret=self.expected_regret)
        return Proposal(torch.tensor(peak), forecast, stop)

    def _probe(self, doubtful: bool, rng: np.random.Generator) -> Proposal:
        x, radius2 = self._probes.propose(self.best.numpy(), self._regret.stakes, doubtful, rng)
        # Its error must be small against the change that it is to show.
        goal = self._goal(x, radius2 * max(0.5, len(x) / 4))
        goal = goal._replace(needs_value=self._probes.needs_value)
        stop = EarlyStopping(tolerance=math.inf, gradient_goal=goal)
        return Proposal(torch.tensor(x), self._forecast("probe"), stop)

    def _walk(self, stop: Stop) -> Proposal:
        space = self._space
        along = space.jacobian(space.from_unit(torch.tensor(stop.x))).numpy()[:, stop.axis]
        weights = self._climb.data.inflation * np.outer(along, along) / stop.stderr**2
        goal = GradientGoal(tuple(map(tuple, weights.tolist())))
        forecast = self._forecast("walk")._replace(axis=stop.axis)
        return Proposal(
            torch.tensor(stop.x), forecast, EarlyStopping(tolerance=math.inf, gradient_goal=goal)
        )

    def _look(self, look: Look) -> Proposal:
        goal = GradientGoal(needs_value=look.stderr is not None)
        stop = EarlyStopping(tolerance=look.stderr or math.inf, gradient_goal=goal)
        forecast = self._forecast(look.purpose)._replace(incumbent=look.lead)
        return Proposal(torch.tensor(look.x), forecast, stop)

    def _forecast(self, purpose: str) -> Forecast:
        top = float(np.nan_to_num(self._top))
        return Forecast(top, 0.0, top, purpose=purpose)

    def _goal(self, x: ndarray, regret: float) -> GradientGoal:
        """A gradient whose error alone would cause this regret, on average."""
        climb, space = self._climb, self._space
        to_user = space.jacobian(space.from_unit(torch.tensor(x))).numpy()
        weights = to_user @ np.linalg.inv(climb.bowl.shape.metric) @ to_user.T
        weights *= climb.data.inflation / (2 * regret)
        return GradientGoal(tuple(map(tuple, weights.tolist())))
