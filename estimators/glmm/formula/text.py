"""A formula as text: its pieces, its variables, and R's spellings."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

# A name in backticks; a quoted string; or a plain name that is not called.
_WORD = re.compile(r"`([^`]*)`|'[^']*'|\"[^\"]*\"|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\()")
_IN_PYTHON = {"as.factor": "factor", "as.numeric": "as_numeric", "TRUE": "True", "FALSE": "False"}
_IN_PYTHON |= {"^": "**", "%%": "%", "%/%": "//", "%in%": ":"}
_R_WORDS = re.compile(r"\^|%(/|in)?%|\b(as\.factor|as\.numeric|TRUE|FALSE)\b")


def in_python(text: str, columns: pd.Index) -> str:
    """R's powers and dotted names, as formulaic reads them. In Python, x ^ 2 is no square."""

    def legal(word: re.Match[str]) -> str:
        if (name := word[0]) not in columns:
            return "np.pi" if name == "pi" else name
        return f"`{name}`" if "." in name else not_keyword(name)

    parts = re.split(r"(`[^`]*`|'[^']*'|\"[^\"]*\")", " ".join(text.split("\n")))
    parts[::2] = [
        _WORD.sub(legal, _R_WORDS.sub(lambda word: _IN_PYTHON[word[0]], part))
        for part in parts[::2]
    ]
    return "".join(parts)


def not_keyword(name: Any) -> Any:
    """A column such as `yield` needs another name in Python."""
    return f"{name}_" if keyword.iskeyword(name) else name


def variables(text: str) -> list[str]:
    """The names that must be columns. Keywords, as in `degree=2`, and constants are not."""
    names = (
        word[1] or word[2]
        for word in _WORD.finditer(text)
        if (word[1] or word[2]) and not re.match(r"\s*=(?!=)", text[word.end() :])
    )
    constants = re.compile(r"True|False|None|(np|contr)\..*")
    return [name for name in dict.fromkeys(names) if not constants.fullmatch(name)]


def quoted(name: str) -> str:
    """A pattern that finds a whole name, with or without backticks."""
    return rf"`?(?<![\w.]){re.escape(name)}(?![\w.])`?"


def inside_call(function: str, text: str) -> str | None:
    """What stands inside, if the text is `function(...)` and no more."""
    if not (found := re.fullmatch(rf"{function}\s*\((.*)\)", text)):
        return None
    return found[1] if min(_depths(found[1]), default=0) >= 0 else None


def split(text: str, marks: str) -> list[tuple[str, str]]:
    """The pieces between those of the `marks` that no bracket encloses, each with its mark."""
    if min(depths := list(_depths(text)), default=0) < 0 or any(depths[-1:]):
        raise ValueError(f"the brackets or quotes in {text} do not match")
    cuts = [i for i, depth in enumerate(depths) if depth == 0 and text[i] in marks]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : end].strip())
        for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)
    ]


def _depths(text: str) -> Iterator[int]:
    """How many brackets and quotes are open after each character."""
    depth, quote = 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        else:
            depth += (character in "([{") - (character in ")]}")
        yield depth + bool(quote)
