"""Work counts even if it ends in an exception.

The exception carries it in an attribute `effort`: the stream's whole effort so far, in the units of
its items. A search adds that to its own effort, and takes it from its budget.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any


class Charge:
    """An exception that leaves this block gets `spent()` as its `effort`.

    Example:
        >>> try:
        ...     with Charge(lambda: draws):
        ...         for draws in (10, 20, 30):
        ...             ratio = 1 / (draws - 20)
        ... except ZeroDivisionError as error:
        ...     print(error.effort)
        20
    """

    def __init__(self, spent: Callable[[], float]) -> None:
        self._spent = spent

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: Any, traceback: object) -> None:
        if isinstance(error, Exception):
            with suppress(AttributeError):  # A user's exception may be frozen.
                error.effort = self._spent()  # type: ignore[attr-defined]


def in_step(*streams: Iterable[Any], before: float = 0) -> Iterator[tuple[list[Any], float]]:
    """An item of each endless stream, and the effort of them all plus that spent `before`."""
    readers, efforts = [iter(each) for each in streams], [0] * len(streams)
    with Charge(lambda: before + sum(efforts)):
        while True:
            items = []
            for i, reader in enumerate(readers):
                try:
                    items.append(next(reader))
                except Exception as error:
                    efforts[i] = getattr(error, "effort", efforts[i])
                    raise
                efforts[i] = items[i].effort
            yield items, before + sum(efforts)
