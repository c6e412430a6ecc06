"""What the engine is given: the terms of a run, and a policy that pursues some goal."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy import ndarray
from torch import Tensor

from botorch_boop.engine.budget import Budget
from botorch_boop.engine.seeds import Use
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation
from botorch_boop.reasons import Reason
from botorch_boop.stopping import EarlyStopping

WarmStart: TypeAlias = Iterable[Evaluation | Sequence[Any]]
Answer = TypeVar("Answer", covariant=True)


class Part(NamedTuple):
    """What keeps one goal's trials apart from those of others that share its journal and seed.

    Attributes:
        name: What its lines in a journal are marked with. The main part has no name. To any other
            part, the main one's evaluations are a warm start.
        seeds: The stream of its trials' seeds.
        reserve: Whether some of the budget is kept for the policy's `finish`.
        evaluations: Its own default for `max_evaluations`, if it has one.
    """

    name: str | None
    seeds: Use
    reserve: bool = False
    evaluations: int | None = None


@dataclass(frozen=True)
class Terms:
    """The settings that the engine keeps to. `maximize` explains those that users give.

    Attributes:
        sign: −1 if smaller values are better.
        usual_evaluations: The limit if the user has set none.
        gradients: Whether any are kept.
        asks: Whether to ask for gradients, of streams that give them on request.
    """

    part: Part
    sign: int
    seed: int | None
    max_evaluations: int | None
    usual_evaluations: int
    max_effort: float | None
    budget: float | None
    alpha: float
    journal: str | PathLike[str] | None
    label: str | None
    warm_start: WarmStart
    gradients: bool
    asks: bool


class Pending(NamedTuple):
    """The trials that are under way: their `m x d` points in the unit cube, and their reasons."""

    X: ndarray
    reasons: tuple[Reason | None, ...] = ()


class Proposal(NamedTuple):
    """Where to evaluate next, why, and how precisely; in the unit cube, and to be maximised.

    The engine adds the user's `alpha` and the limit on effort to `stop`. A point that the user
    gave comes `exactly` as it was given too, since the way to the cube and back would round it.
    """

    x: ndarray
    reason: Reason
    stop: EarlyStopping
    exactly: Tensor | None = None


class Policy(Protocol[Answer]):
    """Proposes, says when it is done, and finishes. It reads the history from its `Ledger`."""

    def observe(self) -> None:
        """Take note that the history has grown."""

    def ending(self) -> str | None:
        """Why it needs no more evaluations, such as "converged"; or None."""

    def should_wait(self, pending: int) -> bool:
        """Whether a free worker had better wait for one of so many trials to end."""

    def propose(self, number: int, pending: Pending, rng: np.random.Generator) -> Proposal:
        """Trial `number`."""

    def finish(self, ending: str, workers: Workers | None, budget: Budget) -> Answer:
        """The answer, with a warning for each doubt. It may have more evaluations made first."""

    def salvage(self, cause: BaseException) -> Answer:
        """What it has after an interruption, with a warning. If that is nothing, raise `cause`."""
