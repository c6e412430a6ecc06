"""Making sure that a journal has one writer."""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Callable
from functools import cache
from io import FileIO
from pathlib import Path

from filelock import SoftFileLock, Timeout

from botorch_boop.engine.journal.records import JournalError


def lock(file: FileIO, path: Path) -> Callable[[], object]:
    """Lock an open file, and return what to call after closing it."""
    try:
        _by_the_system(file)
    except (BlockingIOError, PermissionError):
        raise JournalError(f"another search is writing to {path}") from None
    except OSError:  # Many clusters' file systems have no such lock.
        return _by_a_file(path)
    return lambda: None


def _by_the_system(file: FileIO) -> None:
    """The system drops this lock when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(2**30)  # A byte beyond the end, so that readers are not held up.
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _closed_in_children().add(file)


def _by_a_file(path: Path) -> Callable[[], object]:
    """The file names its process. If that has ended on this machine, the lock is taken over."""
    beside = SoftFileLock(f"{path.resolve()}.lock", thread_local=False)
    try:
        beside.acquire(timeout=0.3)
    except Timeout:
        raise JournalError(
            f"another search is writing to {path}, or was killed on another machine. If none is "
            f"running, delete {beside.lock_file}"
        ) from None
    return beside.release


@cache
def _closed_in_children() -> weakref.WeakSet[FileIO]:
    """A forked worker that outlived a killed search would otherwise hold its lock for ever."""
    files: weakref.WeakSet[FileIO] = weakref.WeakSet()

    def close() -> None:
        for file in files:
            file.close()

    os.register_at_fork(after_in_child=close)
    return files
