"""Appending to a journal, as its only writer."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path

from botorch_boop.engine.journal import records
from botorch_boop.engine.journal.fingerprint import Fingerprint
from botorch_boop.engine.journal.lock import lock
from botorch_boop.engine.journal.records import Contents, JournalError, Record
from botorch_boop.models.scales import SAME_BOUND
from botorch_boop.space.bounds import Parameter
from botorch_boop.space.space import Space


class Journal:
    """An open, locked journal. Nothing is written to it until it has passed every check.

    Attributes:
        contents: What it held when it was opened; `wanted`, if it was new.
    """

    def __init__(self, path: str | os.PathLike[str], wanted: Contents) -> None:
        self._path = Path(path)
        self._file = FileIO(self._path, "a+")
        self._unlock: Callable[[], object] = lambda: None
        try:
            self._unlock = lock(self._file, self._path)
            self._file.seek(0)
            raw = self._file.readall()
            found, sound = records.decode(raw, self._path)
            if found is not None:
                self._require_same_search(found, wanted)
            self.contents = found or wanted
            if sound < len(raw):
                records.note_torn_line(self._path)
                self._file.truncate(sound)
            if found is None:
                for record in records.as_records(wanted):
                    self.append(record)
                _sync_folder(self._path.parent)
            elif not raw[:sound].endswith(b"\n"):
                self._file.write(b"\n")
        except BaseException:
            self.close()
            raise

    def append(self, record: Record) -> None:
        """Write one line, and return once it is on the disk."""
        line, size = records.encode(record), self._file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[self._file.write(line) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            # A full disk must not leave half a line for the next one to follow.
            self._file.truncate(size)
            error.filename = error.filename or str(self._path)
            raise

    def close(self) -> None:
        self._file.close()
        self._unlock()

    def _require_same_search(self, found: Contents, wanted: Contents) -> None:
        label = wanted.label
        if found.label != label and not (
            isinstance(label, Fingerprint) and label.matches(found.label, found.sums)
        ):
            raise JournalError(
                f"{self._path} was written for other data or another model: {found.label!r}, not "
                f"{wanted.label!r}. Use a new journal"
            )
        if found.sign != wanted.sign:
            theirs = "maximize" if found.sign > 0 else "minimize"
            raise JournalError(f"{self._path} was written by {theirs}. Use that, or a new journal")
        if not _can_go_on(found.latest(), wanted.space):
            old, new = (
                records.space_fields(each)["bounds"] for each in (found.latest(), wanted.space)
            )
            raise JournalError(
                f"{self._path} was written for other bounds: {old}, not {new}. Use a new journal"
            )


def _can_go_on(stored: Space, wanted: Space) -> bool:
    """Whether a journal's bounds suit this search. Open bounds accept any box within them."""
    old, new = (
        [(p.name, p.log, p.integer, p.choices) for p in s.parameters] for s in (stored, wanted)
    )
    if old != new:
        return False
    pairs = list(zip(stored.parameters, wanted.parameters, strict=True))
    if all(_nearly(old, new) for old, new in pairs):
        return True
    within = all(new.limits[0] <= old.low <= old.high <= new.limits[1] for old, new in pairs)
    return within and stored.free == wanted.free and bool(wanted.open_sides.any())


def _nearly(old: Parameter, new: Parameter) -> bool:
    """Bounds that were computed differ between machines, in their last digits."""
    slack = 0.0 if old.log else SAME_BOUND * (old.high - old.low)
    relative = SAME_BOUND if old.log or old.low == old.high else 0.0
    pairs = zip(old.limits, new.limits, strict=True)
    return all(math.isclose(a, b, rel_tol=relative, abs_tol=slack) for a, b in pairs)


def _sync_folder(folder: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            with suppress(OSError):  # Some file systems cannot.
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
