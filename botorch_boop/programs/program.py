"""Any program that prints estimates, as an objective."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from botorch_boop.items import check_estimate, check_gradient
from botorch_boop.programs.process import Process

_MARK = b"boop:"


class ProgramError(RuntimeError):
    """One evaluation failed, after the program had reported this much `effort`."""

    effort = 0.0


@dataclass(frozen=True)
class Program:
    """Runs `command a=1.5 b=0.2 seed=123`, and yields an item for each line `boop: ...`.

    Attributes:
        timeout: The most seconds to wait for each item.
    """

    command: Sequence[str]
    parameter_names: Sequence[str]
    timeout: float | None = None

    def __call__(self, x: Tensor | dict[str, Any], seed: int) -> Iterator[tuple[Any, ...]]:
        given = x.values() if isinstance(x, dict) else x.tolist()
        values = [f"{k}={v}" for k, v in zip(self.parameter_names, given, strict=True)]
        efforts = [0.0]
        with closing(Process([*self.command, *values, f"seed={seed}"], _MARK)) as process:
            try:
                yield from self._items(process, efforts)
            except (ValueError, FloatingPointError, TimeoutError, ChildProcessError) as error:
                process.close()
                failure = ProgramError(f"at {' '.join(values)}, {error}{process.last_words()}")
                failure.effort = efforts[-1]
                raise failure from None

    def _items(self, process: Process, efforts: list[float]) -> Iterator[tuple[Any, ...]]:
        """A line's effort is added to `efforts` even if its estimate is of no use."""
        item = None
        process.allow(self.timeout)
        for count, line in enumerate(process.lines(), start=1):
            try:
                numbers = [_number(word) for word in line.partition(":")[2].split()]
                effort = numbers[2] if len(numbers) > 2 else count
                if grew := efforts[-1] < effort < math.inf:
                    efforts.append(effort)
                item = _item(numbers, len(self.parameter_names), count)
                if not grew:
                    raise ValueError("the effort is the total so far, and must grow")
            except (ValueError, FloatingPointError) as error:
                raise ValueError(f"the line {line[:100]!r} is no estimate: {error}") from None
            if not math.isnan(item[1]):
                yield item
                process.allow(self.timeout)
        if item is None:
            raise ValueError("the program ended without a line such as 'boop: -12.3 0.1'")
        # Without an error there is no telling when to stop, so the last line counts.
        if math.isnan(item[1]):
            yield item


def _item(numbers: list[float], d: int, count: int) -> tuple[Any, ...]:
    """`VALUE [STDERR [EFFORT [GRADIENT [ITS ERROR]]]]`. By default, effort counts the lines."""
    if len(numbers) not in (1, 2, 3, 3 + 2 * d, 3 + d + d * d):
        raise ValueError(
            f"it takes VALUE [STDERR [EFFORT]], and then perhaps {d} slopes and their {d} errors"
        )
    item = (*numbers, *(math.nan, count)[len(numbers) - 1 :])[:3]
    # An infinite error says that the program cannot tell it yet.
    waiting = len(numbers) <= 3 and item[1] == math.inf
    check_estimate((item[0], 1.0, item[2]) if waiting else item, silent=len(numbers) > 3)
    if len(numbers) <= 3:
        return item
    slope, error = numbers[3 : 3 + d], np.array(numbers[3 + d :])
    error = error if len(error) == d else error.reshape(d, d)
    check_gradient(slope, error, d)
    return *item, slope, error


def _number(word: str) -> float:
    """Also as R writes a missing one, and Fortran an exponent."""
    try:
        return math.nan if word == "NA" else float(re.sub(r"(?<=[\d.])[dD]", "e", word))
    except ValueError:
        raise ValueError(f"{word[:30]!r} is not a number") from None
