"""An objective that is the mean of runs, for a simulator that gives one run at a time."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from estimators._checks import whole_number
from estimators.effort import Charge
from estimators.estimate import Estimate, Stream
from estimators.names import names_of
from estimators.simulated.randomness import Seeded
from estimators.simulated.simulator import MISMATCH, batch_seed, require_function


class Replicated:
    """An objective that is the mean of runs: episodes, trainings, or days of a simulated shop.

    Calling it as `objective(x, seed)` gives a stream of estimates. Effort is the runs. Run i of a
    stream has the same seed at every x, so that a search can compare points on the same luck.

    Args:
        run: `run(x, seed)` gives one number. It gets x as the objective did, or as a NumPy array
            if it cannot use a tensor. Torch's global generator is seeded for each run.
        seeds: A finite set, such as the folds of a cross-validation. The objective is then the mean
            over these. A stream takes them in a random order, and is exact once it has had all.
        first_runs: The effort of the first estimate. Raise it if the runs have heavy tails.

    Attributes:
        parameter_names: Those of `run`, if it has that attribute, and otherwise None.

    Example:
        >>> def error(x, fold):
        ...     return (x[0] - fold) ** 2
        >>> list(Replicated(error, seeds=range(7))([3.0], seed=0))[-1]
        Estimate(value=4.0, stderr=0.0, effort=7)
    """

    common_seeds = own_scale = True

    def __init__(
        self, run: Callable[..., Any], *, seeds: Iterable[Any] | None = None, first_runs: int = 5
    ) -> None:
        require_function("run", run)
        self.parameter_names = names_of(run)
        self._run, self._first = Seeded(run), whole_number("first_runs", first_runs, 2)
        if seeds is not None and not isinstance(seeds, Iterable):
            raise TypeError(f"seeds must list the seeds, as range(5) does, but is {seeds!r}")
        self._seeds = None if seeds is None else list(seeds)
        if self._seeds == []:
            raise ValueError("seeds is empty, so there is nothing to take the mean of")

    def __call__(self, x: Any, seed: int) -> Stream:
        seed = whole_number("seed", seed, 0)
        return Stream(lambda: self._stream(x, seed))

    def _stream(self, x: Any, seed: int) -> Iterator[Estimate]:
        total = math.inf if self._seeds is None else len(self._seeds)
        values: list[float] = []
        goal, begun = self._first, 0
        with Charge(lambda: begun):
            for begun, each in enumerate(self._in_order(seed), start=1):
                try:
                    value = self._one(x, each)
                except MISMATCH:  # Code for arrays fails so on a tensor.
                    if values or not isinstance(x, Tensor):
                        raise
                    x = x.cpu().numpy()
                    value = self._one(x, each)
                values.append(_number(value))
                if begun == min(goal, total):
                    yield _mean(values, total)
                    goal += goal // 2

    def _one(self, x: Any, number: int) -> Any:
        """The `number` is its seed, or its place in the finite set."""
        seed = number if self._seeds is None else self._seeds[number]
        if isinstance(x, Tensor):
            return self._run(number, x.device, x.clone(), seed)
        return self._run(number, torch.device("cpu"), copy.copy(x), seed)

    def _in_order(self, seed: int) -> Iterable[int]:
        if self._seeds is None:
            return (batch_seed(seed, i) for i in itertools.count())
        return np.random.default_rng(seed).permutation(len(self._seeds)).tolist()


def _number(given: Any) -> float:
    try:
        value = float(given.item() if hasattr(given, "item") else given)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"run must give one number, but gave {given!r}") from None
    if not math.isfinite(value):
        raise FloatingPointError(f"a run gave {value}")
    return value


def _mean(values: list[float], total: float) -> Estimate:
    """Of a sample without replacement from `total` runs. The order of its terms does not matter."""
    n = len(values)
    mean = math.fsum(values) / n
    if n == total or min(values) == max(values):
        return Estimate(mean, 0.0, n)
    return Estimate(mean, math.sqrt(np.var(values, ddof=1) / n * (1 - n / total)), n)
