"""The journal of an evaluation: a header, and a line of JSON for each finished block of origins."""

from __future__ import annotations

import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout

from estimators.bvar.model import SteadyStateBVAR

_FORMAT, _VERSION = "botorch-boop forecast evaluation", 1


class Blocks:
    """Without a path it keeps nothing.

    Attributes:
        found: The result of each finished block, by its first origin.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, model: SteadyStateBVAR, settings: list[Any]
    ) -> None:
        self.found: dict[int, Any] = {}
        self._file, self._open = None, ExitStack()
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
            self._file = opened.enter_context(Path(path).open("a+b"))
            try:
                opened.enter_context(FileLock(f"{path}.lock", timeout=0.3))
            except Timeout:
                raise ValueError(
                    f"another evaluation is writing to {path}; if none is, delete {path}.lock"
                ) from None
            self._resume(json.loads(json.dumps(header)), str(path))
            self._open = opened.pop_all()

    def __enter__(self) -> Blocks:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def add(self, start: int, result: Any) -> None:
        self.found[start] = result
        self._write({"start": start, **result})

    def _write(self, record: dict[str, Any]) -> None:
        if self._file is not None:
            self._file.write(json.dumps(record).encode() + b"\n")
            self._file.flush()
            os.fsync(self._file.fileno())

    def _resume(self, header: dict[str, Any], name: str) -> None:
        assert self._file is not None
        self._file.seek(0)
        *lines, torn = self._file.read().split(b"\n")
        if not lines and json.dumps(header).encode().startswith(torn[:20]):
            self._file.truncate(0)
            return self._write(header)
        try:
            stored, *records = map(json.loads, lines)
            same = all(stored[key] == header[key] for key in ("format", "version", "settings"))
            same = same and np.allclose(stored["numbers"], header["numbers"], rtol=1e-9, atol=0)
            self.found = {record["start"]: record for record in records}
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{name} is not the journal of an evaluation, or is damaged") from None
        if not same:
            raise ValueError(f"{name} was written for other data or settings. Use a new journal")
        self._file.truncate(self._file.tell() - len(torn))
        return None
