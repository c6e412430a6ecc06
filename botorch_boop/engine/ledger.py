"""Loading a search's history from its journal and its warm start, and writing each addition."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.journal import records
from botorch_boop.engine.journal.writer import Journal
from botorch_boop.evaluation import Evaluation, as_outcome, plain, told
from botorch_boop.search.result import Result, is_confirmed, margins_at
from botorch_boop.search.settings import Settings
from botorch_boop.search.widening import Box
from botorch_boop.space.space import Space

MOST_EVALUATIONS = 5000


class Ledger:
    """All that a search must remember.

    Attributes:
        history: The evaluations, in the order they were told. It is only appended to.
        result: The result, while no evaluation has followed it.
        seed: The one that was given, or else the journal's, or else a fresh one.
        boxes: Each box that has been searched. There is more than one only if bounds are open.
    """

    def __init__(self, space: Space, settings: Settings) -> None:
        elsewhere = _usable([_from_elsewhere(each, space) for each in settings.warm_start], space)
        seed = secrets.randbits(32) if settings.seed is None else int(settings.seed)
        found = records.Contents(space, seed, settings.label, settings.sign)
        self._journal = None if settings.journal is None else Journal(settings.journal, found)
        found = found if self._journal is None else self._journal.contents
        self.seed = found.seed if settings.seed is None else seed
        self._goal = None if settings.method.goal is None else settings.method.goal.name.lower()
        self.result: Result | None = None
        try:
            self._resume(found, space)
            known = {repr(plain(e)) for e in self.history}
            self.make_room([e.x for e in elsewhere])
            for evaluation in elsewhere:
                if repr(plain(evaluation)) not in known:
                    self.add(evaluation)
        except BaseException:
            self.close()
            raise

    @property
    def space(self) -> Space:
        return self.boxes[-1].space

    def add(self, evaluation: Evaluation) -> None:
        if len(self.history) >= MOST_EVALUATIONS:
            raise ValueError(f"a history holds at most {MOST_EVALUATIONS} evaluations")
        self.make_room([evaluation.x])
        self.history.append(evaluation)
        self._write(records.evaluation_record(evaluation, self._goal))

    def make_room(self, points: Sequence[Tensor]) -> None:
        if self.space.open_sides.any() and (wider := self.space.holding(points)) is not self.space:
            self.widen(wider)

    def widen(self, space: Space) -> None:
        self.boxes.append(Box(len(self.history), space))
        self._write(records.box_record(space, self._goal))

    def conclude(self, result: Result) -> None:
        self._write(records.result_record(result))
        self.result = result

    def _write(self, record: records.Record) -> None:
        self.result = None
        if self._journal is not None:
            self._journal.append(record)

    def _resume(self, found: records.Contents, space: Space) -> None:
        own = found.further.get(self._goal, []) if self._goal else found.history
        # If all that a journal holds is failures, their cause may have been mended since.
        kept = own if any(not e.failed for e in own) else []
        # To a further goal, the search's evaluations are a warm start.
        searched = [_from_elsewhere(e, space) for e in found.history] if self._goal else []
        self.history = [replace(e, x=e.x.to(space.device)) for e in searched + kept]
        if broken := next(filter(None, (space.broken(e.x) for e in self.history)), None):
            raise records.JournalError(
                f"the journal was written without {broken}, which some of its points break. Use a "
                "new journal, with the old one's history as warm_start"
            )
        later = [Box(rows + len(searched), box) for rows, box in found.boxes.get(self._goal, [])]
        first = Box(0, found.latest() if self._goal else found.space)
        self.boxes = [Box(rows, _in_box(space, box)) for rows, box in (first, *later)]
        if (result := found.result) and not self._goal and is_confirmed(result):
            margins = margins_at(result.x, self.space)
            if len(margins) == len(result.margins) and np.allclose(margins, result.margins):
                self.result = replace(result, space=self.space)

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()


def _in_box(space: Space, stored: Space) -> Space:
    """The user's own space, in a journal's box."""
    if stored is space:
        return space
    pairs = zip(space.parameters, stored.parameters, strict=True)
    return space.changed([replace(own, low=box.low, high=box.high) for own, box in pairs])


def _usable(elsewhere: list[Evaluation], space: Space) -> list[Evaluation]:
    inside = [e for e in elsewhere if space.contains(e.x)]
    if outside := len(elsewhere) - len(inside):
        warn(f"{outside} points of the warm start lie outside the bounds, and are left out")
    feasible = [e for e in inside if not space.broken(e.x)]
    if broken := len(inside) - len(feasible):
        warn(f"{broken} points of the warm start break a constraint, and are left out")
    return feasible


def _from_elsewhere(given: Evaluation | Sequence[Any], space: Space) -> Evaluation:
    if isinstance(given, Evaluation):
        given = (given.x, *as_outcome(given))
    if not isinstance(given, tuple | list) or len(given) < 2:
        raise ValueError(f"a warm start holds (x, value, stderr) tuples, not {given!r}")
    return told(space.point(given[0], anywhere=True), *given[1:])
