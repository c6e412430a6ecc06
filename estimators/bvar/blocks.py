"""The journal of an evaluation: a header, and a line of JSON for each finished block of origins."""

from __future__ import annotations

import json
import os
import warnings
import weakref
import zlib
from contextlib import ExitStack
from functools import cache
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import SoftFileLock, Timeout

from estimators.bvar.model import SteadyStateBVAR

_FORMAT, _VERSION = "botorch-boop forecast evaluation", 2


class Blocks:
    """Without a path it keeps nothing.

    Attributes:
        found: The result of each finished block, by its first origin.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, model: SteadyStateBVAR, settings: list[Any]
    ) -> None:
        self.found: dict[int, Any] = {}
        self._file: FileIO | None = None
        self._open = ExitStack()
        if path is None:
            return
        words = [model.names, model.lags, model.errors, model.sigma_prior, model.foreign, *settings]
        # A mean may be zero but for its rounding, so it is measured beside its sd.
        steady_state = torch.cat([model.steady_state_mean, model.steady_state_sd])
        priors = steady_state, model.own_lag_mean
        arrays = (
            each.nan_to_num().cpu().numpy() for each in (model.data, model.deterministic, *priors)
        )
        # Computed numbers differ in their last digits between machines, so they are not hashed.
        numbers = [
            float(np.abs(a).ravel() @ np.arange(1, a.size + 1) ** 0.5 + a.sum() / 2) for a in arrays
        ]
        header = {"format": _FORMAT, "version": _VERSION, "settings": words, "numbers": numbers}
        with ExitStack() as opened:
            self._file = opened.enter_context(FileIO(path, "a+"))
            _lock(self._file, Path(path), opened)
            self._resume(self._file, json.loads(json.dumps(header)))
            self._open = opened.pop_all()

    def __enter__(self) -> Blocks:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def add(self, start: int, result: Any) -> None:
        self.found[start] = result
        self._write({"start": start, **result})

    def _write(self, record: dict[str, Any]) -> None:
        if (file := self._file) is None:
            return
        line = json.dumps(record | {"crc": _checksum(record)}).encode() + b"\n"
        size = file.seek(0, os.SEEK_END)
        try:
            while line:
                line = line[file.write(line) :]
            os.fsync(file.fileno())
        except OSError as error:  # A full disk must not leave half a line.
            file.truncate(size)
            error.filename = error.filename or str(file.name)
            raise

    def _resume(self, file: FileIO, header: dict[str, Any]) -> None:
        file.seek(0)
        *lines, torn = file.readall().split(b"\n")
        if not lines and json.dumps(header).encode().startswith(torn[:20]):
            file.truncate(0)
            return self._write(header)
        stored, *records = _read(lines, str(file.name))
        same = stored["settings"] == header["settings"]
        if not (same and np.allclose(stored["numbers"], header["numbers"], rtol=1e-9, atol=0)):
            raise ValueError(
                f"{file.name} was written for other data or settings. Use a new journal"
            )
        self.found = {record["start"]: record for record in records}
        if torn.strip():
            warnings.warn(f"the last line of {file.name} is torn, and was dropped", stacklevel=4)
        file.truncate(file.tell() - len(torn))
        return None


def _read(lines: list[bytes], name: str) -> list[dict[str, Any]]:
    """Lines of version 1 have no checksums."""
    records: list[dict[str, Any]] = []
    for number, line in enumerate(lines or [b"?"], 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            header = records[0] if records else record
            checksum, version = record.pop("crc", None), header["version"]
            keys = {"start", "tuned", "scores"} if records else {"settings", "numbers"}
            is_sound = header["format"] == _FORMAT and keys <= record.keys()
            is_sound &= checksum == _checksum(record) or (checksum is None and version == 1)
            is_later = header["format"] == _FORMAT and version > _VERSION
        except (ValueError, KeyError, TypeError, AttributeError):
            is_sound = is_later = False
        if is_later:
            raise ValueError(f"{name} was written by a later release, which you need to open it")
        if not is_sound:
            raise ValueError(
                f"{name} is not the journal of an evaluation, or is damaged in line {number}"
            )
        records.append(record)
    return records


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())


def _lock(file: FileIO, path: Path, opened: ExitStack) -> None:
    """As a search's journal is locked: the file itself, under any of its names, if that works."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _closed_in_children().add(file)
    except (BlockingIOError, PermissionError):
        raise ValueError(f"another evaluation is writing to {path}") from None
    except (ImportError, OSError):  # Windows has no such lock, nor have many clusters' disks.
        beside = f"{path.resolve()}.lock"
        try:
            opened.enter_context(SoftFileLock(beside, timeout=0.3))
        except Timeout:
            raise ValueError(
                f"another evaluation is writing to {path}; if none is, delete {beside}"
            ) from None


@cache
def _closed_in_children() -> weakref.WeakSet[FileIO]:
    """A forked worker that outlived a killed evaluation would otherwise keep its lock."""
    files: weakref.WeakSet[FileIO] = weakref.WeakSet()

    def close() -> None:
        for file in files:
            file.close()

    os.register_at_fork(after_in_child=close)
    return files
