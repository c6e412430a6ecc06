"""How much effort the next evaluation, and the fresh run at the winner, may take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from botorch_boop.engine.snapshot import effort_of
from botorch_boop.engine.trial import Trial
from botorch_boop.evaluation import Evaluation

# The share of a budget that is kept for the fresh run, and the most that any other run gets.
_RESERVE = 0.1
# Unless more is asked for, the fresh run takes about this share of all the effort at most.
_FRESH_SHARE = 1 / 7


class Budget:
    """The state of a `total` budget, with at most `each` an evaluation. Either may be infinite.

    Attributes:
        cheapest, cheapest_value: The least that an evaluation has taken, and one with a value.
        for_next: The most for the next evaluation, if there is a limit.
        fair_share: The most for the fresh run, if the user has not asked for more.
    """

    def __init__(
        self,
        total: float,
        each: float,
        history: Sequence[Evaluation],
        pending: Iterable[Trial] = (),
        fresh_run: bool = True,
    ) -> None:
        spent = effort_of(history)
        self.cheapest = min(
            (e.effort for e in history if e.number is not None and not e.failed), default=1e-9
        )
        self.cheapest_value = min(
            (e.effort for e in history if e.number is not None and e.has_value), default=math.inf
        )
        self.each, self.left = each, total - spent
        self.fair_share = _FRESH_SHARE / (1 - _FRESH_SHARE) * spent
        room = math.inf
        if total < math.inf:
            promised = sum(trial.stop.max_effort or 0.0 for trial in pending)
            room = total - spent - promised - fresh_run * max(_RESERVE * total, self.cheapest)
        self.exhausted = room < self.cheapest
        cap = min(each, max(min(room, _RESERVE * total), self.cheapest))
        self.for_next = cap if cap < math.inf else None
