"""The journal's format: what a line holds, and how a file is checked.

See docs/reference/journal-format.md.
"""

from __future__ import annotations

import json
import math
import zlib
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from botorch_boop.doubts import warn
from botorch_boop.engine.journal.fingerprint import Fingerprint
from botorch_boop.evaluation import Evaluation, Forecast, plain
from botorch_boop.items import check_estimate, check_gradient
from botorch_boop.search.result import Result, best_evaluated, is_confirmed
from botorch_boop.search.widening import Box
from botorch_boop.space.space import Space

FORMAT, VERSION = "botorch-boop journal", 3
Record = dict[str, Any]
_OPENING = json.dumps({"format": FORMAT}).encode()[:-1]


class JournalError(ValueError):
    """A journal cannot be used, and has been left as it was."""


@dataclass
class Contents:
    """What a journal holds. `result` is there only if no evaluation follows it.

    `further` has the evaluations of each further goal, which are no part of the search's history.
    `boxes` has each later box of the search (None) or of a goal, after so many of its evaluations.
    `sums` are those of a label that was a `Fingerprint`.
    """

    space: Space
    seed: int
    label: str | None
    sign: int = 1
    history: list[Evaluation] = field(default_factory=list)
    result: Result | None = None
    further: dict[str, list[Evaluation]] = field(default_factory=dict)
    boxes: dict[str | None, list[Box]] = field(default_factory=dict)
    sums: list[float] | None = None

    def latest(self, goal: str | None = None) -> Space:
        return (self.boxes.get(goal) or self.boxes.get(None) or [Box(0, self.space)])[-1].space


def header(contents: Contents) -> Record:
    return {
        "format": FORMAT,
        "version": VERSION,
        **space_fields(contents.space),
        "seed": contents.seed,
        "label": contents.label,
        **({"sums": contents.label.sums} if isinstance(contents.label, Fingerprint) else {}),
        **({"minimize": True} if contents.sign < 0 else {}),
    }


def space_fields(space: Space) -> Record:
    # A list, since x follows its order, and JSON tools feel free to reorder an object's keys.
    bounds = [
        [p.name, *map(_finite, p.limits), "log" if p.log else "linear"] for p in space.parameters
    ]
    box = [[p.low, p.high] for p in space.parameters]
    return {"bounds": bounds} | ({"box": box} if space.open_sides.any() else {})


def box_record(space: Space, goal: str | None) -> Record:
    return {"type": "box", **space_fields(space)} | ({"goal": goal} if goal else {})


def evaluation_record(e: Evaluation, goal: str | None = None) -> Record:
    forecast = e.forecast and {k: _finite(v) for k, v in e.forecast._asdict().items()}
    return {"type": "evaluation", **plain(e), "forecast": forecast} | (
        {"goal": goal} if goal else {}
    )


def result_record(result: Result) -> Record:
    numbers = {
        name: _finite(getattr(result, name)) for name in ("value", "stderr", "effort", "tolerance")
    }
    numbers["expected_regret"] = _finite(result.stated_regret)
    numbers |= {"margins": list(result.margins)} if result.margins else {}
    return {"type": "result", "x": result.x.tolist(), **numbers, "reason": result.reason}


def encode(record: Record) -> bytes:
    """One line, with a checksum."""
    return (json.dumps({**record, "crc": _checksum(record)}, allow_nan=False) + "\n").encode()


def decode(raw: bytes, path: Path) -> tuple[Contents | None, int]:
    """A file's contents, or None if it has none yet; and how many of its bytes are sound."""
    lines = raw.splitlines(keepends=True)
    if len(lines) <= 1 and _OPENING.startswith(raw[: len(_OPENING)]):
        try:
            json.loads(raw)
        except ValueError:  # Empty, or killed while the header was written.
            return None, 0
    contents, last = _read_header(lines[0], path), len(raw.rstrip().splitlines())
    for number, line in enumerate(lines[1:last], start=2):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except ValueError:
            if number == last:
                return contents, sum(map(len, lines[: last - 1]))
            raise _damage(path, number, "it is not JSON") from None
        try:
            _add(contents, _verified(record))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise _damage(path, number, str(error)) from None
    return contents, len(raw)


