"""A log likelihood whose latent variables are integrated out by simulation, unit by unit."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from estimators._checks import Numbers
from estimators.effort import Charge
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate, Stream
from estimators.names import names_of
from estimators.simulated.simulator import Simulator, first_size, require_function
from estimators.weights import ScoreAverages, WeightAverages

# About this many log densities are asked for at once.
_CHUNK = 2**15
# The first estimate waits until the bias that remains is below this many nats, but for no more than
# this many times `first_draws`. A search drops a far point however rough its estimate is.
_SMALL_BIAS, _LONGEST_WAIT = 0.3, 4
# After this many times `first_draws`, a larger bias is warned of, and a unit without any weight
# is given up.
_PATIENCE = 32


class SimulatedLikelihood:
    """An objective for models with latent variables, such as a mixed logit.

    The log likelihood is Σ over units of log E[p(unit's data | its latent variables)], and each
    expectation is a mean over draws. The log of a mean is too low, so the value and the gradient
    are corrected for that. What remains is measured, and counted in the standard error.

    Calling it as `objective(x, seed)` gives an endless stream of estimates. Effort is the draws
    for each unit.

    Args:
        log_density: `log_density(x, n, generator)` gives `n x units` log densities, each given one
            independent draw of that unit's latent variables. Write it in torch or in NumPy, and
            take all random numbers from `generator`. In torch it gives gradients too, where
            autograd can follow it.
        first_draws: The least effort of the first estimate.

    Attributes:
        parameter_names: Those of `log_density`, if it has that attribute, and otherwise None.

    Warns:
        DoubtfulEstimateWarning: If a few draws still carry some unit after many.

    Example:
        >>> import torch
        >>> y = torch.tensor([0.5, -1.0, 2.0])
        >>> def log_density(x, n, generator):  # y = x[0] + two standard normals.
        ...     latent = x[0] + torch.randn(n, len(y), generator=generator)
        ...     return torch.distributions.Normal(latent, 1).log_prob(y)
        >>> stream = SimulatedLikelihood(log_density)([0.0], seed=0)
        >>> round(next(e for e in stream if e.stderr < 0.005).value, 1)
        -5.1
    """

    def __init__(self, log_density: Callable[..., Any], *, first_draws: int = 64) -> None:
        require_function("log_density", log_density)
        self.parameter_names = names_of(log_density)
        self._log_density, self._first = log_density, first_size(first_draws)

    def __call__(self, x: Numbers, seed: int) -> Stream:
        return Stream(lambda: self._stream(x, seed, False), lambda: self._stream(x, seed, True))

    def _stream(self, x: Numbers, seed: int, scored: bool) -> Iterator[Any]:
        simulator = Simulator(self._log_density, x, seed)
        with Charge(lambda: simulator.effort):
            like = simulator.draws(2, most_axes=2).reshape(2, -1)[0]
            scored = scored and simulator.is_differentiable(2)
            whole, *halves = (WeightAverages(like) for _ in range(3))
            scores, goal, warned = ScoreAverages(), self._first, False
            while True:
                while (n := min(max(2, _CHUNK // len(like)), goal - whole.draws) // 2 * 2) > 0:
                    if scored:
                        logs, slopes = simulator.scored(n)
                        scores.add(logs.reshape(n, -1), slopes.reshape(n, len(like), -1))
                    else:
                        logs = simulator.draws(n, most_axes=2)
                    logs = logs.reshape(n, len(like))
                    whole.add(logs)
                    for averages, part in zip(halves, logs.chunk(2), strict=True):
                        averages.add(part)
                patient, goal = goal < _PATIENCE * self._first, goal + goal // 2
                if empty := whole.empty():
                    if not patient:
                        raise ValueError(f"none of {whole.draws} draws can explain unit {empty[0]}")
                    continue
                (value, stderr), bias = whole.log_product(), whole.remaining_bias(*halves)
                if bias > _SMALL_BIAS and whole.draws < _LONGEST_WAIT * self._first:
                    continue
                if bias > _SMALL_BIAS and not (patient or warned):
                    warned = True
                    _warn(whole, bias)
                estimate = Estimate(value, math.hypot(stderr, bias), simulator.effort)
                yield GradientEstimate(*estimate, *scores.gradient()) if scored else estimate


def _warn(averages: WeightAverages, bias: float) -> None:
    warnings.warn(
        f"after {averages.draws:,} draws a few still carry unit {averages.noisiest()}, so the log "
        f"likelihood may be {bias:.2g} nats too low, or more. Draw the latent variables from "
        "nearer to their posterior, and add the log of the importance weight",
        DoubtfulEstimateWarning,
        stacklevel=3,
    )
