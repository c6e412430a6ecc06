"""How much effort is left, and how much of it the next evaluation may take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from botorch_boop.evaluation import Evaluation

# No evaluation takes more than this share of a budget. As much is reserved for a goal's last run.
RESERVE = 0.1


def effort_of(history: Iterable[Evaluation]) -> float:
    """What the search's own evaluations took, whether or not they failed."""
    return sum(e.effort for e in history if e.number is not None)


def effort_of_a_call(history: Iterable[Evaluation]) -> float:
    """What a failure that reported no effort took: 1, if the effort is a count of calls."""
    return float({(e.status, e.effort) for e in history if not e.failed} == {("complete", 1.0)})


class Budget:
    """The state of a `total` budget, with at most `each` an evaluation. Either may be infinite.

    Args:
        promised: The most that the trials under way may take.
        reserve: Whether to keep enough back for one last run.

    Attributes:
        cheapest: The least that an evaluation has taken.
        for_next: The most for the next evaluation, if there is a limit.
    """

    def __init__(
        self,
        total: float,
        each: float,
        history: Sequence[Evaluation],
        promised: float = 0.0,
        reserve: bool = False,
    ) -> None:
        ours = [e for e in history if e.number is not None]
        self.cheapest = min((e.effort for e in ours if e.status != "failed"), default=1e-9)
        self._ours = ours
        self.each, self.spent = each, effort_of(ours)
        self.left = room = total - self.spent
        if total < math.inf:
            room = room - promised - reserve * max(RESERVE * total, self.cheapest)
        self.exhausted = room < self.cheapest
        cap = min(each, max(min(room, RESERVE * total), self.cheapest))
        self.for_next = cap if cap < math.inf else None

    @property
    def cheapest_value(self) -> float:
        """The least that an evaluation with a value has taken."""
        return min((e.effort for e in self._ours if e.has_value), default=math.inf)
