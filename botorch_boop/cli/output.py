"""`--out`: the tables, the figures and the summary, as files."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from botorch_boop.engine.objective import Objective
from botorch_boop.search.result import Result
from botorch_boop.stopping import EarlyStopping

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 100_000


class Folder:
    """A folder for results. It is made at once, so that a bad path costs no search."""

    def __init__(self, path: str, inputs: list[str | None]) -> None:
        self.path = Path(path)
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK):
            raise ValueError(f"{path} cannot be written to")
        self._inputs = {Path(each).resolve() for each in inputs if each is not None}

    def text(self, name: str, text: str) -> None:
        with self._writing(name) as path:
            path.write_text(text, "utf-8")

    def summary(self, summary: dict[str, Any]) -> None:
        self.text("summary.json", json.dumps(summary, indent=2) + "\n")

    def table(self, name: str, frame: pd.DataFrame, digits: int = 10) -> None:
        """It is written in pieces, since a copy of a large table would double the memory."""
        frame = frame.rename(columns=lambda k: f"{k}_" if k and k in frame.index.names else k)
        with (
            self._writing(f"{name}.csv") as path,
            path.open("w", encoding="utf-8", newline="") as file,
        ):
            for first in range(0, max(1, len(frame)), _ROWS):
                flat = frame.iloc[first : first + _ROWS].reset_index(allow_duplicates=True)
                for i, kind in enumerate(flat.dtypes):  # By place, since names may repeat.
                    if not pd.api.types.is_numeric_dtype(kind):
                        flat.isetitem(i, flat.iloc[:, i].map(_inert))
                header = first == 0 and list(map(_inert, flat.columns))
                flat.to_csv(file, header=header, index=False, float_format=f"%.{digits}g")

    def figure(self, name: str, figure: Figure) -> None:
        with self._writing(f"{name}.png") as path:
            figure.savefig(path, format="png", dpi=120)

    def search(self, result: Result, objective: Objective | None = None) -> None:
        """What any search has to show. With an `objective`, one more evaluation is drawn."""
        from botorch_boop import plots

        self.table("history", result.to_frame())
        self.figure("progress", plots.progress(result))
        self.figure("surrogate", plots.surrogate(result))
        if objective is None:
            return
        stop = EarlyStopping(tolerance=result.stderr / 2, max_effort=result.effort / 5)
        self.figure("evaluation", plots.evaluation(objective(result.x, 0), stop))

    @contextmanager
    def _writing(self, name: str) -> Iterator[Path]:
        """A file beside the real one, which replaces that only once it is whole."""
        place = self._place(name)
        target = place.resolve()
        is_special = target.exists() and not target.is_file()
        draft = target if is_special else target.with_name(f".{target.name}.{os.getpid()}")
        try:
            yield draft
            if not is_special:
                draft.replace(target)
        except OSError as error:
            raise OSError(f"{place} could not be written: {error.strerror or error}") from error
        finally:
            if not is_special:
                draft.unlink(missing_ok=True)

    def _place(self, name: str) -> Path:
        """Where to write, which is never over one of the command's own inputs."""
        path = self.path / name
        return path.with_stem(f"{path.stem}-out") if path.resolve() in self._inputs else path


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )
