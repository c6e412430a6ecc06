"""How a search says that there is reason for doubt."""

import inspect
import warnings


class SearchWarning(UserWarning):
    """A search gave an answer, but there is a reason to doubt it.

    Example:
        >>> with warnings.catch_warnings():  # Inside this block, doubts are exceptions.
        ...     warnings.simplefilter("error", SearchWarning)
    """


def warn(message: str) -> None:
    """Give a `SearchWarning` that points at the user's own call, however deep this one is."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("botorch_boop."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SearchWarning, stacklevel=level)
