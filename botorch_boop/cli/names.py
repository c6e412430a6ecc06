"""Names as users type them, and as messages show them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


def among(name: str, names: Iterable[str], what: str) -> str:
    """The one of `names` that is meant."""
    for each in (each for each in names if fold(each) == fold(name)):
        return each
    raise ValueError(f"{what} names {name}, which is not in the model{nearest(name, names)}")


def nearest(word: str, choices: Iterable[str]) -> str:
    """The end of a message that suggests what was meant."""
    by_key = {fold(choice): choice for choice in choices}
    if close := difflib.get_close_matches(fold(word), by_key, n=1):
        return f"; did you mean {by_key[close[0]]}?"
    return f"; choose from {', '.join(list(by_key.values())[:12])}{', ...' * (len(by_key) > 12)}"


def show(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00").removesuffix(".0")


def fold(name: str) -> str:
    return " ".join(name.split()).casefold()
