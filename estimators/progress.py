"""A progress bar that any depth of a long fit can advance."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm.auto import tqdm

# A fit that ends within this many seconds shows no bar.
_DELAY = 1.0
_BAR: ContextVar[tqdm | None] = ContextVar("bar", default=None)


@contextmanager
def showing(description: str, progress: bool | None) -> Iterator[None]:
    """Count evaluations on standard error. If `progress` is None, only in a terminal."""
    with tqdm(
        desc=description,
        unit=" evaluations",
        disable=None if progress is None else not progress,
        delay=0 if progress else _DELAY,
        leave=False,
    ) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def expect(evaluations: int) -> None:
    """Say how many more evaluations the fit is likely to take."""
    if (bar := _BAR.get()) is not None:
        bar.total = bar.n + evaluations


def advance(evaluations: int = 1) -> None:
    if (bar := _BAR.get()) is not None:
        bar.update(evaluations)
