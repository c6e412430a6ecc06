"""Running trials: here and now, or on an executor as its workers come free."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from botorch_boop.items import ContractError
from botorch_boop.search.trial import Objective, Outcome, Trial
from botorch_boop.threads import cores, limited_threads

# Waiting in slices lets Ctrl-C through on every platform.
_PATIENCE = 0.5


class Workers:
    """The trials that are running. Without an executor each runs as it is submitted."""

    def __init__(
        self, objective: Objective, executor: Executor | None = None, count: int | None = None
    ) -> None:
        if not callable(objective):
            raise TypeError(f"the objective must be a function of (x, seed), not {objective!r}")
        if executor is None and count not in (None, 1):
            raise ValueError("workers needs an executor, such as a ProcessPoolExecutor")
        if count is not None and count < 1:
            raise ValueError(f"workers must be at least 1, not {count}")
        self._objective, self._executor = objective, executor
        self._count = count or (1 if executor is None else None)
        self.running: dict[Future[Outcome], Trial] = {}

    @property
    def count(self) -> int:
        """How many trials can run at once. A cluster may grow or shrink."""
        return self._count or _size(self._executor)

    def sharing_cores(self) -> AbstractContextManager[None]:
        """Limit this process's threads, since workers that are threads share its settings."""
        return nullcontext() if self._executor is None else limited_threads(_share(self.count))

    def submit(self, trial: Trial) -> None:
        if self._executor is None:
            future: Future[Outcome] = Future()
            future.set_result(trial.outcome(self._objective))
        else:
            future = self._executor.submit(_run, trial, self._objective, self.count, os.getpid())
        self.running[future] = trial

    def finished(self, block: bool = True) -> Iterator[tuple[Trial, Outcome]]:
        """Give all that has ended; with `block`, wait until something has."""
        while block and self.running and not wait(self.running, _PATIENCE, FIRST_COMPLETED).done:
            if any(future.cancelled() for future in self.running):
                raise BrokenExecutor("an evaluation was cancelled")
        for future in [future for future in self.running if future.done()]:
            if future.cancelled():
                raise BrokenExecutor("an evaluation was cancelled")
            error = future.exception()
            if isinstance(error, BrokenExecutor | ContractError | KeyboardInterrupt):
                raise error
            # Any other error is the executor's word that this trial could not be run.
            yield self.running[future], future.result() if error is None else Outcome.failure(error)
            del self.running[future]

    def run_all(self, trials: Sequence[Trial]) -> list[Outcome]:
        """The outcomes of `trials`, in order."""
        for trial in trials:
            self.submit(trial)
        outcomes: dict[Trial, Outcome] = {}
        while self.running:
            outcomes.update(self.finished())
        return [outcomes[trial] for trial in trials]

    def abandon(self) -> list[tuple[Trial, Outcome]]:
        """Cancel what has not ended, and give what has."""
        running, self.running = self.running, {}
        ended = [f for f in running if not f.cancel() and f.done() and f.exception() is None]
        return [(running[future], future.result()) for future in ended]


def _run(trial: Trial, objective: Objective, workers: int, parent: int) -> Outcome:
    with nullcontext() if os.getpid() == parent else limited_threads(_share(workers)):
        return trial.outcome(objective)


def _share(workers: int) -> int:
    return max(1, cores() // workers)


def _size(executor: Any) -> int:
    """`Executor` has no public size. These are where the standard pools and Dask's keep theirs."""
    if hasattr(executor, "_client"):
        return max(1, sum(executor._client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or cores()
