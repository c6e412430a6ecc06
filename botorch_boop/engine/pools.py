"""One interface for any `concurrent.futures` executor and for a Dask client."""

from __future__ import annotations

import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from typing import Any, Protocol

from botorch_boop.threads import cores

_DASK_SECONDS = 5


class Cluster(Protocol):
    """A Dask `Client`, which need not be installed."""

    def get_executor(self, **options: Any) -> Executor: ...


class ClosedPoolError(BrokenExecutor):
    """The pool's owner closed it while it was needed."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} was closed before the search ended. Keep it open until then; a journal, if "
            "there is one, holds every finished evaluation and resumes the search"
        )


class Pool:
    def __init__(self, pool: Executor | Cluster) -> None:
        self._client: Any = None
        self._executor: Any = pool
        if hasattr(pool, "get_executor"):
            # Dask would otherwise take two calls that look alike for one.
            self._client, self._executor = pool, pool.get_executor(pure=False)
        elif not hasattr(pool, "submit"):
            raise TypeError(f"executor must be an Executor or a Dask Client, not {pool!r}")
        elif type(pool).__module__.startswith("distributed."):
            with suppress(ValueError):  # Its own client is private, and is usually the current one.
                self._client = sys.modules["distributed"].default_client()

    @property
    def size(self) -> int:
        """How many calls can run at once. A cluster may grow or shrink."""
        if self._client is not None:
            return max(1, sum(self._while_open(self._client.nthreads).values()))
        # The standard pools tell their size in no public way. Without it, nothing breaks.
        return getattr(self._executor, "_max_workers", None) or cores()

    def submit(self, *call: Any) -> Future[Any]:
        return self._while_open(self._executor.submit, *call)

    def on_each_machine(self, *call: Any) -> None:
        """Make a quick call on each of a Dask cluster's workers, if they can still be reached."""
        if self._client is not None and self._client.status == "running":
            with suppress(Exception):
                self._client.run(*call, on_error="ignore", callback_timeout=_DASK_SECONDS)

    def require_open(self) -> None:
        if self._client is not None and self._client.status in ("closing", "closed"):
            raise ClosedPoolError("the Dask client")

    def _while_open(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.require_open()
        try:
            return function(*arguments)
        except Exception as error:
            self.require_open()
            if "after shutdown" in str(error):
                raise ClosedPoolError("the executor") from error
            raise
