"""The interface between the driver and a policy: the next point, and whether the search may end."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy import ndarray

from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.evaluation import Forecast
from botorch_boop.models.estimates import Estimates
from botorch_boop.stopping import EarlyStopping, GradientGoal


class Proposal(NamedTuple):
    """Where to evaluate next, in the unit cube, and how precisely.

    The driver adds the user's `alpha` and the limit on effort to `stop`.
    """

    x: ndarray
    forecast: Forecast | None
    stop: EarlyStopping


class Step:
    """What a method concludes from one state of the history. These are the defaults.

    Attributes:
        best: The point to recommend, in the unit cube.
        expected_regret: How far below the top `best` is expected to lie, if the method can tell.
        converged: Whether the search may end.
        inferred_stderr: The noise of evaluations that reported none.
        understatement: The factor by which reported errors are known to be too small: 1, more,
            or infinite.
        floor: A value below this, at the recommended point, is a penalty.
        noise: The standard error near the top, once that is known.
        fault: What is wrong with the gradients, if that is beyond doubt.
        stuck: Whether it cannot go on, for want of sound gradients.
        doubt: What still keeps it from ending, in words.
        high: Points that the box must have room around, if they are not just the best ones.
    """

    best: ndarray
    expected_regret: float | None = None
    converged = False
    inferred_stderr = math.nan
    understatement = 1.0
    floor = -math.inf
    noise: float | None = None
    fault: str | None = None
    stuck = False
    doubt: str | None = None
    high: ndarray | None = None

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        """Choose the next point, given `m x d` points that are still being evaluated."""
        raise NotImplementedError


# A policy is called with ever longer snapshots of one history. It may lag a few evaluations behind
# them, unless its second argument asks for the whole.
Policy: TypeAlias = Callable[[Snapshot, bool], Step]


class RandomStep(Step):
    """Needs no model: it recommends the best value, and proposes at a random distance from it."""

    def __init__(self, data: Estimates, fault: str | None = None, stuck: bool = False) -> None:
        heights = np.where(data.has_value, data.value - np.nan_to_num(data.stderr), -np.inf)
        self.best = data.X[heights.argmax()] if len(heights) else np.full(data.X.shape[1], 0.5)
        self.fault, self.stuck = fault, stuck

    def propose(self, pending: ndarray, rng: np.random.Generator) -> Proposal:
        x = self.best + rng.random() ** 2 * (rng.random(len(self.best)) - self.best)
        goal = GradientGoal(needs_value=True, ask=False)
        return Proposal(x, None, EarlyStopping(tolerance=math.inf, gradient_goal=goal))


def goal_for(regret: float, metric: ndarray, needs_value: bool = False) -> GradientGoal:
    """A gradient whose error alone would cause this regret on average, under this curvature."""
    weights = np.linalg.inv(metric) / (2 * regret)
    return GradientGoal(tuple(map(tuple, weights.tolist())), needs_value)


def is_pending(x: ndarray, pending: ndarray) -> bool:
    return bool(np.isclose(pending, x, rtol=0, atol=1e-9).all(1).any())
