"""Messages whose remedies have names, so that another interface can put them in its own terms."""

from __future__ import annotations


class Advice(str):
    """A `problem`, and its `remedies` by name."""

    problem: str
    remedies: dict[str, str]


def advise(problem: str, **remedies: str) -> Advice:
    """The message as Python's users read it.

    Example:
        >>> advise("the chains disagree", burn_in="pass a longer burn_in")
        'the chains disagree; pass a longer burn_in'
    """
    advice = Advice(f"{problem}; {', or '.join(remedies.values())}" if remedies else problem)
    advice.problem, advice.remedies = problem, remedies
    return advice


def within(context: str, error: Exception) -> str:
    """An error's message, with its remedies, after some words on where it arose."""
    if isinstance(message := error.args[0], Advice):
        return advise(f"{context}, {message.problem}", **message.remedies)
    return f"{context}, {error}"
