"""What the commands print: results to standard output, and all else to standard error."""

from __future__ import annotations

import json
import math
import sys
from typing import Any

from botorch_boop.search.result import Result

Rows = list[tuple[str, str]]


def finite(number: float) -> float | None:
    """JSON has no infinity and no NaN."""
    return number if math.isfinite(number) else None


def note(message: str) -> None:
    print(message, file=sys.stderr)


def summarise(result: Result) -> dict[str, Any]:
    """The part of a summary that every search has."""
    numbers = {name: getattr(result, name) for name in ("params", "value", "stderr", "effort")}
    regret = finite(result.expected_regret)
    rest = {"evaluations": len(result.history), "reason": result.reason, "expected_regret": regret}
    hills = [{"params": result.space.params(e.x), "value": e.value} for e in result.other_hills]
    return {**numbers, **rest, "other_hills": hills}


def report(summary: dict[str, Any], rows: Rows, *, as_json: bool) -> None:
    """Print `summary` as one JSON object, or `rows` as a table of labels and texts."""
    width = max([24, *(len(label) for label, text in rows if text)])
    table = "\n".join(f"{label:<{width}} {text}".rstrip() for label, text in rows)
    print(json.dumps(summary) if as_json else table)
