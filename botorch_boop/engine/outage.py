"""Telling an objective that has stopped working from one that fails in a part of the box.

After a run of failures, the best point is tried again. If it fails too, the fault is not in the
points, and the run says nothing about them.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from botorch_boop.models.estimates import Estimates
from botorch_boop.search import tuning


def run_of_failures(data: Estimates) -> int:
    """How many of the latest evaluations failed."""
    return int(data.failed[::-1].cumprod().sum())


def known_good(data: Estimates) -> int | None:
    """The row of a point to try again, if it is time to."""
    run = run_of_failures(data)
    if run < tuning.SUSPECT_RUN[0] or run == len(data.X):
        return None
    # Each false alarm makes the next wait longer, or a box full of walls would raise many.
    alarms = int((_worked_before(data)[1:] & ~data.failed[1:] & data.failed[:-1]).sum())
    if run < min(tuning.SUSPECT_RUN[0] * (1 + alarms), tuning.SUSPECT_RUN[1]):
        return None
    return int(np.nan_to_num(data.value, nan=-1e300, neginf=-np.inf).argmax())


def outages(data: Estimates) -> ndarray:
    """Which failures belong to a run in which points that had worked failed too."""
    if data.failed.sum() < tuning.SUSPECT_RUN[0]:
        return np.zeros(len(data.X), dtype=bool)
    run = np.cumsum(~data.failed)
    length, proof = (
        np.bincount(run, each)[run] for each in (data.failed, data.failed & _worked_before(data))
    )
    return data.failed & (length > tuning.SUSPECT_RUN[0]) & (proof > 0)


def _worked_before(data: Estimates) -> ndarray:
    place, rows = data.places(), np.arange(len(data.X))
    first = np.full(place.max() + 1, len(rows))
    np.minimum.at(first, place[~data.failed], rows[~data.failed])
    return first[place] < rows
