"""The readers of options' values, and the limits on sizes."""

from __future__ import annotations

import argparse
import csv
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

# Each is far above real use. They stand here so that a refusal need not wait for torch.
LIMITS = {
    "horizon": 2000,
    "draws": 1_000_000,
    "burn_in": 1_000_000,
    "sign_periods": 200,
    "substeps": 10_000,
    "workers": 1024,
}


def bound(text: str) -> tuple[str, tuple[Any, ...]]:
    found = re.fullmatch(
        r"([^=]+)=(?:([^:]+):([^:]+)(:int)?(?::(log|linear))?|([^:]+,[^:]*))", text
    )
    if found and found[1] == "seed":
        raise argparse.ArgumentTypeError("the name seed is taken by the evaluation's own seed")
    with suppress(ValueError):
        if found and found[6]:
            return found[1], _choices(text, found[6])
        if found:
            scale = *["int"] * bool(found[4]), found[5] or "linear"
            return found[1], (float(found[2]), float(found[3]), *scale)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not of the form a=0:5, b=0.01:5:log, n=1:9:int or act=relu,tanh"
    )


def _choices(text: str, listed: str) -> tuple[str, ...]:
    choices = tuple(filter(None, map(str.strip, listed.split(","))))
    with suppress(ValueError):
        low, high = map(float, choices)
        raise argparse.ArgumentTypeError(
            f"{text!r} may be a range or a choice; write {low:g}:{high:g} for the range, or words "
            "for a choice between two"
        )
    return choices


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def limited(name: str) -> Callable[[str], int]:
    def read(text: str) -> int:
        if (size := count(text)) > LIMITS[name]:
            raise argparse.ArgumentTypeError(f"{size:,} is above the limit of {LIMITS[name]:,}")
        return size

    return read


def row(text: str) -> int:
    return 0 if text == "0" else count(text)


def delimiter(text: str) -> str:
    if len(mark := "\t" if text in ("tab", r"\t") else text) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, or tab")
    return mark


def lags(text: str) -> int | str:
    return text if text == "auto" else count(text)


def names(text: str) -> list[str]:
    listed = [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]
    if not listed or not all(listed):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of names, as in gdp,cpi")
    return listed


def window(text: str) -> tuple[str | None, str | None]:
    first, colon, last = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not of the form 2015:2026Q4, 2015: or :2026Q4"
        )
    return first.strip() or None, last.strip() or None


def time_step(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    try:
        step = float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        step = math.nan
    if not 0 < step < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number such as 0.25 or 1/252")
    return step


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def level(text: str) -> float:
    if not re.fullmatch(r"0?\.\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1, as 0.95 is")
    return float(text)


def lambdas(text: str) -> tuple[float, ...]:
    try:
        if len(numbers := tuple(map(float, text.split(",")))) >= 3:
            return numbers
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not three numbers, as in 0.1,0.5,1")


class Merge(argparse.Action):
    """An option that is given again adds to what it has."""

    def __call__(self, _: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | values)


def assignments(text: str) -> dict[str, float]:
    try:
        pairs = [pair.rsplit("=", 1) for pair in names(text)]
        if len(values := {name.strip(): float(value) for name, value in pairs}) < len(pairs):
            raise ValueError
        return values
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form nu=8,rho=0.9") from None


def point(text: str) -> dict[str, str]:
    """As `assignments`, but a choice is given by its word."""
    pairs = [pair.rpartition("=") for pair in names(text)]
    if not all(name.strip() for name, _, _ in pairs) or len({p[0] for p in pairs}) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form a=0.5,act=relu")
    return {name.strip(): value.strip() for name, _, value in pairs}


def path(text: str) -> str:
    """Its name can be read only once the model is known."""
    try:
        _, values = text.rsplit("=", 1)
        list(map(float, filter(str.strip, values.split(","))))
        return text
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form rate=4,4.25,4.5") from None
