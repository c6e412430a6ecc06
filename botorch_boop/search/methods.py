"""The values of `method`: the default search, and the two published ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from botorch_boop.engine.seeds import Seeds
from botorch_boop.search import design, tuning
from botorch_boop.search.phases import Phases
from botorch_boop.search.published import PaperStep, SkboStep, refitting
from botorch_boop.search.step import Planner
from botorch_boop.search.tolerance import Tolerance


@dataclass(frozen=True)
class Method:
    """One way to search for the maximum.

    Attributes:
        design: Gives the initial points.
        planner: Makes the planner, given the user's tolerance and the search's seeds.
        initial_points, max_evaluations: Their defaults, given the number of parameters.
        gradients, common_seeds: Whether it can use them.
        initial_stderr: How precisely to evaluate the initial points. By default one item is read.
        initial_width: The share of each side, about its middle, that they keep to by default.
    """

    design: design.Sampler
    planner: Callable[[Tolerance | None, Seeds], Planner]
    initial_points: Callable[[int], int]
    max_evaluations: Callable[[int], int]
    max_effort: float | None = None
    gradients: bool = False
    common_seeds: bool = False
    initial_stderr: float = math.inf
    initial_width: float = 1.0


METHODS = {
    "boop": Method(
        design.centred_hypercube,
        Phases,
        initial_points=lambda d: d + 2,
        max_evaluations=lambda d: 100 * d + 200,
        initial_width=tuning.DESIGN_WIDTH,
        gradients=True,
        common_seeds=True,
    ),
    "paper": Method(
        design.uniform,
        partial(refitting, PaperStep),
        initial_points=lambda d: 2,
        max_evaluations=lambda d: 150,
        max_effort=10_000,
        initial_stderr=0.0,
    ),
    "skbo": Method(
        design.latin_hypercube,
        partial(refitting, SkboStep),
        initial_points=lambda d: 10 * d,
        max_evaluations=lambda d: 25 * d,
    ),
}
