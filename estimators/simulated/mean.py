"""An objective that is the mean of what a simulator draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from estimators.effort import Charge
from estimators.estimate import Estimate, GradientEstimate, Stream
from estimators.names import names_of
from estimators.simulated.normals import inflation, normals_shape
from estimators.simulated.randomness import Seeded
from estimators.simulated.simulator import Point, Simulator, first_size, require_function

# The most draws that are asked for at once.
_CHUNK = 2**14
# Draws that are all equal may be waiting for a rare event. Only so many show that they are exact.
_PATIENCE = 2**12


class SimulatedMean:
    """An objective that is an expectation, such as a simulated profit or loss.

    Calling it as `objective(x, seed)` gives an endless stream of estimates. Effort is the draws.

    Args:
        simulate: `simulate(x, n, generator)` gives `n` independent draws whose mean is the
            objective. Write it in torch or in NumPy. Take random numbers from `generator`,
            or from torch's global one, which is seeded too.
            In torch it gives gradients too, where autograd can follow it.
        normals: The shape of the standard normals that one draw takes. The function is then
            `simulate(x, z)`, with z of shape `n x normals`. They are quasi-random, so the error
            falls much faster, as long as the function is smooth in them.
        first_draws: The effort of the first estimate. Raise it if the draws have heavy tails.

    Attributes:
        parameter_names: Those of `simulate`, if it has that attribute, and otherwise None.

    Example:
        >>> def profit(x, n, generator):  # From ordering x[0] units, for a random demand.
        ...     return 5 * generator.exponential(10, n).clip(max=x[0]) - 2 * x[0]
        >>> estimate = next(e for e in SimulatedMean(profit)([9.0], seed=0) if e.stderr < 0.05)
        >>> round(estimate.value)
        12
    """

    common_seeds = own_scale = True

    def __init__(
        self,
        simulate: Callable[..., Any],
        *,
        normals: int | Sequence[int] | None = None,
        first_draws: int = 100,
    ) -> None:
        require_function("simulate", simulate)
        self.parameter_names = names_of(simulate)
        self._simulate, self._first = Seeded(simulate), first_size(first_draws)
        self._shape = normals_shape(normals)

    def __call__(self, x: Point, seed: int) -> Stream:
        return Stream(lambda: self._stream(x, seed, False), lambda: self._stream(x, seed, True))

    def why_no_gradients(self, x: Point) -> str | None:
        """Why the estimates at `x` have no gradient, in words; or None if they have one."""
        return Simulator(self._simulate, x, 0, self._shape).why_no_gradients(most_axes=1)

    def _stream(self, x: Point, seed: int, scored: bool) -> Iterator[Any]:
        simulator = Simulator(self._simulate, x, seed, self._shape)
        with Charge(lambda: simulator.effort):
            scored = simulator.probe(1, scored)[1]
            moments = _Moments() if simulator.normals is None else _Groups(simulator.normals.groups)
            for sizes in simulator.batches(self._first, _CHUNK):
                for n in sizes:
                    rows = simulator.scored(n) if scored else [simulator.draws(n, most_axes=1)]
                    moments.add(torch.column_stack(tuple(rows)))
                mean, covariance = moments.mean, moments.covariance_of_mean
                if covariance[0, 0] != 0 or moments.count >= _PATIENCE:
                    stderr = math.sqrt(covariance[0, 0])
                    estimate = Estimate(float(mean[0]), stderr, simulator.effort)
                    yield (
                        GradientEstimate(*estimate, mean[1:], covariance[1:, 1:])
                        if scored
                        else estimate
                    )


class _Moments:
    """The running mean and scatter of rows, by the updates of Chan, Golub and LeVeque (1983)."""

    def __init__(self) -> None:
        self.count, self.mean, self._scatter = 0, *torch.zeros(2, device="cpu")

    def add(self, rows: Tensor) -> None:
        # Taken about a row, the mean of equal rows is exact, and so their scatter is 0.
        origin = rows[0].nan_to_num(posinf=0, neginf=0)
        mean, total = origin + (rows - origin).mean(0), self.count + len(rows)
        centred, shift = rows - mean, mean - self.mean
        between = shift.outer(shift) * self.count * len(rows) / total
        self._scatter = self._scatter + centred.T @ centred + between
        self.mean, self.count = self.mean + shift * (len(rows) / total), total

    @property
    def covariance_of_mean(self) -> Tensor:
        return self._scatter / (self.count - 1) / self.count


class _Groups:
    """The same for rows that are independent only between groups; see `normals.py`."""

    def __init__(self, groups: int) -> None:
        self.count, self._groups, self._sums = 0, groups, torch.zeros((), device="cpu")
        self._low, self._high = math.inf, -math.inf

    def add(self, rows: Tensor) -> None:
        self._sums = self._sums + rows.view(-1, self._groups, rows.shape[1]).sum(0)
        self._low = min(self._low, float(rows[:, 0].min()))
        self._high = max(self._high, float(rows[:, 0].max()))
        self.count, self._means = self.count + len(rows), _Moments()
        self._means.add(self._sums * self._groups / self.count)

    @property
    def mean(self) -> Tensor:
        return self._means.mean

    @property
    def covariance_of_mean(self) -> Tensor:
        covariance = inflation(self._groups - 1) * self._means.covariance_of_mean
        if covariance[0, 0] == 0:  # Each group may have just as many draws beyond a step.
            covariance[0, 0] = (self._high - self._low) ** 2 * self._groups / self.count**2
        return covariance
