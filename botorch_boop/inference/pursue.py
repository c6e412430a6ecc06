"""Running the one driver for a further goal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from botorch_boop.inference.rounds import Allowance
from botorch_boop.search.ledger import MOST_EVALUATIONS
from botorch_boop.search.methods import METHODS
from botorch_boop.search.seeds import Seeds, Use
from botorch_boop.search.settings import Settings
from botorch_boop.search.step import Policy


def for_goal(
    settings: Settings, goal: Use, known: int, policy: Callable[[Allowance, Seeds], Policy]
) -> Settings:
    """The settings of a search that follows `policy`, after `known` evaluations from elsewhere."""
    # A stream needs far fewer than a history holds. One noisy value can only be asked for again.
    most = max(1, min(settings.max_evaluations or MOST_EVALUATIONS, MOST_EVALUATIONS - known))
    allowance = Allowance(settings.budget or float("inf"), most)
    method = replace(METHODS["boop"], policy=lambda _, seeds: policy(allowance, seeds), goal=goal)
    return replace(settings, method=method, max_evaluations=most)
