"""`--constraint`: a linear inequality, as people write one."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from scipy.optimize import LinearConstraint

from botorch_boop.models.scales import SAME_POINT

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Inequality(LinearConstraint):
    """Such as `a + 2*b <= 1` or `a > b`. Only integers can tell < from <=."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        sides = re.split(r"([<>])=?", text)
        if len(sides) != 3:
            raise ValueError(f"--constraint {text!r} needs one <= or >=, as in 'a + 2*b <= 1'")
        left, right = (_linear(side, names, text) for side in sides[::2])
        margin = left - right if sides[1] == ">" else right - left
        if not margin[:-1].any():
            raise ValueError(f"--constraint {text!r} does not depend on any parameter")
        least = -margin[-1] + (0 if "=" in text else SAME_POINT * np.abs(margin).max())
        super().__init__(margin[None, :-1], least, np.inf)
        self.__name__ = text.strip()


def _linear(side: str, names: Sequence[str], text: str) -> np.ndarray:
    """The coefficient of each name, and then the constant."""
    any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+]?)\s*(?:(?:({_NUMBER})\s*\*?\s*)?({any_name})|({_NUMBER}))\s*")
    coefficients, place = np.zeros(len(names) + 1), 0
    while place < len(side) or not place:
        found = term.match(side, place)
        if found is None or (place and not found[1]):
            raise ValueError(
                f"--constraint {text!r} cannot be read from {side[place:].strip()!r} on. It must "
                f"be linear in {', '.join(names)}, as in 'a + 2*b <= 1'"
            )
        sign, factor, name, constant = found.groups()
        coefficients[names.index(name) if name else -1] += float(sign + (factor or constant or "1"))
        place = found.end()
    return coefficients
