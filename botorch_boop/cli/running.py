"""The options that every command passes to the search: its journal, and its workers."""

from __future__ import annotations

import multiprocessing
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from botorch_boop.cli.report import note
from botorch_boop.cli.startup import start_worker
from botorch_boop.engine.journal.records import Contents, decode


def journalled(journal: str | None) -> Contents | None:
    """What a journal holds so far, if there is one."""
    if journal is None or not (path := Path(journal)).is_file():
        return None
    return decode(path.read_bytes(), path)[0]


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), start_worker)
    others = set(multiprocessing.active_children())
    try:
        yield pool
    finally:  # After Ctrl-C, nobody wants to wait for what is still running.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown(cancel_futures=True)


@contextmanager
def search_options(
    args: Namespace, local: Callable[[int], AbstractContextManager[Executor]] = _processes
) -> Iterator[dict[str, Any]]:
    """Keywords for `maximize`, with any workers running for as long as the block does."""
    workers: AbstractContextManager[Any] = nullcontext()
    if args.scheduler is not None:
        workers = _cluster(args.scheduler)
    elif (args.workers or 1) > 1:
        workers = local(args.workers)
    with workers as executor:
        yield {
            "seed": args.seed,
            "max_evaluations": args.max_evaluations,
            "method": args.method,
            "journal": args.journal,
            "executor": executor,
            "workers": args.workers,
        }


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise ValueError(
            "--scheduler needs the dask extra: pip install 'botorch-boop[dask]'"
        ) from None
    with Client(address, timeout=10) as client:
        if not client.nthreads():
            note(f"waiting for a worker to join {address}")
            client.wait_for_workers(1)
        yield client
