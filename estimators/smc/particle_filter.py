"""The bootstrap particle filter, as a stream of independent filters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import (
    Numbers,
    as_tensor,
    row_name,
    seeded_generator,
    seeded_starts,
    whole_number,
)
from estimators.effort import Charge
from estimators.estimate import (
    DoubtfulEstimateWarning,
    Estimate,
    GradientEstimate,
    Stream,
)
from estimators.gradient import weighted_mean
from estimators.smc.parameters import Theta, Values, describe, nudged, read_theta
from estimators.smc.state_space import StateSpaceModel
from estimators.smc.states import state_table, summarise
from estimators.weights import lognormal_mean

_FIRST_FILTERS, _KEPT = 16, 64
# At most this many particles are held at once, over all the filters that run side by side.
_CHUNK = 2**15
# A filter gets more particles, up to this many, while the sd of its log likelihood is too large.
_MOST_PARTICLES, _LARGE_SD = 2**14, 1.25
# The filters have collapsed at an observation whose own term has so large an sd among them.
_COLLAPSED_SD = 1.25


class _Filters(NamedTuple):
    """Each filter's log p(y_t | the past), `filters x T`, and its rises, `filters x d`."""

    steps: Tensor
    rises: Tensor


Watcher = Callable[[Tensor, Tensor], None]
"""It sees the states of all n particles after each observation, and each filter's weights."""


