"""The journal's format: what a line holds, and how a file is checked.

See docs/reference/journal-format.md.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.journal.fingerprint import Fingerprint
from botorch_boop.evaluation import Evaluation, plain
from botorch_boop.items import check_estimate, check_gradient, to_builtin
from botorch_boop.reasons import Block, Expectation, Forecast, Phase, Reason, Slot, from_forecast
from botorch_boop.space.bounds import Parameter
from botorch_boop.space.space import Space
from botorch_boop.threads import usable

FORMAT, VERSION = "botorch-boop journal", 4
Record = dict[str, Any]


class JournalError(ValueError):
    """A journal cannot be used, and has been left as it was."""


class Box(NamedTuple):
    """A space, and how many evaluations there were when it was adopted."""

    rows: int
    space: Space


class Conclusion(NamedTuple):
    """The answer with which a history ends. `Result` explains its fields."""

    x: Tensor
    value: float
    stderr: float
    effort: float
    reason: str
    tolerance: float
    expected_regret: float | None
    margins: tuple[float, ...]


@dataclass
class Contents:
    """What a journal holds. `conclusion` is there only if no evaluation follows it.

    `further` has the evaluations of each named part, which are no part of the main `history`.
    `boxes` has each later box of the main part (None) or of another.
    `sums` are those of a label that was a `Fingerprint`.
    """

    space: Space
    seed: int
    label: str | None
    sign: int = 1
    history: list[Evaluation] = field(default_factory=list)
    conclusion: Conclusion | None = None
    further: dict[str, list[Evaluation]] = field(default_factory=dict)
    boxes: dict[str | None, list[Box]] = field(default_factory=dict)
    sums: list[float] | None = None

    def latest(self, part: str | None = None) -> Space:
        return (self.boxes.get(part) or self.boxes.get(None) or [Box(0, self.space)])[-1].space


def header(contents: Contents) -> Record:
    return {
        "format": FORMAT,
        "version": VERSION,
        **space_fields(contents.space),
        "seed": contents.seed,
        "label": str(contents.label) if isinstance(contents.label, str) else contents.label,
        **({"sums": contents.label.sums} if isinstance(contents.label, Fingerprint) else {}),
        **({"minimize": True} if contents.sign < 0 else {}),
    }


def space_fields(space: Space) -> Record:
    # A list, since x follows its order, and JSON tools feel free to reorder an object's keys.
    bounds = [[p.name, *_bounds(p)] for p in space.parameters]
    box = [[float(p.low), float(p.high)] for p in space.parameters]
    return {"bounds": bounds} | ({"box": box} if space.open_sides.any() else {})


def _bounds(p: Parameter) -> list[Any]:
    scale = [*["int"] * p.integer, "log" if p.log else "linear"]
    return list(p.choices) or [*map(_plain, p.limits), *scale]


def box_record(space: Space) -> Record:
    return {"type": "box", **space_fields(space)}


def evaluation_record(e: Evaluation) -> Record:
    return {"type": "evaluation", **plain(e), **reason_fields(e.reason)}


def reason_fields(reason: Reason | None) -> Record:
    """One that came from an older journal is written as it was there."""
    if reason is not None and reason.older is not None:
        return {"reason": None, "forecast": _plain(reason.older)}
    return {"reason": reason and {k: v for k, v in _plain(reason).items() if v is not None}}


def conclusion_record(conclusion: Conclusion) -> Record:
    return {"type": "result", **_plain(conclusion)}


def as_records(contents: Contents) -> Iterator[Record]:
    """The lines of a journal with this main part."""
    yield header(contents)
    boxes = contents.boxes.get(None, [])
    for row in range(len(contents.history) + 1):
        yield from (box_record(box.space) for box in boxes if box.rows == row)
        yield from map(evaluation_record, contents.history[row : row + 1])
    if contents.conclusion is not None:
        yield conclusion_record(contents.conclusion)


def as_state(contents: Contents) -> Record:
    """For a pickle: the journal's lines, and what of the space a journal leaves to its caller."""
    space = contents.space
    return {
        "lines": list(as_records(contents)),
        "plausible": [parameter.plausible for parameter in space.parameters],
        "constraints": space.constraints and space.constraints.given,
        "device": str(space.device),
        "dtype": str(space.dtype).removeprefix("torch."),
        "by_name": space.by_name,
    }


def from_state(state: Record, what: str) -> Contents:
    """The inverse of `as_state`. An error calls it `what`."""
    first, *lines = state["lines"]
    require_version(first["version"], what)
    contents = _opened(first)
    pairs = zip(contents.space.parameters, state["plausible"], strict=True)
    parameters = [replace(parameter, plausible=start) for parameter, start in pairs]
    space = contents.space
    space.device, space.by_name = usable(state["device"]), state.get("by_name", False)
    space.dtype = getattr(torch, state.get("dtype", "float64"))
    contents.space = contents.space.changed(parameters, state["constraints"])
    for record in lines:
        _add(contents, record)
    return contents