def load_result(journal: str | PathLike[str]) -> Result:
    """The result of a search from its journal alone. The search may still be running.

    If it has not ended, `reason` is `"unfinished"`, and the value is its best evaluation's. That
    is too high on average, since no fresh run has confirmed it.

    Example:
        >>> import tempfile, botorch_boop
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     objective, path = lambda x, seed: (-(x[0] - 2) ** 2, 0.0), f"{folder}/a.jsonl"
        ...     result = botorch_boop.maximize(objective, {"a": (0, 5)}, journal=path)
        ...     load_result(path).params == result.params
        True
    """
    path = Path(journal)
    raw = path.read_bytes()
    contents, sound = decode(raw, path)
    if sound < len(raw):
        note_torn_line(path)
    if contents is None or all(e.failed for e in contents.history):
        raise JournalError(f"{path} holds no successful evaluation yet")
    if contents.result is not None and is_confirmed(contents.result):
        return contents.result
    return best_evaluated(contents.history, contents.latest(), contents.sign, "unfinished")


def note_torn_line(path: Path) -> None:
    warn(f"the last line of {path} is torn, and was dropped")


def _read_header(line: bytes, path: Path) -> Contents:
    try:
        record = json.loads(line)
    except ValueError:
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise JournalError(f"{path} is not a journal in UTF-8, or its first line is damaged")
    if isinstance(version := record.get("version"), int) and version > VERSION:
        raise JournalError(
            f"{path} has format version {version}, which is newer than {VERSION}; upgrade "
            "botorch-boop to read it"
        )
    try:
        record = _verified(record)
        return Contents(
            _space(record),
            record["seed"],
            record["label"],
            -1 if record.get("minimize") else 1,
            sums=record.get("sums"),
        )
    except (ValueError, KeyError, TypeError) as error:
        raise _damage(path, 1, str(error)) from None


def _space(record: Record) -> Space:
    bounds = {name: side for name, *side in record["bounds"]}
    if "box" not in record:
        return Space(bounds)
    space = Space(bounds, dict(zip(bounds, record["box"], strict=True)))
    boxes = zip(space.parameters, record["box"], strict=True)
    return space.changed([replace(p, low=low, high=high) for p, (low, high) in boxes])


def _add(contents: Contents, record: Record) -> None:
    goal = record.get("goal")
    history = contents.history if goal is None else contents.further.setdefault(goal, [])
    if goal is None:
        contents.result = None
    if record["type"] == "box":
        contents.boxes.setdefault(goal, []).append(Box(len(history), _space(record)))
        return
    x = contents.latest(goal).point(record["x"])
    value = math.nan if record["value"] is None else record["value"]
    if record["type"] == "result":
        stderr = math.nan if record["stderr"] is None else record["stderr"]
        rest = record["effort"], record["reason"], record["tolerance"]
        result = Result(x, value, stderr, *rest, tuple(history), contents.latest(), contents.sign)
        contents.result = replace(
            result,
            stated_regret=record.get("expected_regret"),
            margins=tuple(record.get("margins", ())),
        )
        return
    gradient, error = check_gradient(record.get("gradient"), record.get("gradient_stderr"), len(x))
    stderr = math.inf if gradient is not None and record["value"] is None else record["stderr"]
    if record["status"] != "failed":
        check_estimate((value, stderr, record["effort"]), silent=gradient is not None)
    forecast = None if record["forecast"] is None else Forecast(**record["forecast"])
    effort, status, cause, trial = (record[k] for k in ("effort", "status", "cause", "number"))
    e = Evaluation(x, value, stderr, effort, status, cause, trial, forecast, gradient, error)
    if e.number is not None and e.number in [old.number for old in history]:
        while history and history[0].failed:  # A start at which everything failed was tried again.
            del history[0]
        if e.number in [old.number for old in history]:
            raise ValueError(f"trial {e.number} appears twice")
    history.append(e)


def _verified(record: Record) -> Record:
    if record.pop("crc", None) != _checksum(record):
        raise ValueError("its checksum does not match")
    return record


def _checksum(record: Record) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())


def _damage(path: Path, line: int, why: str) -> JournalError:
    return JournalError(f"line {line} of {path} is damaged: {why}. Restore it, or delete that line")


def _finite(field: Any) -> Any:
    return None if isinstance(field, float) and not math.isfinite(field) else field
