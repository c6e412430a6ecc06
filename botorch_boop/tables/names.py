"""Names as users type them, and as messages show them."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any


def among(name: str, names: Iterable[str], what: str, *, whole: bool = False) -> str:
    """The one of `names` that is meant. With `whole`, a part of a name will not do."""
    found = [each for each in matching(name, names) if not whole or fold(each) == fold(name)]
    if len(found) > 1:
        raise ValueError(f"{what} names {name}, which could be {' or '.join(found)}")
    if found:
        return found[0]
    raise ValueError(f"{what} names {name}, which is not in the model{nearest(name, names)}")


def matching(name: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that are meant: as typed, but for case and spaces, or by a part.

    The parts of "Prices (ICP.M.U2)" are what stands before the brackets, and in them.
    """
    names, wanted = list(names), fold(name)
    found = [each for each in names if each == name] or [e for e in names if fold(e) == wanted]
    parted = (re.fullmatch(r"(.*?) ?[(\[]([^()\[\]]+)[)\]]", each) for each in names)
    return found or [each[0] for each in parted if each and wanted in map(fold, each.groups())]


def regrouped(parts: list[str], names: Iterable[str]) -> list[str]:
    """A list that was split at its commas, with the names that hold commas put together again."""
    names, whole = list(names), list[str]()
    while parts:
        spans = (n for n in range(len(parts), 1, -1) if matching(", ".join(parts[:n]), names))
        count = next(spans, 1)
        whole, parts = [*whole, ", ".join(parts[:count])], parts[count:]
    for name in (name for name in whole if list(map(fold, whole)).count(fold(name)) > 1):
        raise ValueError(f"{name} is listed twice; list different names, as in gdp,cpi")
    return whole


def nearest(word: str, choices: Iterable[str]) -> str:
    """The end of a message that suggests what was meant."""
    by_key = {fold(choice): choice for choice in choices}
    if close := difflib.get_close_matches(fold(word), by_key, n=1):
        return f"; did you mean {by_key[close[0]]}?"
    return f"; choose from {', '.join(list(by_key.values())[:12])}{', ...' * (len(by_key) > 12)}"


def show(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00").removesuffix(".0")


def fold(name: str) -> str:
    name = unicodedata.normalize("NFKC", name)  # An accent, or a wide letter, has two spellings.
    return " ".join(name.replace(",", ", ").split()).casefold()