def require_version(version: object, what: object) -> None:
    if isinstance(version, int) and version > VERSION:
        raise JournalError(
            f"{what} has format version {version}, which is newer than {VERSION}; upgrade "
            "botorch-boop to read it"
        )


def read_reason(record: Record) -> Reason | None:
    if (given := record.get("reason")) is None:
        return from_forecast(record.get("forecast") and Forecast(**record["forecast"]))
    parts = {"expected": Expectation, "slot": Slot, "block": Block}
    typed = {name: kind(**given[name]) for name, kind in parts.items() if name in given}
    return Reason(**given | typed | {"phase": Phase(given["phase"])})


def encode(record: Record) -> bytes:
    """One line, with a checksum."""
    return (json.dumps({**record, "crc": _checksum(record)}, allow_nan=False) + "\n").encode()


def decode(raw: bytes, path: Path) -> tuple[Contents | None, int]:
    """A file's contents, or None if it has none yet; and how many of its bytes are sound."""
    lines, opening = raw.splitlines(keepends=True), json.dumps({"format": FORMAT}).encode()[:-1]
    if len(lines) <= 1 and opening.startswith(raw[: len(opening)]):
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


def note_torn_line(path: Path) -> None:
    warn(f"the last line of {path} is torn, and was dropped")


def _read_header(line: bytes, path: Path) -> Contents:
    try:
        record = json.loads(line)
    except ValueError:
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise JournalError(f"{path} is not a journal in UTF-8, or its first line is damaged")
    require_version(record.get("version"), path)
    try:
        return _opened(_verified(record))
    except (ValueError, KeyError, TypeError) as error:
        raise _damage(path, 1, str(error)) from None


def _opened(header: Record) -> Contents:
    sign = -1 if header.get("minimize") else 1
    return Contents(_space(header), header["seed"], header["label"], sign, sums=header.get("sums"))


def _space(record: Record) -> Space:
    bounds = {name: side for name, *side in record["bounds"]}
    if "box" not in record:
        return Space(bounds, device="cpu")
    boxes = zip(bounds.items(), record["box"], strict=True)
    starts = {name: box for (name, side), box in boxes if not isinstance(side[0], str)}
    space = Space(bounds, starts, device="cpu")
    pairs = zip(space.parameters, record["box"], strict=True)
    return space.changed([replace(p, low=low, high=high) for p, (low, high) in pairs])


def _add(contents: Contents, record: Record) -> None:
    part = record.get("goal")
    history = contents.history if part is None else contents.further.setdefault(part, [])
    if part is None:
        contents.conclusion = None
    if record["type"] == "box":
        space = contents.space.changed(_space(record).parameters)
        contents.boxes.setdefault(part, []).append(Box(len(history), space))
    elif record["type"] == "result":
        contents.conclusion = _conclusion(record, contents.latest())
    else:
        _append(history, _evaluation(record, contents.latest(part)))


def _conclusion(record: Record, space: Space) -> Conclusion:
    value, stderr, tolerance = (_number(record[k]) for k in ("value", "stderr", "tolerance"))
    return Conclusion(
        space.point(record["x"]),
        value,
        stderr,
        record["effort"],
        record["reason"],
        tolerance,
        record.get("expected_regret"),
        tuple(record.get("margins", ())),
    )


def _evaluation(record: Record, space: Space) -> Evaluation:
    x, value = space.point(record["x"]), _number(record["value"])
    gradient, error = check_gradient(record.get("gradient"), record.get("gradient_stderr"), len(x))
    stderr = math.inf if gradient is not None and record["value"] is None else record["stderr"]
    if record["status"] != "failed":
        check_estimate((value, stderr, record["effort"]), silent=gradient is not None)
    outcome = value, stderr, record["effort"], record["status"], record["cause"]
    trial = record["number"], record.get("seed"), read_reason(record)
    return Evaluation(x, *outcome, *trial, gradient, error, space.names)


def _append(history: list[Evaluation], e: Evaluation) -> None:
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


def _number(stored: float | None) -> float:
    return math.nan if stored is None else stored


def _plain(value: Any) -> Any:
    """As JSON would hold it, with None for a number that is not finite."""
    if hasattr(value, "_asdict"):
        return {name: _plain(each) for name, each in value._asdict().items()}
    if isinstance(value, Phase):
        return value.value
    value = to_builtin(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
