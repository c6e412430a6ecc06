"""The history, which is the only state of a search. All else follows from it and from the seed."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.journal import records
from botorch_boop.engine.journal.records import Box, Conclusion, Contents, JournalError, Record
from botorch_boop.engine.journal.writer import Journal
from botorch_boop.engine.policy import Terms
from botorch_boop.engine.seeds import Seeds
from botorch_boop.engine.snapshot import Snapshot, unmodelled
from botorch_boop.evaluation import Evaluation, as_outcome, plain, reordered, told
from botorch_boop.space.space import Space

# A fit to more would be slow, even though it condenses them.
MOST_EVALUATIONS = 5000


class Ledger:
    """All that a search must remember. It starts from any journal, or else from what was `stored`.

    Attributes:
        history: The evaluations, in the order they were told. It is only appended to.
        conclusion: The answer, while no evaluation has followed it.
        seeds: From the seed that was given, or else the journal's, or else a fresh one.
        boxes: Each box that has been searched. There is more than one only if bounds are open.
        by_position: Whether some evaluations are from a release that ignored the objective's names.
            Those are the trials that have no seed.
    """

    conclusion: Conclusion | None
    _snapshot: Snapshot

    def __init__(self, space: Space, terms: Terms, stored: Contents | None = None) -> None:
        self.terms, self._part = terms, terms.part.name
        elsewhere = _usable([_from_elsewhere(each, space) for each in terms.warm_start], space)
        seed = secrets.randbits(32) if terms.seed is None else int(terms.seed)
        found = stored or Contents(space, seed, terms.label, terms.sign)
        self._journal = None if terms.journal is None else Journal(terms.journal, found)
        found = found if self._journal is None else self._journal.contents
        self.seeds = Seeds(found.seed if terms.seed is None else seed)
        try:
            self._resume(found, space)
            known = set(map(_identity, self.history))
            self._make_room([e.x for e in elsewhere])
            for evaluation in elsewhere:
                if _identity(evaluation) not in known:
                    self.add(evaluation)
        except BaseException:
            self.close()
            raise

    @property
    def space(self) -> Space:
        return self.boxes[-1].space

    @property
    def room(self) -> int:
        """How many more evaluations it can hold."""
        return MOST_EVALUATIONS - len(self.history)

    @property
    def snapshot(self) -> Snapshot:
        """The history as a policy sees it, in the latest box."""
        if self._snapshot.space is not self.space:
            self._snapshot = Snapshot.of([], self.space, self.terms.sign)
        if new := self.history[self._snapshot.rows :]:
            with torch.inference_mode(False):
                more = Snapshot.of(new, self.space, self.terms.sign)
            more = more if self.terms.gradients else more.without_gradients()
            # Why a point was chosen in a smaller box says nothing in this one.
            old = max(0, self.boxes[-1].rows - self._snapshot.rows)
            reasons = (*map(unmodelled, more.reasons[:old]), *more.reasons[old:])
            self._snapshot = self._snapshot.joined(more._replace(reasons=reasons))
        return self._snapshot

    def add(self, evaluation: Evaluation) -> None:
        if self.room < 1:
            raise ValueError(f"a history holds at most {MOST_EVALUATIONS} evaluations")
        self._make_room([evaluation.x])
        self.history.append(replace(evaluation, names=self.space.names))
        self._write(records.evaluation_record(evaluation))

    def widen(self, space: Space) -> None:
        self.boxes.append(Box(len(self.history), space))
        self._write(records.box_record(space))

    def conclude(self, conclusion: Conclusion) -> None:
        self._write(records.conclusion_record(conclusion))
        self.conclusion = conclusion

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _make_room(self, points: Sequence[Tensor]) -> None:
        if self.space.open_sides.any() and (wider := self.space.holding(points)) is not self.space:
            self.widen(wider)

    def _write(self, record: Record) -> None:
        self.conclusion = None
        if self._journal is not None:
            self._journal.append(record | ({"goal": self._part} if self._part else {}))

    def _resume(self, found: Contents, space: Space) -> None:
        part = self._part
        own = found.further.get(part, []) if part else found.history
        given = [e for e in self.terms.warm_start if isinstance(e, Evaluation)]
        trials = [e for e in given + found.history + own if e.number is not None]
        self.by_position = any(e.seed is None for e in trials)
        # If all that a journal holds is failures, their cause may have been mended since.
        kept = [] if self._journal is not None and all(e.failed for e in own) else own
        main = [_from_elsewhere(e, space) for e in found.history] if part else []
        self.history = [replace(e, x=space.cast(e.x), names=space.names) for e in main + kept]
        if broken := next(filter(None, (space.broken(e.x) for e in self.history)), None):
            raise JournalError(
                f"the journal was written without {broken}, which some of its points break. Use a "
                "new journal, with the old one's history as warm_start"
            )
        later = [Box(rows + len(main), box) for rows, box in found.boxes.get(part, [])]
        first = Box(0, found.latest() if part else found.space)
        self.boxes = [Box(rows, _in_box(space, box)) for rows, box in (first, *later)]
        self.conclusion = None if part else found.conclusion
        self._snapshot = Snapshot.of([], self.space, self.terms.sign)


def _in_box(space: Space, stored: Space) -> Space:
    """The user's own space, in a journal's box."""
    if stored is space:
        return space
    pairs = zip(space.parameters, stored.parameters, strict=True)
    return space.changed([replace(own, low=box.low, high=box.high) for own, box in pairs])


def _usable(elsewhere: list[Evaluation], space: Space) -> list[Evaluation]:
    inside = [e for e in elsewhere if space.contains(e.x)]
    if outside := len(elsewhere) - len(inside):
        between = " or between whole values" * (space.lattice is not None)
        warn(
            f"{outside} points of the warm start lie outside the bounds{between}, and are left out"
        )
    feasible = [e for e in inside if not space.broken(e.x)]
    if broken := len(inside) - len(feasible):
        warn(f"{broken} points of the warm start break a constraint, and are left out")
    return feasible


def _identity(e: Evaluation) -> str:
    """Older journals have their warm start without its seeds."""
    return repr(plain(replace(e, seed=None)))


def _from_elsewhere(given: Evaluation | Sequence[Any], space: Space) -> Evaluation:
    """It keeps any seed, since that says which errors are shared."""
    if isinstance(given, Evaluation):
        if sorted(given.names) == sorted(space.names):
            given = reordered(given, [given.names.index(name) for name in space.names])
        return replace(_from_elsewhere((given.x, *as_outcome(given)), space), seed=given.seed)
    if not isinstance(given, tuple | list) or len(given) < 2:
        raise ValueError(f"a warm start holds (x, value, stderr) tuples, not {given!r}")
    return told(space.point(given[0], anywhere=True), *given[1:])
