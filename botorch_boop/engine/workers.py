"""Running trials: here and now, or on an executor as its workers come free."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext

from botorch_boop.engine import recall
from botorch_boop.engine.objective import Objective, check, order_of, warn_if_seed_strays
from botorch_boop.engine.pools import Cluster, Pool
from botorch_boop.engine.trial import Trial, run_trial
from botorch_boop.evaluation import Evaluation, failure
from botorch_boop.items import ContractError
from botorch_boop.threads import cores, limited_threads

# Waiting in slices lets Ctrl-C through on every platform.
_PATIENCE = 0.5


class Workers:
    """The trials that are running. Without an executor each runs as it is submitted."""

    def __init__(
        self,
        objective: Objective,
        executor: Executor | Cluster | None = None,
        count: int | None = None,
    ) -> None:
        check(objective)
        if executor is None and count not in (None, 1):
            raise ValueError("workers needs an executor, such as a ProcessPoolExecutor")
        if count is not None and count < 1:
            raise ValueError(f"workers must be at least 1, not {count}")
        self.objective, self._pool = objective, None if executor is None else Pool(executor)
        self._count, self._ticket = count, recall.new_ticket()
        self.running: dict[Future[Evaluation], Trial] = {}

    @property
    def count(self) -> int:
        """How many trials can run at once."""
        return self._count or (1 if self._pool is None else self._pool.size)

    def require_names(self, names: Sequence[str], by_position: bool = False) -> None:
        """Refuse at once what `order_of` would refuse at each trial."""
        order_of(self.objective, names, by_position)

    def sharing_cores(self) -> AbstractContextManager[None]:
        """Limit this process's threads, since workers that are threads share its settings."""
        return nullcontext() if self._pool is None else limited_threads(_share(self.count))

    def submit(self, trial: Trial) -> None:
        if trial.number == 0:
            warn_if_seed_strays(self.objective)
        if self._pool is None:
            future: Future[Evaluation] = Future()
            future.set_result(run_trial(trial, self.objective))
        else:
            call = trial, self.objective, self.count, os.getpid(), self._ticket
            future = self._pool.submit(_run, *call)
        self.running[future] = trial

    def finished(self, block: bool = True) -> Iterator[tuple[Trial, Evaluation]]:
        """Give all that has ended; with `block`, wait until something has."""
        while block and self.running and not wait(self.running, _PATIENCE, FIRST_COMPLETED).done:
            self._require_alive(self.running)
        for future in [future for future in self.running if future.done()]:
            if future.cancelled() or future.exception() is not None:
                self._require_alive([future])
            error = future.exception()
            if isinstance(error, BrokenExecutor | ContractError | KeyboardInterrupt):
                raise error
            # Any other error is the executor's word that this trial could not be run.
            trial = self.running[future]
            yield trial, future.result() if error is None else failure(trial.x, error)
            del self.running[future]

    def run_all(self, trials: Sequence[Trial]) -> list[Evaluation]:
        """The outcomes of `trials`, in order."""
        outcomes: dict[Trial, Evaluation] = {}
        try:
            for trial in trials:
                self.submit(trial)
            while self.running:
                outcomes.update(self.finished())
        finally:
            self.abandon()
        return [outcomes[trial] for trial in trials]

    def abandon(self) -> list[tuple[Trial, Evaluation]]:
        """Stop the running trials, and return the outcomes of those that have succeeded."""
        running, self.running = self.running, {}
        is_over = all(f.done() and not f.cancelled() and f.exception() is None for f in running)
        if self._pool is not None and not is_over:
            # Dask is told first, or a trial that waits could start in a cancelled one's place.
            self._pool.on_each_machine(recall.recall_here, self._ticket)
        ended = [f for f in running if not f.cancel() and f.done() and f.exception() is None]
        # An interrupt may have reached an evaluation too, and made it fail.
        outcomes = [(running[f], f.result()) for f in ended if not f.result().failed]
        if self._pool is not None and not is_over:
            recall.recall(self._ticket, [future for future in running if not future.done()])
            self._ticket = recall.new_ticket()
        return outcomes

    def _require_alive(self, futures: Iterable[Future[Evaluation]]) -> None:
        if self._pool is not None:
            self._pool.require_open()
        if any(future.cancelled() for future in futures):
            raise BrokenExecutor("an evaluation was cancelled")


def _run(trial: Trial, objective: Objective, workers: int, parent: int, ticket: str) -> Evaluation:
    threads = nullcontext() if os.getpid() == parent else limited_threads(_share(workers))
    with recall.holding(ticket), threads:
        return run_trial(trial, objective)


def _share(workers: int) -> int:
    return max(1, cores() // workers)
