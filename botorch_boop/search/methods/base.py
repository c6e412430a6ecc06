"""What a search method must provide, and how one is configured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from botorch_boop.search.history import Forecast, Observations
from botorch_boop.stopping import EarlyStopping


class Proposal(NamedTuple):
    """Where to evaluate next, in the unit cube, and how precisely."""

    x: Tensor
    forecast: Forecast | None
    stop: EarlyStopping
    """The search adds its own `alpha` and `max_effort`."""


class Step(Protocol):
    """The models for one state of the history, and what follows from them."""

    best: Tensor
    """The point to recommend, in the unit cube."""
    expected_regret: float | None
    """How far below the top `best` is expected to lie, if the method can tell."""
    converged: bool
    inferred_stderr: float
    """The noise of evaluations that reported none."""
    understatement: float
    """The factor by which reported errors are known to be too small: 1, more, or infinite."""
    floor: float
    """A value below this, at the recommended point, is a penalty."""
    noise: float | None
    """The usual standard error near the top, once that is known."""

    def propose(self, pending: Tensor, rng: np.random.Generator) -> Proposal:
        """Choose the next point, given `m x d` points that are still being evaluated."""


@dataclass(frozen=True)
class Method:
    """One configuration of the search loop."""

    design: Callable[[int, int, np.random.Generator], Tensor]
    """`n x d` initial points, given n and d."""
    step: Callable[[Observations, float, np.random.Generator], Step]
    """Fits the models, given the history and the tolerance."""
    initial_points: Callable[[int], int]
    max_evaluations: Callable[[int], int]
    max_effort: float | None = None
    gradients: bool = False
    """Whether gradients, where the objective gives them, take the place of `step`."""
    initial_stderr: float = float("inf")
    """How precisely to evaluate the initial points; by default one estimate is read."""
    initial_width: float = 1.0
    """The share of each side, about its middle, that the default initial points keep to."""
