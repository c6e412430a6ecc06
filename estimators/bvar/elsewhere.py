"""Jobs that run in other threads or processes, and the warnings that they give there."""

from __future__ import annotations

import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from typing import Any

from estimators.advice import advise

Doubt = dict[str, Any]
"""A warning as plain data."""

# A cluster may drop a job while its workers start, so each is tried so many times.
_TRIES = 3
_LOST = (
    "the workers were closed, or dropped their work, before the evaluation ended. A journal, if "
    "there is one, holds every finished origin and resumes it"
)


def results(
    job: Callable[[Any], Any], tasks: Mapping[int, Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    """Each task's key and result, as they come."""
    if executor is None:
        yield from ((key, job(task)) for key, task in tasks.items())
        return
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    running: dict[Future[Any], int] = {}
    tries, due = Counter[int](), list(tasks)
    try:
        while due or running:
            tries.update(due)
            if max(tries.values()) > _TRIES or not _is_open(executor):
                raise BrokenExecutor(_LOST)
            while due:
                running[_submit(pool, job, tasks[due[0]])] = due[0]
                del due[0]
            wait(running, 1.0, FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                if future.cancelled() or _is_dropped(future.exception()):
                    due.append(running.pop(future))
                else:
                    yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _is_open(executor: Any) -> bool:
    return getattr(executor, "status", None) not in ("closing", "closed")


def _is_dropped(error: BaseException | None) -> bool:
    """Dask passes on asyncio's own kind too."""
    return isinstance(error, CancelledError) or type(error).__name__ == "CancelledError"


def _submit(pool: Any, job: Callable[[Any], Any], task: Any) -> Future[Any]:
    try:
        return pool.submit(job, task)
    except Exception as error:
        if any(word in str(error) for word in ("after shutdown", "closed")):
            raise BrokenExecutor(_LOST) from error
        raise


class _Recorder:
    """A `showwarning` that keeps each thread's apart, which `catch_warnings` cannot."""

    def __init__(self) -> None:
        self.lock, self.logs = threading.Lock(), dict[int, list[Doubt]]()
        self.before: Any = None

    def __call__(self, message: Warning, category: type[Warning], *place: Any) -> None:
        log = self.logs.get(threading.get_ident())
        if log is None or issubclass(category, DeprecationWarning | FutureWarning):
            return self.before(message, category, *place)
        text = next(iter(message.args), "")
        doubt = {"category": [category.__module__, category.__name__]}
        doubt |= {"problem": getattr(text, "problem", str(message))}
        return log.append(doubt | {"remedies": getattr(text, "remedies", {})})


_RECORDER = _Recorder()


@contextmanager
def recording() -> Iterator[list[Doubt]]:
    """The warnings that this thread gives within the block. They are not shown."""
    recorder, thread = _RECORDER, threading.get_ident()
    with recorder.lock:
        if warnings.showwarning is not recorder:
            recorder.before, warnings.showwarning = warnings.showwarning, recorder  # type: ignore[assignment]
        recorder.logs[thread] = []
    try:
        yield recorder.logs[thread]
    finally:
        with recorder.lock:
            del recorder.logs[thread]
            if not recorder.logs:
                warnings.showwarning = recorder.before


def repeat(doubts: list[Doubt], said: set[str]) -> None:
    """Give the warnings that have not been `said` yet."""
    for doubt in doubts:
        if (message := advise(doubt["problem"], **doubt["remedies"])) not in said:
            said.add(message)
            module, name = doubt["category"]
            kind = getattr(sys.modules.get(module), name, None)
            is_known = isinstance(kind, type) and issubclass(kind, Warning)
            warnings.warn(message, kind if is_known else UserWarning, stacklevel=3)
