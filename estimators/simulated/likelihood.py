"""A log likelihood whose latent variables are integrated out by simulation, unit by unit."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from estimators.effort import Charge
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate, Stream
from estimators.names import names_of
from estimators.simulated.averages import Averages, GroupAverages
from estimators.simulated.normals import normals_shape
from estimators.simulated.randomness import Seeded
from estimators.simulated.simulator import Point, Simulator, first_size, require_function

# About this many log densities are asked for at once.
_CHUNK = 2**15
# A search by gradients averages many first estimates. So those wait until the bias that remains is
# below this many nats, but for no more than this many times `first_draws`. Values alone never wait,
# since their efforts must be the same at every x.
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
            independent draw of that unit's latent variables. Write it in torch or in NumPy. Take
            random numbers from `generator`, or from torch's global one, which is seeded too. In
            torch it gives gradients, where autograd can follow it.
        normals: The shape of the standard normals that one draw takes. The function is then
            `log_density(x, z)`, with z of shape `n x normals`. They are quasi-random, so the error
            falls much faster, as long as the function is smooth in them. Give each unit its own,
            as in `(units, 2)`.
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

    common_seeds = True

    def __init__(
        self,
        log_density: Callable[..., Any],
        *,
        normals: int | Sequence[int] | None = None,
        first_draws: int = 64,
    ) -> None:
        require_function("log_density", log_density)
        self.parameter_names = names_of(log_density)
        self._log_density, self._first = Seeded(log_density), first_size(first_draws)
        self._shape = normals_shape(normals)

    def __call__(self, x: Point, seed: int) -> Stream:
        return Stream(lambda: self._stream(x, seed, False), lambda: self._stream(x, seed, True))

    def why_no_gradients(self, x: Point) -> str | None:
        """Why the estimates at `x` have no gradient, in words; or None if they have one."""
        return Simulator(self._log_density, x, 0, self._shape).why_no_gradients(most_axes=2)

    def _stream(self, x: Point, seed: int, scored: bool) -> Iterator[Any]:
        simulator, warned = Simulator(self._log_density, x, seed, self._shape), False
        with Charge(lambda: simulator.effort):
            like, scored = simulator.probe(2, scored)
            units, normals, draws = len(like), simulator.normals, 0
            sums = Averages(like) if normals is None else GroupAverages(like, normals)
            # Each call's draws are cut in halves, to measure the bias.
            for sizes in simulator.batches(self._first // 2 * 2, max(1, _CHUNK // units // 2) * 2):
                for n in sizes:
                    if scored:
                        logs, slopes = simulator.scored(n)
                        sums.add(logs.reshape(n, units), slopes.reshape(n, units, -1))
                    else:
                        sums.add(simulator.draws(n, most_axes=2).reshape(n, units), None)
                draws += sum(sizes)
                averages, patient = sums.averages(), draws < _PATIENCE * self._first
                if empty := averages.whole.empty():
                    if not patient:
                        raise ValueError(f"none of {draws} draws can explain unit {empty[0]}")
                    continue
                value, stderr, bias = averages.value()
                if scored and bias > _SMALL_BIAS and draws < _LONGEST_WAIT * self._first:
                    continue
                if bias > _SMALL_BIAS and not (patient or warned):
                    warned = True
                    _warn(draws, averages.whole.noisiest(), bias)
                estimate = Estimate(value, stderr, simulator.effort)
                yield GradientEstimate(*estimate, *averages.gradient()) if scored else estimate


def _warn(draws: int, unit: int, bias: float) -> None:
    warnings.warn(
        f"after {draws:,} draws a few still carry unit {unit}, so the log "
        f"likelihood may be {bias:.2g} nats too low, or more. Draw the latent variables from "
        "nearer to their posterior, and add the log of the importance weight",
        DoubtfulEstimateWarning,
        stacklevel=3,
    )
