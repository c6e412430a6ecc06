"""One pass of independent particle filters through the data, side by side."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.smc.calls import Calls
from estimators.smc.observations import Observations
from estimators.smc.parameters import Theta, describe
from estimators.smc.score import Shadows

# The series is cut into so many blocks of time, whose errors are nearly independent.
BLOCKS = 16
# A sorted state is resampled at least once in so many observations, at the same ones everywhere.
_IN_STEP = 4

Watcher = Callable[[Tensor, Tensor, Tensor | None], None]
"""After each observation it sees all n states; their weights, `filters x particles` with mean 1;
and each one's parent, if they have been resampled since it last looked."""


class Sweep(NamedTuple):
    """What the filters found.

    Attributes:
        steps: `filters x T`, each one's log p(y_t | the past). It is −inf where no particle could
            explain y_t. The filter then goes on as if that were missing.
        ceiling: The highest log density that any particle gave to any observation, or 0.
        rises: `filters x BLOCKS x memories x d`; see `Shadows`.
    """

    steps: Tensor
    ceiling: float
    rises: Tensor | None


@torch.inference_mode()
def sweep(
    calls: Calls,
    data: Observations,
    theta: Theta,
    shape: tuple[int, int],
    generator: torch.Generator,
    shadows: Shadows | None = None,
    in_order: bool = False,
    watch: Watcher | None = None,
) -> Sweep:
    """Run `filters x particles`. They are resampled when one's effective size falls under half.

    With `in_order`, a scalar state is sorted first. A small change in the weights then only moves a
    child to a neighbouring parent, so a seed's error is much the same at nearby parameters.
    """
    (filters, particles), length = shape, len(data)
    seeds = seeds_from(generator, length)
    shifts = data.values.new_empty(length, filters, 1).uniform_(generator=generator)
    x: Tensor | int = filters * particles
    weights, parents, tops, means = data.values.new_ones(shape), None, [], []
    for t, seed in enumerate(seeds):
        x, logs = data.weighed(calls, x, theta, t, seed)
        if shadows is not None:
            shadows.follow(calls, data, logs, t, seed)
        logs = logs.reshape(shape)
        tops.append(top := logs.amax(1, keepdim=True))
        weights = (logs - top).exp_().to(weights).mul_(weights)
        means.append(mean := weights.mean(1, keepdim=True))
        unevenness = float(torch.linalg.vector_norm(weights.div_(mean), dim=1).max())
        if math.isnan(unevenness):
            if not (top < math.inf).all():
                raise ValueError(
                    f"log_observation is NaN or +inf at {data.name(t)}, with {describe(theta)}"
                )
            weights.nan_to_num_(1.0)
        if watch is not None:
            watch(x, weights, parents)
        parents, ordered = None, in_order and x.numel() == weights.numel()
        if (ordered and t % _IN_STEP == 0) or not unevenness <= math.sqrt(2 * particles):
            parents = resample(weights, shifts[t], x.reshape(shape) if ordered else None)
        if shadows is not None and (parents is not None or _ends_a_block(t, length)):
            shadows.settle(weights, parents, t, block_of(t, length))
        if parents is not None:
            x, weights = x.index_select(0, parents), torch.ones_like(weights)
    top = torch.cat(tops, 1).to(weights)
    steps = (top + torch.cat(means, 1).log()).nan_to_num(-math.inf, neginf=-math.inf)
    ceiling = float(top.max())
    rises = shadows.rises if shadows is not None and shadows.is_precise else None
    return Sweep(steps, ceiling if ceiling > -math.inf else 0.0, rises)


def resample(weights: Tensor, shifts: Tensor, keys: Tensor | None = None) -> Tensor:
    """Every particle's parent within its own filter, by systematic resampling in order of `keys`.

    Each row of `weights` has mean 1, and each of `shifts` is one uniform number.
    """
    filters, particles = weights.shape
    order = None if keys is None else keys.argsort(1)
    weights = weights if order is None else weights.gather(1, order)
    # Particles up to j have this many children, so child k's parent is how many have at most k.
    children = weights.cumsum(1).add_(shifts).long().clamp_max_(particles)
    parents = children.new_zeros(filters, particles + 1)
    parents = parents.scatter_add_(1, children, torch.ones_like(children))[:, :-1].cumsum(1)
    parents = parents.clamp_max_(particles - 1)
    parents = parents if order is None else order.gather(1, parents)
    starts = torch.arange(0, filters * particles, particles, device=weights.device)
    return parents.add_(starts[:, None]).flatten()


def seeds_from(generator: torch.Generator, count: int) -> list[int]:
    return torch.randint(2**62, (count,), generator=generator, device=generator.device).tolist()


def block_of(t: int, length: int) -> int:
    return t * BLOCKS // length


def _ends_a_block(t: int, length: int) -> bool:
    return block_of(t + 1, length) > block_of(t, length)
