"""Appending to a journal, as its only writer."""

from __future__ import annotations

import os
import sys
import weakref
from functools import cache
from io import FileIO
from pathlib import Path

from botorch_boop.search.journal import records
from botorch_boop.search.journal.records import Contents, JournalError, Record
from botorch_boop.search.space import Space


class Journal:
    """An open, locked journal. Nothing is written to it until it has passed every check.

    Attributes:
        contents: What it held when it was opened; `wanted`, if it was new.
    """

    def __init__(self, path: str | os.PathLike[str], wanted: Contents) -> None:
        self._path = Path(path)
        self._file = FileIO(self._path, "a+")
        try:
            self._lock()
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
                self.append(records.header(wanted))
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
        except OSError:  # A full disk must not leave half a line for the next one to follow.
            self._file.truncate(size)
            raise
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _lock(self) -> None:
        """The system drops this lock when the process ends, however it ends."""
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(2**30)  # A byte beyond the end, so that readers are not held up.
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                _closed_in_children().add(self._file)
        except (BlockingIOError, PermissionError):
            raise JournalError(f"another search is writing to {self._path}") from None

    def _require_same_search(self, found: Contents, wanted: Contents) -> None:
        if found.label != wanted.label:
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
    """Open bounds take any stored box within them, since that box was only ever our own choice."""
    if [(p.name, p.log) for p in stored.parameters] != [(p.name, p.log) for p in wanted.parameters]:
        return False
    pairs = list(zip(stored.parameters, wanted.parameters, strict=True))
    if all(old.limits == new.limits for old, new in pairs):
        return True
    within = all(new.limits[0] <= old.low <= old.high <= new.limits[1] for old, new in pairs)
    return within and stored.free == wanted.free and bool(wanted.open_sides.any())


@cache
def _closed_in_children() -> weakref.WeakSet[FileIO]:
    """A forked worker that outlived a killed search would otherwise hold its lock for ever."""
    files: weakref.WeakSet[FileIO] = weakref.WeakSet()

    def close() -> None:
        for file in files:
            file.close()

    os.register_at_fork(after_in_child=close)
    return files


def _sync_folder(folder: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
