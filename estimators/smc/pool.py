"""One estimate from the filters of many sweeps, which may differ in size.

A few filters would measure their own variance poorly. But their errors in different blocks of time
are nearly independent, so each block measures a part of it. Where the state moves slowly that is
not so, and the filters' totals then scatter by more than their blocks do. The larger figure counts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.distributions import standard_normal
from estimators.smc.score import MEMORIES, blended, extrapolated, inverse
from estimators.smc.sweep import BLOCKS, Sweep, block_of

# The blocks are taken singly, and in runs of so many.
_RUN = 4
# The standard error is multiplied by this power of a batch's `persistence`. Without it, one first
# estimate in eight of the Nile's slow level was over two errors out.
_PERSISTENCE = 0.25
# The filters have collapsed at an observation whose own term has so large an sd among them.
_COLLAPSED_SD = 1.25
# An observation that no particle explains is put this many nats below what one would have given it.
# That is also its sd.
_UNEXPLAINED = 3.0
# The log of a mean of filters is simulated this often, unless it is simply normal: with an sd below
# `_CALM` for each filter, or with more than `_MANY` of them.
_SIMULATIONS, _CALM, _MANY = 1024, 0.3, 256


class Scatter(NamedTuple):
    """One filter's covariance of k sums over time, from their `blocks` and from their `totals`."""

    blocks: Tensor
    totals: Tensor

    @classmethod
    def of(cls, parts: Tensor) -> Scatter:
        """From `filters x BLOCKS x k` parts."""
        single = (parts - parts.mean(0)) / math.sqrt(len(parts) - 1)
        runs = single.unflatten(1, (-1, _RUN)).sum(2)
        single, runs, totals = single.flatten(0, 1), runs.flatten(0, 1), runs.sum(1)
        return cls((single.T @ single + runs.T @ runs) / 2, totals.T @ totals)

    @property
    def covariance(self) -> Tensor:
        inverted = inverse(self.blocks)
        rank = (inverted * self.blocks).sum().clamp_min(1)
        return self.blocks * ((inverted * self.totals).sum() / rank).clamp_min(1)


class Batch(NamedTuple):
    """What is kept of one sweep.

    Attributes:
        logs: Each filter's log likelihood; −inf if it died.
        persistence: The variance from the blocks, over that from the single observations.
        gradients: Each one's, for all memories in a row; or None.
    """

    particles: int
    logs: Tensor
    scatter: Scatter
    persistence: float
    gradients: Tensor | None
    gradient_scatter: Scatter | None


