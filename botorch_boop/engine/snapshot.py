"""A history in the form in which policies see it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from botorch_boop.evaluation import Evaluation
from botorch_boop.models.constraints import Constraints
from botorch_boop.models.estimates import OWN, Estimates
from botorch_boop.models.lattice import Lattice
from botorch_boop.models.scales import HUGE
from botorch_boop.reasons import Phase, Reason
from botorch_boop.space.space import Space

# To a policy, all points that no model chose are alike.
UNMODELLED = Reason(Phase.DESIGN)


class Snapshot(NamedTuple):
    """A history in the unit cube, with its sign turned so that larger values are better.

    Row i of each part belongs to evaluation i. `ours` says which were the search's own, and
    `exhausted` which could not be read any further.
    """

    data: Estimates
    effort: ndarray
    ours: ndarray
    reasons: tuple[Reason, ...]
    exhausted: ndarray
    space: Space

    @classmethod
    def of(cls, history: Sequence[Evaluation], space: Space, sign: int) -> Snapshot:
        X = space.stack([e.x for e in history]).numpy().clip(0, 1)
        value, stderr = np.reshape([_estimate(e, sign) for e in history], (-1, 2)).T
        gradients = [
            None if height == -math.inf else _gradient(e, space, sign)
            for e, height in zip(history, value, strict=True)
        ]
        reasons = [e.reason or UNMODELLED for e in history]
        reasons = [each if each.expected else unmodelled(each) for each in reasons]
        seeds = np.array([OWN if e.seed is None else e.seed for e in history], dtype=np.int64)
        # The effort of an objective that gives all it has says nothing of how many draws it took.
        draws = np.array([math.nan if e.status == "complete" else e.effort for e in history])
        return cls(
            Estimates.of(X, value, stderr, gradients)._replace(seed=seeds, draws=draws),
            np.array([e.effort for e in history]),
            np.array([e.number is not None for e in history], dtype=bool),
            tuple(reason.signed(sign) for reason in reasons),
            np.array([e.status in ("complete", "capped", "stalled") for e in history], dtype=bool),
            space,
        )

    @property
    def constraints(self) -> Constraints | None:
        return self.space.constraints

    @property
    def lattice(self) -> Lattice | None:
        return self.space.lattice

    @property
    def rows(self) -> int:
        return len(self.reasons)

    def joined(self, more: Snapshot) -> Snapshot:
        return Snapshot(
            self.data.joined(more.data),
            np.concatenate([self.effort, more.effort]),
            np.concatenate([self.ours, more.ours]),
            self.reasons + more.reasons,
            np.concatenate([self.exhausted, more.exhausted]),
            self.space,
        )

    def first(self, rows: int) -> Snapshot:
        """The history as it was after this many evaluations."""
        part = slice(rows)
        columns = self.effort[part], self.ours[part], self.reasons[part], self.exhausted[part]
        return Snapshot(self.data.rows(part), *columns, self.space)

    def some(self, rows: list[int]) -> Snapshot:
        """As if the history had only these evaluations."""
        reasons = tuple(self.reasons[row] for row in rows)
        columns = self.effort[rows], self.ours[rows], reasons, self.exhausted[rows]
        return Snapshot(self.data.rows(np.array(rows, dtype=int)), *columns, self.space)

    def without_gradients(self) -> Snapshot:
        return self._replace(data=self.data.without_gradients())

    def during(self, *phases: Phase) -> ndarray:
        """Which evaluations were chosen in one of these phases."""
        return np.array([reason.phase in phases for reason in self.reasons], dtype=bool)

    @property
    def fault(self) -> str | None:
        """What has been found wrong with the gradients, if anything."""
        return next((each.fault for each in reversed(self.reasons) if each.fault), None)


def unmodelled(reason: Reason) -> Reason:
    """Which seed it had, and which stencil it belongs to, still hold."""
    phase = UNMODELLED.phase if reason.leg is None else reason.phase
    return Reason(phase, block=reason.block, leg=reason.leg)


def _estimate(e: Evaluation, sign: int) -> tuple[float, float]:
    """A value and its error, with a penalty such as −1e300 as a failure."""
    if e.failed or abs(e.value) >= HUGE:
        return -math.inf, 0.0
    if not e.has_value:
        return math.nan, math.inf
    return sign * e.value, math.nan if e.stderr is None else min(e.stderr, HUGE)


def _gradient(e: Evaluation, space: Space, sign: int) -> tuple[ndarray, ndarray] | None:
    """The gradient in the unit cube, with its variances or its covariance."""
    if e.gradient is None or e.gradient_stderr is None:
        return None
    rates, error = space.rates(e.x), e.gradient_stderr[space.free]
    spread = (
        error[:, space.free] * rates * rates[:, None] if error.ndim == 2 else (error * rates) ** 2
    )
    slope = sign * rates * e.gradient[space.free]
    usable = slope.abs().max() < HUGE**0.5 and spread.nan_to_num().abs().max() < HUGE
    return (slope.numpy(), spread.numpy()) if usable else None
