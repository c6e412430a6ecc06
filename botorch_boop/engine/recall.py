"""Telling evaluations that run elsewhere that nobody waits for them any more.

No executor can stop a call that has begun. So each evaluation has a ticket, and looks after each
item whether that has been recalled: in its own process, or by a file on its machine. Unlike an
event, a ticket can be pickled.
"""

from __future__ import annotations

import os
import sys
import tempfile
import uuid
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_RECALLED: set[str] = set()
_TICKET: ContextVar[str | None] = ContextVar("ticket", default=None)


def new_ticket() -> str:
    """The path of a file that is made only if the ticket is recalled."""
    return str(Path(tempfile.gettempdir(), f"boop-recall-{uuid.uuid4().hex}"))


@contextmanager
def holding(ticket: str) -> Iterator[None]:
    token = _TICKET.set(ticket)
    try:
        yield
    finally:
        _TICKET.reset(token)


def require_wanted() -> None:
    """Raise if the evaluation that is running here has been recalled."""
    if (ticket := _TICKET.get()) is None:
        return
    if ticket in _RECALLED or os.path.exists(ticket) or _is_dropped_by_dask():  # noqa: PTH110  It never raises.
        raise InterruptedError("the search has ended")


def _is_dropped_by_dask() -> bool:
    """A search that is killed recalls nothing, but Dask then cancels its client's tasks."""
    if (dask := sys.modules.get("distributed")) is not None:
        with suppress(ValueError, LookupError, AttributeError):  # This may be no task of Dask's.
            worker = dask.get_worker()
            return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    return False


def recall_here(ticket: str) -> None:
    """Reach this process's threads. Dask runs it on each of its workers."""
    _RECALLED.add(ticket)


def recall(ticket: str, running: Collection[Future[Any]]) -> None:
    """Reach this machine's processes too, until the `running` calls have ended."""
    recall_here(ticket)
    if not running:
        return
    with suppress(OSError):
        Path(ticket).touch()

    def clear(_: object) -> None:
        if all(future.done() for future in running):
            Path(ticket).unlink(missing_ok=True)

    for future in running:
        future.add_done_callback(clear)
