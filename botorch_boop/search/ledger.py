"""Keeping a search's history: from its journal and its warm start, and back to the disk."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from botorch_boop.evaluation import Evaluation, as_outcome, plain, told
from botorch_boop.search.doubts import warn
from botorch_boop.search.journal import records
from botorch_boop.search.journal.writer import Journal
from botorch_boop.search.result import Result
from botorch_boop.search.settings import Settings
from botorch_boop.search.space import Space

MOST_EVALUATIONS = 5000


class Ledger:
    """All that a search must remember.

    Attributes:
        history: The evaluations, in the order they were told. It is only appended to.
        result: The result, while no evaluation has followed it.
        seed: The one that was given, or else the journal's, or else a fresh one.
    """

    def __init__(self, space: Space, settings: Settings) -> None:
        elsewhere = [_from_elsewhere(each, space) for each in settings.warm_start]
        if outside := sum(not space.contains(e.x) for e in elsewhere):
            warn(f"{outside} points of the warm start lie outside the bounds, and are left out")
            elsewhere = [e for e in elsewhere if space.contains(e.x)]

        seed = secrets.randbits(32) if settings.seed is None else int(settings.seed)
        found = records.Contents(space, seed, settings.label, settings.sign)
        self._journal = None if settings.journal is None else Journal(settings.journal, found)
        found = found if self._journal is None else self._journal.contents
        self.seed = found.seed if settings.seed is None else seed
        self._goal = settings.method.goal and settings.method.goal.name.lower()
        own = found.further.get(self._goal, []) if self._goal else found.history
        # If all that a journal holds is failures, their cause may have been mended since.
        kept = own if any(not e.failed for e in own) else []
        if self._goal:  # To a further goal, the search's evaluations are a warm start.
            kept = [_from_elsewhere(e, space) for e in found.history] + kept
        self.history = [replace(e, x=e.x.to(space.device)) for e in kept]
        self.result = None if self._goal else found.result
        known = {repr(plain(e)) for e in kept}
        for evaluation in elsewhere:
            if repr(plain(evaluation)) not in known:
                self.add(evaluation)

    def add(self, evaluation: Evaluation) -> None:
        if len(self.history) >= MOST_EVALUATIONS:
            raise ValueError(f"a history holds at most {MOST_EVALUATIONS} evaluations")
        self.history.append(evaluation)
        self.result = None
        if self._journal is not None:
            self._journal.append(records.evaluation_record(evaluation, self._goal))

    def conclude(self, result: Result) -> Result:
        self.result = result
        if self._journal is not None:
            self._journal.append(records.result_record(result))
        return result

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()


def _from_elsewhere(given: Evaluation | Sequence[Any], space: Space) -> Evaluation:
    if isinstance(given, Evaluation):
        given = (given.x, *as_outcome(given))
    if not isinstance(given, tuple | list) or len(given) < 2:
        raise ValueError(f"a warm start holds (x, value, stderr) tuples, not {given!r}")
    return told(space.point(given[0], anywhere=True), *given[1:])