class Pool:
    """The sweeps so far.

    Attributes:
        collapsed: The rows at which the latest filters collapse, the worst first.
        loss: How many nats that may cost them.
        unexplained: The rows at which the best of them died, if no filter has yet come through.
        sd: That of one of the latest filters.
    """

    def __init__(self, nudges: Tensor | None = None) -> None:
        self._nudges = nudges
        self._batches: list[Batch] = []
        self.collapsed: list[int] = []
        self.unexplained: list[int] = []
        self.sd = self._guess = self.loss = 0.0

    def add(self, sweep: Sweep, particles: int) -> None:
        logs, died = sweep.steps.sum(1), sweep.steps.isinf()
        stand_in = sweep.ceiling - math.log(len(logs) * particles) - _UNEXPLAINED
        steps = sweep.steps.masked_fill(died, stand_in)
        best = int(steps.sum(1).argmax())
        is_first_alive = not any(each.logs.isfinite().any() for each in self._batches)
        is_hopeless = is_first_alive and bool(logs.isinf().all())
        self.unexplained = died[best].nonzero()[:, 0].tolist() if is_hopeless else []
        self._guess = float(steps[best].sum())

        counted = logs.isfinite() if logs.isfinite().sum() > 1 else torch.ones_like(died[:, 0])
        steps = steps[counted]
        self.collapsed, self.loss = _collapse(steps)
        # If a share p comes through, the variance of the likelihood itself is 1 / p times larger.
        lost = -math.log(len(steps) / len(logs))
        scatter = Scatter.of(_by_block(steps)[..., None])
        singly = float(steps.var(0).sum())  # Without noise, both variances are only rounding.
        persistence = min(float(scatter.blocks) / singly, steps.shape[1]) if singly else 1.0
        scatter = Scatter(scatter.blocks + lost, scatter.totals + lost)
        gradients = gradient_scatter = None
        if sweep.rises is not None and self._nudges is not None:
            slopes = (extrapolated(sweep.rises) / self._nudges).flatten(2)
            gradients, gradient_scatter = slopes.sum(1), Scatter.of(slopes[counted])
        self._batches.append(
            Batch(particles, logs, scatter, persistence, gradients, gradient_scatter)
        )
        self.sd = math.sqrt(
            self._per_particle([each.scatter for each in self._batches]) / particles
        )

    def value(self, generator: torch.Generator) -> tuple[float, float]:
        """The log of the filters' weighted mean, and its standard error."""
        if self.unexplained:
            doubt = _UNEXPLAINED * math.sqrt(len(self.unexplained))
            return self._guess, math.hypot(doubt, self.sd, self.loss)
        logs = torch.cat([each.logs for each in self._batches])
        value, stderr = _lognormal_mean(logs, *self._sds_and_log_weights(), generator)
        # The longer errors persist, the fewer independent ones have measured the variance.
        widening = max(1.0, self._batches[-1].persistence) ** _PERSISTENCE
        return value, math.hypot(widening * stderr, self.loss)

    def gradient(self) -> tuple[Tensor, Tensor]:
        """That of the value, and its covariance."""
        logs = torch.cat([each.logs for each in self._batches])
        shares = (logs + self._sds_and_log_weights()[1]).softmax(0)
        gradients = torch.cat([each.gradients for each in self._batches])  # type: ignore[misc]
        one = self._per_particle([each.gradient_scatter for each in self._batches])  # type: ignore[misc]
        covariance = one * (shares.square() / self._sizes()).sum()
        return blended((shares @ gradients).view(MEMORIES, -1), covariance)

    def _sizes(self) -> Tensor:
        return torch.cat([torch.full_like(each.logs, each.particles) for each in self._batches])

    def _per_particle(self, scatters: list[Scatter]) -> Tensor:
        """The covariance times the particles. Larger filters have more say, as they matter more."""
        sizes = [each.particles for each in self._batches]
        factors = scatters[0].blocks.new_tensor(sizes).square()[:, None, None] / sum(sizes)
        pooled = ((factors * torch.stack(parts)).sum(0) for parts in zip(*scatters, strict=True))
        return Scatter(*pooled).covariance

    def _sds_and_log_weights(self) -> tuple[Tensor, Tensor]:
        """Each filter is weighted by its precision, on the scale of the likelihood."""
        variances = max(self.sd, 1e-100) ** 2 * self._batches[-1].particles / self._sizes()
        precisions = -variances - (-(-variances).expm1()).log()
        return variances.sqrt() * (self.sd > 0), precisions.log_softmax(0)


def _by_block(steps: Tensor) -> Tensor:
    length = steps.shape[1]
    blocks = torch.tensor([block_of(t, length) for t in range(length)], device=steps.device)
    return steps.new_zeros(len(steps), BLOCKS).index_add_(1, blocks, steps)


def _collapse(steps: Tensor) -> tuple[list[int], float]:
    """The rows at which the filters collapse, the worst first, and how much that may cost them.

    Where one stray particle decides, the truth lies beyond even the luckiest filter's term.
    """
    sds = steps.std(0)
    rows = sds.argsort(descending=True)[: int((sds > _COLLAPSED_SD).sum())]
    return rows.tolist(), float((steps.amax(0) - steps.mean(0))[rows].sum())


def _lognormal_mean(
    logs: Tensor, sds: Tensor, log_weights: Tensor, generator: torch.Generator
) -> tuple[float, float]:
    """The log of a weighted mean of filters, corrected for its bias; and its standard error.

    The delta method understates both while a few filters carry the mean. A filter's log is close
    to normal, though, so both can be simulated.
    """
    mean = float((logs + log_weights).logsumexp(0))
    if sds[-1] < _CALM or (len(logs) > _MANY and sds[-1] < 1):
        variance = float((2 * log_weights + sds**2 + (-(-(sds**2)).expm1()).log()).exp().sum())
        return mean + variance / 2, math.sqrt(variance)
    normals = standard_normal((_SIMULATIONS, len(logs)), generator)
    errors = (sds * normals - sds**2 / 2 + log_weights).logsumexp(1)
    # Far from the optimum the logs are not normal, and a correction of sd² / 2 would be fiction.
    # So the value never exceeds the best filter's.
    shortfall = -float(errors.mean())
    shift = min(shortfall, float(logs.max()) - mean)
    return mean + shift, math.hypot(float(errors.std()), min(shortfall - shift, float(sds[-1])))
