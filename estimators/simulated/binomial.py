"""Inverse binomial sampling, of van Opheusden, Acerbi and Ma (2020).

Each trial is simulated until its response has been matched r times, in K simulations. Then
ψ(r) − ψ(K) is unbiased for its log probability, and ψ′(r) − ψ′(K) for that estimate's variance.
With r = 1 this is the paper's estimator. For larger r it is more precise than r repeats of that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.special import digamma, polygamma

from estimators._checks import Numbers
from estimators.effort import Charge
from estimators.estimate import Estimate, Stream
from estimators.names import names_of
from estimators.simulated.randomness import Seeded
from estimators.simulated.simulator import Point, Simulator, require_function

# About this many responses are asked for at once.
_CHUNK = 2**17
# The first estimate has one match for every so many trials. Its error is then under 8 nats.
_TRIALS_PER_MATCH = 64
# A point is bad if it is worse than guessing by this share, and by this many nats times the root
# of the number of trials, which is beyond chance.
_WORSE, _MARGIN = 0.2, 3.0
# An estimate waits for its last trials until it has taken this many times the usual simulations.
_PATIENCE = 10


class InverseBinomial:
    """An objective for a model that can simulate discrete responses, but has no likelihood.

    Calling it as `objective(x, seed)` gives an endless stream of estimates of the log likelihood.
    Effort is the responses that were simulated. At a bad point, where a match may never come, the
    stream soon gives a rough estimate with a large error, so a search can drop it.

    Args:
        simulate: `simulate(x, rows, generator)` gives one response for each trial in the index
            `rows`, which may name a trial more than once. Write it in torch or in NumPy, and take
            all random numbers from `generator`.
        responses: What was observed, with a value or a row of values for each trial.

    Attributes:
        parameter_names: Those of `simulate`, if it has that attribute, and otherwise None.

    Example:
        >>> def choose(x, rows, generator):
        ...     return generator.random(len(rows)) < x[0]
        >>> stream = InverseBinomial(choose, [1, 0, 0, 1, 0])([0.4], seed=0)
        >>> round(next(e for e in stream if e.stderr < 0.01).value, 1)
        -3.4
    """

    def __init__(self, simulate: Callable[..., Any], responses: Numbers) -> None:
        require_function("simulate", simulate)
        self.parameter_names = names_of(simulate)
        self._simulate, given = Seeded(simulate), _as_array(responses)
        if given.ndim == 0 or given.size == 0 or (given != given).any():
            raise ValueError("responses must hold a value for each trial, and no NaN")
        self._responses = given.reshape(len(given), -1)
        counts = np.unique(self._responses.astype(str), axis=0, return_counts=True)[1]
        if len(counts) == len(given) > 20 and given.dtype.kind == "f" and (given % 1).any():
            raise ValueError("the responses are continuous, so none would be matched; bin them")
        guessing = counts @ np.log(counts / len(given))
        self._bad = (1 + _WORSE) * guessing - _MARGIN * math.sqrt(len(given))
        # A model that is right takes as many simulations a match as there are kinds of response.
        self._usual = len(given) * max(2, len(counts))

    def __call__(self, x: Point, seed: int) -> Stream:
        return Stream(lambda: self._stream(Simulator(self._simulate, x, seed)))

    def _stream(self, simulator: Simulator) -> Iterator[Estimate]:
        trials = len(self._responses)
        matches, tries = np.zeros((2, trials), dtype=int)
        # Few trials need several matches each, or their variance would be estimated too roughly.
        wanted = max(math.ceil(trials / _TRIALS_PER_MATCH), math.ceil(_TRIALS_PER_MATCH / trials))
        due, first = _PATIENCE * wanted * self._usual, True
        with Charge(lambda: simulator.effort):
            while True:
                # The first rounds are short, so that a bad point shows itself at once.
                briefly = first and simulator.effort < self._usual
                self._advance(simulator, matches, tries, wanted, briefly)
                done, effort = bool((matches >= wanted).all()), simulator.effort
                estimate = _estimate(matches, tries, matches < wanted, effort)
                bad = (
                    first and effort >= self._usual and estimate.value + estimate.stderr < self._bad
                )
                if done or bad or effort >= due:
                    yield estimate
                    due, first = effort + effort // 2, False
                    if done:
                        wanted += math.ceil(wanted / 2)
                        due = max(due, _PATIENCE * wanted * self._usual)

    def _advance(
        self, simulator: Simulator, matches: ndarray, tries: ndarray, wanted: int, briefly: bool
    ) -> None:
        """Simulate each open trial about as often as it still needs."""
        open_ = np.flatnonzero(matches < wanted)
        needs, rate = wanted - matches[open_], (tries[open_] + 1) / (matches[open_] + 1)
        counts = np.maximum(needs, needs * rate / 4).clip(max=1 if briefly else tries[open_] + 1)
        counts = np.ceil(counts * min(1, _CHUNK / counts.sum())).astype(int)
        rows, starts = open_.repeat(counts), counts.cumsum() - counts
        given = _as_array(simulator(torch.from_numpy(rows.copy())))
        if given.size != len(rows) * self._responses.shape[1]:
            raise ValueError(
                f"simulate must give one response for each of the {len(rows)} rows, but gave "
                f"shape {given.shape}"
            )
        hits = (given.reshape(len(rows), -1) == self._responses[rows]).all(1)
        before = hits.cumsum() - hits
        # Only the simulations up to a trial's last match count, or the estimate would be biased.
        counted = before - before[starts].repeat(counts) < needs.repeat(counts)
        matches[open_] += np.add.reduceat(hits & counted, starts, dtype=int)
        tries[open_] += np.add.reduceat(counted, starts, dtype=int)


def _estimate(matches: ndarray, tries: ndarray, open_: ndarray, effort: int) -> Estimate:
    """A trial that is still open counts as if its next simulation matched, which is too high.

    If it has had no match, it may be far too high: a nat is taken off, and added to the error.
    """
    r, K, unmatched = matches + open_, tries + open_, int((matches == 0).sum())
    value = np.sum(digamma(r) - digamma(K)) - unmatched
    variance = np.sum(polygamma(1, r) - polygamma(1, K))
    lean = np.sum(open_ / (2 * r))
    return Estimate(float(value), math.sqrt(variance + (unmatched + lean) ** 2), effort)


def _as_array(values: Any) -> ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)