class ParticleFilter:
    """An objective for `botorch_boop.maximize`: the log likelihood of a state-space model.

    Calling it as `likelihood(theta, seed)` gives an endless stream of `Estimate`s. Each filter is
    unbiased for the likelihood, so they are averaged on that scale. Such an average converges
    slowly if single filters are noisy; then the stream starts again with more particles. Effort
    is the particles of all filters. If the model is `smooth`, the stream's `with_gradients()` has
    gradients.

    Args:
        model: A `StateSpaceModel`.
        data: `T x ...` observations. One that is all NaN is missing, and is skipped. One that is
            partly NaN goes to `log_observation`, which must leave those entries out.
        particles: How many particles each filter has at first. The default is T / 2, from 128
            to 2,048.

    Warns:
        DoubtfulEstimateWarning: If the filters collapse, with the observation at which they do; or
            if more particles do not calm them.

    Example:
        >>> from estimators.smc import stochastic_volatility
        >>> likelihood = ParticleFilter(stochastic_volatility, [0.5, -1.0, 0.2, 2.0])
        >>> round(next(likelihood({"mu": 0.0, "rho": 0.9, "sigma": 0.2}, seed=0)).value, 1)
        -6.5
    """

    def __init__(
        self, model: StateSpaceModel, data: Numbers, *, particles: int | None = None
    ) -> None:
        self.model = model
        self._y = as_tensor("the data", data)
        if self._y.ndim == 0 or self._y.numel() == 0:
            raise ValueError("the data must be a sequence of observations")
        self._labels = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
        rows = self._y.reshape(len(self._y), -1)
        if rows.isinf().any():
            row = int(rows.isinf().any(1).nonzero()[0])
            raise ValueError(f"{row_name(row, self._labels)} is infinite")
        self._missing = rows.isnan().all(1).tolist()
        self._partial = set((rows.isnan().any(1) > rows.isnan().all(1)).nonzero()[:, 0].tolist())
        default = min(max(128, len(self._y) // 2), 2048)  # A filter's variance grows with T.
        self._particles = whole_number("particles", default if particles is None else particles, 2)

    def __call__(self, theta: Values, seed: int) -> Stream:
        values = read_theta(theta, self.model.parameters, self._y.device)
        start = seeded_starts(seed, self._y.device)
        return Stream(
            lambda: self._stream(values, start(), False, 0),
            # This is the search's, which drops far points long before they get so many particles.
            lambda: self._stream(values, start(), self.model.smooth, _MOST_PARTICLES // 4),
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The model's parameters in order. A search matches its bounds to them by name."""
        return tuple(self.model.parameters)

    def states(self, theta: Values, seed: int = 0, *, particles: int = 2**14) -> pd.DataFrame:
        """The filtered states: for each observation, the law of x_t given the data up to it.

        Returns:
            The columns `mean`, `sd`, `2.5%` and `97.5%`, and the Monte Carlo `stderr` of the mean.
            A state with several entries has a row for each observation and entry.

        Warns:
            DoubtfulEstimateWarning: If independent filters disagree on a mean.
        """
        values = read_theta(theta, self.model.parameters, self._y.device)
        generator, tables = seeded_generator(seed, self._y.device), []
        each = whole_number("particles", particles, 2 * _FIRST_FILTERS) // _FIRST_FILTERS
        found = self._filter(
            [values], _FIRST_FILTERS, each, generator, lambda x, w: tables.append(summarise(x, w))
        )
        if (died := found.steps.isinf().any(0)).any():
            row = row_name(int(died.nonzero()[0]), self._labels)
            raise ValueError(f"a filter of {each} particles cannot explain {row}; use more")
        return state_table(tables, self._labels)

    def _stream(
        self, theta: Theta, generator: torch.Generator, scored: bool, warn_from: float
    ) -> Iterator[Any]:
        nearby, nudges = nudged(theta, self.model.parameters, {}) if scored else ([], None)
        particles, effort = self._particles, 0
        logs, rises = self._y.new_empty(0), self._y.new_empty(0, len(nearby))
        steps = logs
        with Charge(lambda: effort):
            while True:
                goal = max(_FIRST_FILTERS, len(logs) * 3 // 2)
                while (missing := goal - len(logs)) > 0:
                    filters = min(missing, max(1, _CHUNK // particles))
                    effort += filters * particles
                    new = self._filter([theta, *nearby], filters, particles, generator)
                    steps = torch.cat([steps, new.steps])[-_KEPT:] if len(logs) else new.steps
                    logs, rises = torch.cat([logs, new.steps.sum(1)]), torch.cat([rises, new.rises])
                alive = logs[logs.isfinite()]
                sd = float(alive.std()) if len(alive) > 1 else math.inf
                if sd < math.inf:
                    value, stderr = lognormal_mean(logs, sd, generator)
                    collapsed, loss = _collapse(steps) if sd > _LARGE_SD else ([], 0.0)
                    if collapsed and particles >= warn_from:
                        warn_from = math.inf
                        self._warn(collapsed, theta)
                    if sd > _LARGE_SD and particles > self._particles:
                        # More particles have not calmed the filters, so the likelihood rests on
                        # rare paths. Filters that have them may lie a whole sd above those seen.
                        loss = max(loss, sd * math.sqrt(_FIRST_FILTERS / len(logs)))
                        if particles >= max(warn_from, _MOST_PARTICLES):
                            warn_from = math.inf
                            _warn_of_rare_paths(sd, particles, theta)
                    estimate = Estimate(value, math.hypot(stderr, loss), effort)
                    if nudges is None:
                        yield estimate
                    else:
                        yield GradientEstimate(*estimate, *weighted_mean(rises / nudges, logs))
                elif particles >= _MOST_PARTICLES:
                    row = row_name(int(steps.isinf().int().argmax(1).max()), self._labels)
                    raise ValueError(
                        f"none of {particles} particles can explain {row}, with {describe(theta)}"
                    )
                if sd > _LARGE_SD and particles < _MOST_PARTICLES:
                    particles, logs, rises = particles * (2 if sd < 2 else 4), logs[:0], rises[:0]

    def _warn(self, collapsed: list[int], theta: Theta) -> None:
        others = f" and at {len(collapsed) - 1} other rows" if len(collapsed) > 1 else ""
        warnings.warn(
            f"the filters collapse at {row_name(collapsed[0], self._labels)}{others}, with "
            f"{describe(theta)}: hardly a particle comes near that observation, so the estimate is "
            "too low. Check it, or give the observations more noise or heavier tails",
            DoubtfulEstimateWarning,
            stacklevel=4,
        )

    @torch.inference_mode()
    def _filter(
        self,
        thetas: list[Theta],
        filters: int,
        particles: int,
        generator: torch.Generator,
        watch: Watcher | None = None,
    ) -> _Filters:
        """Run independent filters side by side, at the first of `thetas`.

        At each of the d others a shadow of every particle has the same random numbers and
        ancestors. How much better the shadows' paths fit the data is Fisher's identity.
        """
        n, model, (theta, *nearby) = filters * particles, self.model, thetas
        rises = self._y.new_zeros(n, len(nearby))
        shadows = [model.initial(n, each, generator.clone_state()) for each in nearby]
        # `weights` are kept with mean 1, so their mean after an update is p(y_t | the past).
        weights = self._y.new_ones(filters, particles)
        steps = self._y.new_zeros(len(self._y), filters)
        x = self.model.initial(n, theta, generator)
        for t, y in enumerate(self._y):
            if t > 0:
                shadows = [
                    model.transition(shadow, each, t, generator.clone_state())
                    for shadow, each in zip(shadows, nearby, strict=True)
                ]
                x = self.model.transition(x, theta, t, generator)
            if self._missing[t]:
                if watch is not None:
                    watch(x, weights)
                continue
            log_density = self._log_observation(y, x, theta, t)
            if log_density.shape != (n,) or len(x) != n:
                raise ValueError(
                    f"for {n} particles the states must be {n} x ... and log_observation of shape "
                    f"({n},), not {tuple(x.shape)} and {tuple(log_density.shape)}"
                )
            for j, (shadow, each) in enumerate(zip(shadows, nearby, strict=True)):
                rises[:, j] += model.log_observation(y, shadow, each, t) - log_density
            log_density = log_density.reshape(filters, particles)
            top = log_density.amax(1, keepdim=True).clamp_min_(-1e300)
            weights *= (log_density - top).exp_()
            mean = weights.mean(1, keepdim=True)
            steps[t] = (top + mean.log())[:, 0]
            weights /= mean.clamp_min_(1e-300)
            if watch is not None:
                watch(x, weights)
            # Resample where the effective sample size is under half the particles.
            uneven = (torch.linalg.vector_norm(weights, dim=1) > math.sqrt(2 * particles)).nonzero()
            if len(uneven):
                parents = _resample(weights, uneven[:, 0], generator)
                x, rises, *shadows = (each[parents] for each in (x, rises, *shadows))
        if (broken := steps.isnan().any(1)).any():
            raise ValueError(
                f"log_observation is NaN or +inf at "
                f"{row_name(int(broken.nonzero()[0]), self._labels)}, with {describe(theta)}"
            )
        rises = rises.view(filters, particles, -1 if nearby else 0).where(
            weights[..., None] > 0, 0.0
        )
        return _Filters(steps.T, (rises * weights[..., None]).mean(1))

    def _log_observation(self, y: Tensor, x: Tensor, theta: Theta, t: int) -> Tensor:
        if t not in self._partial:
            return self.model.log_observation(y, x, theta, t)
        advice = (
            f"{row_name(t, self._labels)} is partly missing, and log_observation does not allow "
            "for that. Let it use only the entries where `~y.isnan()`; or make the whole row NaN, "
            "and it is skipped"
        )
        try:
            log_density = self.model.log_observation(y, x, theta, t)
        except ValueError as error:  # torch.distributions refuse a NaN.
            raise ValueError(advice) from error
        if log_density.isnan().all():
            raise ValueError(advice)
        return log_density


def _warn_of_rare_paths(sd: float, particles: int, theta: Theta) -> None:
    warnings.warn(
        f"filters of {particles} particles still differ by {sd:.2g} nats, with {describe(theta)}: "
        "the state moves too slowly to follow the data, so the estimate is probably too low",
        DoubtfulEstimateWarning,
        stacklevel=4,
    )


def _resample(weights: Tensor, rows: Tensor, generator: torch.Generator) -> Tensor:
    """Every particle's parent, when the filters `rows` are resampled. Their `weights` are reset."""
    filters, particles = weights.shape
    shift = torch.rand(len(rows), 1, generator=generator, dtype=weights.dtype, device=rows.device)
    # Particles up to j have this many children, so child k's parent is how many have at most k.
    children = weights[rows].cumsum(1).add_(shift).long().clamp_max_(particles)
    parents = children.new_zeros(len(rows), particles + 1)
    parents = parents.scatter_add_(1, children, torch.ones_like(children))[:, :-1].cumsum(1)
    parents = parents.clamp_max_(particles - 1).add_(rows[:, None] * particles)
    weights[rows] = 1.0
    own = torch.arange(filters * particles, device=rows.device).view(filters, particles)
    return own.index_copy_(0, rows, parents).flatten()


def _collapse(steps: Tensor) -> tuple[list[int], float]:
    """The rows at which the filters collapse, the worst first, and how much that may cost them.

    Where one stray particle decides, the truth lies beyond even the luckiest filter's term.
    """
    steps = steps[steps.sum(1).isfinite()]
    if len(steps) < 2:
        return [], 0.0
    sds = steps.std(0)
    rows = sds.argsort(descending=True)[: int((sds > _COLLAPSED_SD).sum())]
    return rows.tolist(), float((steps.amax(0) - steps.mean(0))[rows].sum())
