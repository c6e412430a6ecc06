"""The warning that a search gives when its answer may be wrong."""

import inspect
import warnings


class SearchWarning(UserWarning):
    """A search gave an answer, but there is a reason to doubt it.

    Example:
        >>> with warnings.catch_warnings():  # Inside this block, doubts are exceptions.
        ...     warnings.simplefilter("error", SearchWarning)
    """


class Advice(str):
    """A `problem` and its `remedies` by name, which another interface can put in its own terms.

    `estimators` has a class of the same form, since neither package may import the other.
    """

    problem: str
    remedies: dict[str, str]


def advise(problem: str, **remedies: str) -> Advice:
    """The message as Python's users read it."""
    advice = Advice("; ".join(filter(None, [problem, ", or ".join(remedies.values())])))
    advice.problem, advice.remedies = problem, remedies
    return advice


def warn(message: str) -> None:
    """Give a `SearchWarning` that points at the user's own call, however deep this one is."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("botorch_boop."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SearchWarning, stacklevel=level)
