"""How much effort the next evaluation, and the fresh run at the winner, may take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from botorch_boop.search.history import Evaluation, effort_of
from botorch_boop.search.trial import Trial

# The share of a budget that is kept for the fresh run, and the most that any other run gets.
_RESERVE = 0.1


class Budget:
    """The state of a `total` budget, with at most `each` an evaluation. Either may be infinite."""

    def __init__(
        self, total: float, each: float, history: Sequence[Evaluation], pending: Iterable[Trial]
    ) -> None:
        spent = effort_of(history)
        self.cheapest = min(
            (e.effort for e in history if e.number is not None and not e.failed), default=1e-9
        )
        self._each, self.left = each, total - spent
        room = math.inf
        if total < math.inf:
            promised = sum(trial.stop.max_effort or 0.0 for trial in pending)
            room = total - spent - promised - max(_RESERVE * total, self.cheapest)
        self.exhausted = room < self.cheapest
        cap = min(each, max(min(room, _RESERVE * total), self.cheapest))
        self.for_next = cap if cap < math.inf else None

    def for_fresh_run(self, spent: float) -> float:
        """The most for one try at the fresh run, after earlier tries have `spent` this much."""
        return min(self._each, max(self.left - spent, self.cheapest))
