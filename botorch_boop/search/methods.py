"""The values of `method`: the default search, and the two published ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.search import design, tuning
from botorch_boop.search.phases import DefaultPolicy
from botorch_boop.search.published import PaperStep, SkboStep, refitting
from botorch_boop.search.step import Policy
from botorch_boop.space.space import MOST_BY_VALUES

_TOO_MANY = f"without gradients a search takes at most {MOST_BY_VALUES} parameters, not {{}}"


@dataclass(frozen=True)
class Method:
    """One configuration of the search loop.

    Attributes:
        design: Gives the initial points.
        policy: Makes the policy, given the user's tolerance and the search's seeds.
        initial_points, max_evaluations: Their defaults, as `tuning.count` takes them.
        gradients: Whether it uses any.
        initial_stderr: How precisely to evaluate the initial points. By default one item is read.
        initial_width: The share of each side, about its middle, that they keep to by default.
        goal: The further goal, if it is not the maximum. That has its own part of a journal and its
            own seeds, and needs no fresh run.
        most: The most parameters that it takes without gradients, and the refusal of more.
    """

    design: design.Sampler
    policy: Callable[[float | None, Seeds], Policy]
    initial_points: tuple[int, int]
    max_evaluations: tuple[int, int]
    max_effort: float | None = None
    gradients: bool = False
    initial_stderr: float = math.inf
    initial_width: float = 1.0
    goal: Use | None = None
    most: tuple[int, str] = MOST_BY_VALUES, _TOO_MANY


METHODS = {
    "boop": Method(
        design.centred_hypercube,
        DefaultPolicy,
        initial_points=(1, 2),
        max_evaluations=(100, 200),
        initial_width=tuning.DESIGN_WIDTH,
        gradients=True,
    ),
    "paper": Method(
        design.uniform,
        partial(refitting, PaperStep),
        initial_points=(0, 2),
        max_evaluations=(0, 150),
        max_effort=10_000,
        initial_stderr=0.0,
    ),
    "skbo": Method(
        design.latin_hypercube,
        partial(refitting, SkboStep),
        initial_points=(10, 0),
        max_evaluations=(25, 0),
    ),
}
