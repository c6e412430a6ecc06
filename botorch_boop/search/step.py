"""What a planner makes of a history: where to evaluate next, and whether the goal is reached."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy import ndarray

from botorch_boop.engine.policy import Pending, Proposal
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.models.estimates import Estimates
from botorch_boop.models.scales import REPEATS
from botorch_boop.reasons import Phase, Reason
from botorch_boop.search.local.base import LocalModel
from botorch_boop.stopping import EarlyStopping, GradientGoal

Propose: TypeAlias = Callable[[Pending, np.random.Generator], Proposal]


class Outlook(NamedTuple):
    """Where the top is thought to be.

    Attributes:
        best: The point to recommend, in the unit cube.
        expected_regret: How far below the top it is expected to lie, if the method can tell.
        floor: A value below this, at that point, is a penalty.
        doubt: What still keeps the search from ending, in words.
    """

    best: ndarray
    expected_regret: float | None = None
    floor: float = -math.inf
    doubt: str | None = None


class Errors(NamedTuple):
    """What has been learnt about the objective's estimates.

    Attributes:
        understatement: The factor by which reported errors are known to be too small: 1, more,
            or infinite.
        fault: What is wrong with the gradients, if that is beyond doubt.
        inferred, measured: The noise at the top of evaluations that reported none, and how many
            repeats that knowledge is worth.
        near_top: The standard error near the top, once that is known.
    """

    understatement: float = 1.0
    fault: str | None = None
    inferred: float = math.nan
    near_top: float | None = None
    measured: float = REPEATS


class Step(NamedTuple):
    """`ending` is "converged"; "gradients" if it cannot go on without sound ones; or None.

    `high` has the points that the box must have room around, if they are not just the best ones.
    `model` is the one that it came from, if any.
    """

    propose: Propose
    outlook: Outlook
    errors: Errors = Errors()
    ending: str | None = None
    high: ndarray | None = None
    model: LocalModel | None = None


# A planner is called with ever longer snapshots of one history. It may lag a few evaluations behind
# them, unless its second argument asks for the whole.
Planner: TypeAlias = Callable[[Snapshot, bool], Step]


def random_step(data: Estimates) -> Step:
    """Needs no model: it recommends the best value, and proposes at a random distance from it."""
    heights = np.where(data.has_value, data.value - np.nan_to_num(data.stderr), -np.inf)
    best = data.X[heights.argmax()] if len(heights) else np.full(data.X.shape[1], 0.5)

    def propose(pending: Pending, rng: np.random.Generator) -> Proposal:
        x = best + rng.random() ** 2 * (rng.random(len(best)) - best)
        return Proposal(x, Reason(Phase.RANDOM), EarlyStopping(tolerance=math.inf))

    return Step(propose, Outlook(best))


def goal_for(regret: float, metric: ndarray, needs_value: bool = False) -> GradientGoal:
    """A gradient whose error alone would cause this regret on average, under this curvature."""
    return GradientGoal(needs_value=needs_value).weighted(np.linalg.inv(metric) / (2 * regret))
