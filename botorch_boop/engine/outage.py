"""Telling an objective that has stopped working from one that fails in a part of the box.

After a run of failures, the best point is tried again. If it fails too, the fault is not in the
points, and the run says nothing about them.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from botorch_boop.doubts import advise, warn
from botorch_boop.evaluation import Evaluation
from botorch_boop.models.estimates import Estimates

# After this many failures in a row, a point that has worked is tried again.
_SUSPECT_RUN = 4
# After this many, the objective has stopped working for good.
_LASTING_RUN = 30


class ObjectiveError(RuntimeError):
    """The objective failed wherever it was tried."""


def require_a_success(history: Sequence[Evaluation]) -> None:
    if all(e.failed for e in history):
        raise ObjectiveError(
            f"the objective failed at every one of the {len(history)} initial points. "
            f"The first was {history[0].x.tolist()}, with {history[0].cause}"
        )


def may_yet_work(history: Sequence[Evaluation]) -> bool:
    """A likelihood that is zero at a few first points is no sign of a broken objective."""
    causes = (str(e.cause).partition("\n")[0] for e in history)
    return len(history) < _LASTING_RUN and all(cause.endswith("inf") for cause in causes)


def is_lasting(data: Estimates, resumed: int) -> bool:
    """Whether it has worked, and has now failed for long. The first `resumed` do not count."""
    run = _run_of_failures(data)
    return run < len(data.X) and min(run, len(data.X) - resumed) >= _LASTING_RUN


def warn_of_it(history: Sequence[Evaluation], journalled: bool) -> None:
    failures = list(itertools.takewhile(lambda e: e.failed, reversed(history)))
    problem = (
        f"the objective has stopped working: its last {len(failures)} evaluations failed, even "
        f"where it had worked, with {str(failures[0].cause).splitlines()[0]}. The answer is only "
        "the best so far"
    )
    if journalled:
        warn(f"{problem}. Once that is mended, run it again, and it goes on from its journal")
    else:
        warn(advise(problem, warm_start="once that is mended, warm_start can go on"))


def known_good(data: Estimates) -> int | None:
    """The row of a point to try again, if it is time to."""
    run = _run_of_failures(data)
    if run < _SUSPECT_RUN or run == len(data.X):
        return None
    # Each false alarm makes the next wait longer, or a box full of walls would raise many.
    alarms = int((_worked_before(data)[1:] & ~data.failed[1:] & data.failed[:-1]).sum())
    if run < _SUSPECT_RUN * min(1 + alarms, _SUSPECT_RUN):
        return None
    return int(np.nan_to_num(data.value, nan=-1e300, neginf=-np.inf).argmax())


def outages(data: Estimates) -> ndarray:
    """Which failures belong to a run in which points that had worked failed too."""
    if data.failed.sum() < _SUSPECT_RUN:
        return np.zeros(len(data.X), dtype=bool)
    run = np.cumsum(~data.failed)
    length, proof = (
        np.bincount(run, each)[run] for each in (data.failed, data.failed & _worked_before(data))
    )
    return data.failed & (length > _SUSPECT_RUN) & (proof > 0)


def _run_of_failures(data: Estimates) -> int:
    return int(data.failed[::-1].cumprod().sum())


def _worked_before(data: Estimates) -> ndarray:
    place, rows = data.places(), np.arange(len(data.X))
    first = np.full(place.max() + 1, len(rows))
    np.minimum.at(first, place[~data.failed], rows[~data.failed])
    return first[place] < rows
