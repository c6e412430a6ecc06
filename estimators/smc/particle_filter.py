"""The particle filter, as a stream of ever larger independent filters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, seeded_generator, seeded_starts, whole_number
from estimators.effort import Charge
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate, Stream
from estimators.smc.calls import Calls
from estimators.smc.observations import Observations
from estimators.smc.parameters import Theta, Values, describe, inside, nudged, read_theta, unchanged
from estimators.smc.pool import Pool
from estimators.smc.score import NUDGE, Shadows
from estimators.smc.state_space import StateSpaceModel
from estimators.smc.states import Filtered, Smoothed, state_table
from estimators.smc.sweep import BLOCKS, Sweep, Watcher, seeds_from, sweep

# So many filters run side by side: for the likelihood; and for a table, with an error in each row.
_FILTERS, _FILTERS_OF_A_TABLE = 6, 16
# Filters grow to this many particles. From `_AMPLE` on, what they still cannot do is warned of.
_MOST_PARTICLES, _AMPLE = 2**14, 2**12
# Smaller filters are warned of only if a collapse may cost them this many nats.
_GRAVE = 3.0
# A filter is not calm while the sd of its log likelihood is above this.
_LARGE_SD = 1.25
# Up to so many parameters, values on shared seeds find the top sooner than gradients do.
_FEW = 4


class ParticleFilter:
    """An objective for `botorch_boop.maximize`: the log likelihood of a state-space model.

    Calling it as `likelihood(theta, seed)` gives an endless stream of `Estimate`s. The first is
    from six independent filters, and each later one adds half to the effort, which is the particles
    of all filters. If the model is `smooth`, the stream's `with_gradients()` has gradients.

    Where no particle can explain an observation, the estimate is a guess with a large error, so
    that a search can drop the point. If that is still so with 16,384 particles, it is an error.

    Args:
        model: A `StateSpaceModel`.
        data: `T x ...` observations. One that is all NaN is missing, and is skipped. One that is
            partly NaN goes to `log_observation`, which must leave those entries out.
        particles: How many particles each filter has at first. The default is T / 5, from 128
            to 2,048.

    Warns:
        DoubtfulEstimateWarning: If the filters collapse or die, with the observation at which they
            do; or if more particles do not calm them.

    Example:
        >>> from estimators.smc import stochastic_volatility
        >>> likelihood = ParticleFilter(stochastic_volatility, [0.5, -1.0, 0.2, 2.0])
        >>> stream = likelihood({"mu": 0.0, "rho": 0.9, "sigma": 0.2}, seed=0)
        >>> round(next(e for e in stream if e.stderr < 0.005).value, 1)
        -6.5
    """

    own_scale = False

    def __init__(
        self, model: StateSpaceModel, data: Numbers, *, particles: int | None = None
    ) -> None:
        self.model, self._data = model, Observations(data, model.times)
        default = min(max(128, len(self._data) // 5), 2048)  # A filter's variance grows with T.
        self._particles = whole_number("particles", default if particles is None else particles, 2)

    def __call__(self, theta: Values, seed: int) -> Stream:
        values, start = self._read(theta), seeded_starts(seed, self._device)
        return Stream(
            lambda: self._stream(values, start(), False),
            lambda: self._stream(values, start(), self.model.smooth),
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The model's parameters in order. A search matches its bounds to them by name."""
        return tuple(self.model.parameters)

    @property
    def common_seeds(self) -> bool:
        """Whether a search should share seeds, as it can if the state is one number."""
        try:  # No particle is needed to show a shape.
            with warnings.catch_warnings(action="ignore"):
                x = self._calls().states(0, self._read(inside(self.model.parameters)), 0, 0)
        except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError):
            return False
        return math.prod(x.shape[1:]) == 1

    @property
    def gradient_cost(self) -> float:
        """How many times as long an item takes with its gradient; inf if that never pays."""
        d = len(self.model.parameters)
        return math.inf if d <= _FEW and self.common_seeds else d + 1

    def states(
        self, theta: Values, seed: int = 0, *, particles: int = 2**14, smoothed: bool = False
    ) -> pd.DataFrame:
        """For each observation, the law of x_t given the data up to it; or if `smoothed`, all data.

        Smoothed states follow the last particles' ancestors. Far back those are few, so a long
        series needs more `particles`.

        Returns:
            The columns `mean`, `sd`, `2.5%` and `97.5%`, and the Monte Carlo `stderr` of the mean.
            A state with several entries has a row for each observation and entry.

        Warns:
            DoubtfulEstimateWarning: If independent filters disagree on a mean.
        """
        watcher = Smoothed() if smoothed else Filtered()
        self._for_a_table(theta, seed, particles, watcher)
        return state_table(watcher.summaries(), self._data.labels)

    def pointwise(self, theta: Values, seed: int = 0, *, particles: int = 2**14) -> pd.DataFrame:
        """Each observation's log likelihood given the earlier ones. They add up to the whole.

        Returns:
            The columns `log_likelihood`, its Monte Carlo `stderr`, and `ess`. That is the effective
            share of the particles once they have been weighed. Near 0, the filter has collapsed.
        """
        shares: list[Tensor] = []
        steps = self._for_a_table(
            theta, seed, particles, lambda x, w, parents: shares.append(1 / w.square().mean())
        ).steps
        stderr = steps.std(0) / math.sqrt(len(steps))
        values = steps.logsumexp(0) - math.log(len(steps))
        table = torch.stack([values, stderr, torch.stack(shares)], 1).cpu().numpy()
        return pd.DataFrame(table, self._data.labels, ["log_likelihood", "stderr", "ess"])

    @torch.no_grad()
    def simulate(self, theta: Values, seed: int = 0, *, draws: int = 1) -> tuple[Tensor, Tensor]:
        """New series from the model, as long as the data, which play no other part.

        Returns:
            The states and the observations, each `draws x T x ...`.
        """
        if self.model.observe is None:
            raise ValueError(
                "to simulate data, give the model observe=(x, theta, t, generator), which draws "
                "an observation for each state"
            )
        values, calls, length = self._read(theta), self._calls(), len(self._data)
        seeds = seeds_from(seeded_generator(seed, self._device), 2 * length)
        x: Tensor | int = whole_number("draws", draws, 1)
        states, observations = [], []
        with unchanged(values):
            for t in range(length):
                x = calls.states(x, values, t, seeds[t])
                states.append(x.clone())
                observations.append(calls.observations(x.clone(), values, t, seeds[length + t]))
        return torch.stack(states, 1), torch.stack(observations, 1)

    @property
    def data(self) -> Tensor:
        """A copy of the `T x ...` observations."""
        return self._data.values.clone()

    @property
    def _device(self) -> torch.device:
        return self._data.values.device

    def _read(self, theta: Values) -> Theta:
        return read_theta(theta, self.model.parameters, self._device)

    def _calls(self) -> Calls:
        return Calls(self.model, self._device)

    def _for_a_table(self, theta: Values, seed: int, particles: int, watch: Watcher) -> Sweep:
        filters, generator = _FILTERS_OF_A_TABLE, seeded_generator(seed, self._device)
        each = whole_number("particles", particles, 2 * filters) // filters
        with unchanged(values := self._read(theta)):
            shape = filters, each
            found = sweep(self._calls(), self._data, values, shape, generator, watch=watch)
        if (died := found.steps.isinf().any(0)).any():
            row = self._data.name(int(died.nonzero()[0]))
            raise ValueError(f"a filter of {each} particles cannot explain {row}; use more")
        return found

    def _stream(self, theta: Theta, generator: torch.Generator, scored: bool) -> Iterator[Any]:
        nearby, nudges = nudged(theta, self.model.parameters, {}, NUDGE) if scored else ([], None)
        calls, pool, effort, warned = self._calls(), Pool(nudges), 0, False
        with Charge(lambda: effort):
            for particles, sweeps in _sizes(self._particles):
                shape = _FILTERS, particles
                for _ in range(sweeps):
                    effort += _FILTERS * particles
                    shadows = Shadows(nearby, shape, BLOCKS, self._data.values) if scored else None
                    with unchanged(theta):
                        found = sweep(
                            calls, self._data, theta, shape, generator, shadows, not scored
                        )
                    scored = found.rises is not None
                    pool.add(found, particles)
                value, stderr = pool.value(generator)
                if pool.sd > _LARGE_SD and particles > self._particles:
                    # More particles have not calmed the filters, so the likelihood rests on rare
                    # paths. Filters that have them may lie a whole sd above those seen.
                    stderr = math.hypot(stderr, pool.sd / math.sqrt(sweeps))
                doubt = self._doubt(pool, particles, theta)
                doubt = None if warned else doubt
                if doubt and particles >= _AMPLE:
                    warnings.warn(doubt, DoubtfulEstimateWarning, stacklevel=3)
                    doubt, warned = None, True
                estimate = Estimate(value, stderr, effort)
                has_gradient = scored and not pool.unexplained
                item = GradientEstimate(*estimate, *pool.gradient()) if has_gradient else estimate
                try:
                    yield item
                except GeneratorExit:
                    if doubt:  # More particles might have mended it, but this item is the last.
                        warnings.warn(doubt, DoubtfulEstimateWarning, stacklevel=3)
                    raise

    def _doubt(self, pool: Pool, particles: int, theta: Theta) -> str | None:
        """What is wrong with the latest estimate. What particles cannot mend is raised."""
        where = f"with {describe(theta)}"
        if pool.unexplained:
            row = self._data.name(pool.unexplained[0])
            fact = f"none of {_FILTERS * particles} particles can explain {row}, {where}"
            if particles >= _MOST_PARTICLES:
                raise ValueError(fact)
            return f"{fact}, so the estimate is only a guess"
        if pool.collapsed and (particles >= _AMPLE or pool.loss > _GRAVE):
            first, *others = pool.collapsed
            more = f" and at {len(others)} other rows" if others else ""
            return (
                f"the filters collapse at {self._data.name(first)}{more}, {where}: hardly one of "
                f"{particles} particles comes near that observation, so the estimate is too low. "
                "Check it, give the observations more noise, or write the model with a proposal"
            )
        if pool.sd > _LARGE_SD and particles >= _MOST_PARTICLES:
            return (
                f"filters of {particles} particles still differ by {pool.sd:.2g} nats, {where}: "
                "the state moves too slowly to follow the data, so the estimate is probably too low"
            )
        return None


def _sizes(first: int) -> Iterator[tuple[int, int]]:
    """The particles of a filter and the number of sweeps, for each item.

    A large filter is worth more than two of half its size, and takes less time.
    """
    total = 0
    while True:
        more = max(first, total // 2)
        particles = min(more, max(first, _MOST_PARTICLES))
        yield particles, more // particles
        total += more // particles * particles
