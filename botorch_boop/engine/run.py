"""Running an engine to its end. Every goal is run by this, and so ends alike."""

from __future__ import annotations

import math
from concurrent.futures import BrokenExecutor
from contextlib import closing, nullcontext
from threading import current_thread, main_thread

from tqdm.auto import tqdm

from botorch_boop.engine.budget import effort_of
from botorch_boop.engine.engine import Engine
from botorch_boop.engine.policy import Answer
from botorch_boop.engine.pools import ClosedPoolError
from botorch_boop.engine.trial import without_doubts
from botorch_boop.engine.workers import Workers


def run(engine: Engine[Answer], workers: Workers | None, progress: bool | None = None) -> Answer:
    """The policy's answer; after Ctrl-C, what it has so far. Without workers, nothing is run."""
    with closing(engine):
        if workers is None:
            return engine.finish(None)
        workers.require_names(engine.ledger.space.names, engine.ledger.by_position)
        try:
            with workers.sharing_cores():
                _drive(engine, workers, progress)
                return engine.finish(workers)
        except (KeyboardInterrupt, BrokenExecutor) as error:
            workers.abandon()
            if isinstance(error, ClosedPoolError) or all(e.failed for e in engine.history):
                raise
            return engine.policy.salvage(error)


def _drive(engine: Engine[Answer], workers: Workers, progress: bool | None) -> None:
    terms = engine.terms
    bar = tqdm(
        desc=terms.part.name,
        total=terms.max_evaluations,
        initial=sum(e.number is not None for e in engine.history),
        unit=" evaluations",
        disable=None if progress is None else not progress,
        leave=False,
    )
    # A thread cannot hide its own trial's doubts. They can all be hidden if a last run follows.
    hidden = workers.count > 1 and terms.part.reserve and current_thread() is main_thread()
    with bar, without_doubts() if hidden else nullcontext():
        try:
            _keep_busy(engine, workers, bar)
        finally:
            told = {e.number for e in engine.history}
            for trial, outcome in workers.abandon():
                if trial.number not in told:
                    engine.tell(trial, outcome)


def _keep_busy(engine: Engine[Answer], workers: Workers, bar: tqdm) -> None:
    while True:
        free = len(workers.running) < workers.count
        free = free and not (engine.ending or engine.policy.should_wait(len(engine.pending)))
        if free:
            workers.submit(engine.ask())
        elif not workers.running:
            return
        # What has ended reaches the journal, and the policy, before the next point is chosen.
        for trial, outcome in workers.finished(block=not free):
            engine.tell(trial, outcome)
            if not bar.disable:
                _show(engine, bar)


def _show(engine: Engine[Answer], bar: tqdm) -> None:
    pick = max if engine.terms.sign > 0 else min
    best = pick((e.value for e in engine.history if e.has_value), default=math.nan)
    bar.set_postfix_str(f"best {best:.6g}, effort {effort_of(engine.history):,.0f}", refresh=False)
    bar.update()
