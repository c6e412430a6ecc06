"""Simulating the future, freely or through conditions.

For one draw the future is linear in standard normal shocks. They are drawn, and then moved by the
least amount that meets the conditions, which by Matheron's rule is a draw given the conditions.
With only some shocks allowed to move, this is the structural scenario of Antolín-Díaz, Petrella
and Rubio-Ramírez (2021). A ragged row is a future row whose shocks keep to its released cells.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from estimators.advice import advise
from estimators.bvar.conditions import Target
from estimators.bvar.edge import Edge
from estimators.bvar.paths import Future
from estimators.bvar.units import TOTAL, Timeline

# Numerical settings: corrections at most, the miss in sds at which they end and that which is an
# error, and the eigenvalue of the conditions' correlations below which they repeat each other.
_CORRECTIONS, _EXACT, _MISSED, _REPEATED = 30, 1e-9, 1e-5, 1e-13
# For targets that are not linear: steps at most, the longest in sds, and the miss that ends them.
_STEPS, _STRIDE, _NEAR = 12, 5.0, 0.01


def meet(
    future: Future,
    edge: Edge,
    timeline: Timeline,
    noise: Tensor,
    targets: Sequence[Target],
    allowed: Tensor,
) -> tuple[Tensor, Tensor]:
    """The noise with the least change, in the `allowed` shocks, at which all targets are met.

    The second tensor says which draws miss them all the same.
    """
    if not targets:
        return noise, noise.new_zeros(noise.shape[1], dtype=torch.bool)

    def misses(noise: Tensor) -> Tensor:
        """`draws x k x m`."""
        paths = future.paths(noise)
        each = [
            t.values - timeline.state(paths[:, t.series], t.series, t.units)[..., t.places]
            for t in targets
        ]
        return torch.cat(each, -1).mT

    def linear_at(centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each target's sd; the effects on it, in sds; and the least move for each miss."""
        path = future.paths(centre)
        effects = future.effects(torch.cat([_weights(path, timeline, t) for t in targets], 2))
        sd = effects.square().sum((0, 2)).sqrt().clamp_min(1e-300)[..., None]
        effects = edge.possible(effects, allowed).permute(1, 3, 0, 2).flatten(2) / sd
        inverse = torch.linalg.pinv(effects @ effects.mT, atol=_REPEATED, hermitian=True)
        return sd, effects, effects.mT @ inverse

    def moved(noise: Tensor, move: Tensor) -> Tensor:
        return noise + move.unflatten(1, (len(noise), -1)).transpose(0, 1)

    centre = noise.mean(-1, keepdim=True)
    sd, effects, inverse = linear_at(centre)
    if any(timeline.is_curved(t.series, t.units) for t in targets):
        # Gauss and Newton's steps find the slopes where the targets are met, which may be far off.
        move = torch.zeros_like(inverse[..., :1])
        for _ in range(_STEPS):
            if not ((miss := misses(moved(centre, move)) / sd).abs() > _NEAR).any():
                break
            move = inverse @ (miss.clamp(-_STRIDE, _STRIDE) + effects @ move)
            sd, effects, inverse = linear_at(moved(centre, move))
        noise = moved(noise, move)
    worst = torch.full_like(sd[:, 0, 0], torch.inf)
    for _ in range(_CORRECTIONS):  # One suffices, but for yearly averages of levels.
        miss, before = misses(noise) / sd, worst
        worst = miss.abs().amax((1, 2))
        if not ((worst > _EXACT) & (worst < before / 2)).any():
            break
        noise = moved(noise, inverse @ miss)
    # Some draws would need shocks that explode.
    if (missed := ~(worst < _MISSED)).double().mean() > 0.5:
        raise ValueError(
            _out_of_reach(timeline, targets, int(miss.abs().amax(2).median(0).values.argmax()))
        )
    return noise, missed


def _weights(path: Tensor, timeline: Timeline, target: Target) -> Tensor:
    """The gradient of each of a target's k values by one `path` a draw, `draws x n x k x steps`."""
    with torch.inference_mode(False), torch.enable_grad():
        copies = path[:, target.series].repeat(1, len(target.places), 1).requires_grad_()
        states = timeline.state(copies, target.series, target.units)[..., target.places.tolist()]
        (gradient,) = torch.autograd.grad(states.diagonal(dim1=1, dim2=2).sum(), copies)
    weights = path.new_zeros(*path.shape[:2], *gradient.shape[1:])
    weights[:, target.series] = gradient
    return weights


def _out_of_reach(timeline: Timeline, targets: Sequence[Target], row: int) -> str:
    target, place = [(each, place) for each in targets for place in each.places.tolist()][row]
    labels = timeline.index if target.units == TOTAL else timeline.labels(target.units)
    name, date = list(timeline.transforms)[target.series], labels[place]
    return advise(
        f"the conditions cannot all be met, as for {name} in {date}: they contradict each other, "
        "or the shocks that may move do not reach it by then",
        shocks="allow more shocks",
        free="leave it free",
    )
