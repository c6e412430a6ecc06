"""Running the one driver for a further goal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from botorch_boop.engine.ledger import MOST_EVALUATIONS
from botorch_boop.engine.seeds import Seeds, Use
from botorch_boop.engine.snapshot import Snapshot
from botorch_boop.inference.rounds import Allowance
from botorch_boop.search.methods import METHODS
from botorch_boop.search.settings import Settings
from botorch_boop.search.step import Policy, Step
from botorch_boop.space.space import Space

MakePolicy: TypeAlias = Callable[[Space, Allowance, Seeds], Policy]


def for_goal(settings: Settings, goal: Use, policy: MakePolicy) -> Settings:
    """The settings of a search that follows a further goal's policy."""
    known = len(list(settings.warm_start))
    # A stream needs far fewer than a history holds. One noisy value can only be asked for again.
    most = max(1, min(settings.max_evaluations or MOST_EVALUATIONS, MOST_EVALUATIONS - known))
    allowance = Allowance(settings.budget or float("inf"), most)
    method = replace(METHODS["boop"], policy=partial(_InItsBox, policy, allowance), goal=goal)
    return replace(settings, method=method, max_evaluations=most)


class _InItsBox:
    """Makes the policy once it is known which box it is for. The driver makes one for each."""

    def __init__(
        self, make: MakePolicy, allowance: Allowance, _: float | None, seeds: Seeds
    ) -> None:
        self._make, self._terms = make, (allowance, seeds)
        self._policy: Policy | None = None

    def __call__(self, snapshot: Snapshot, whole: bool) -> Step:
        self._policy = self._policy or self._make(snapshot.space, *self._terms)
        return self._policy(snapshot, whole)
