"""The names of an objective's parameters, by which a search matches its bounds to them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

Names: TypeAlias = tuple[str, ...] | Callable[[Sequence[str]], tuple[str, ...]] | None
"""In the order in which the objective reads x; or a function of the bounds' names, for that."""


def names_of(function: object) -> Names:
    """The `parameter_names` of a function, or of the object whose method it is."""
    if hasattr(function, "parameter_names"):
        return function.parameter_names
    if isinstance(function, partial):
        return None if function.args else names_of(function.func)
    return getattr(getattr(function, "__self__", None), "parameter_names", None)
