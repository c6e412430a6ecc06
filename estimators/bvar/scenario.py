"""Simulating the future, freely or through conditions.

For one draw the future is linear in standard normal shocks. They are drawn, and then moved by the
least amount that meets the conditions, which by Matheron's rule is a draw given the conditions.
With only some shocks allowed to move, this is the structural scenario of Antolín-Díaz, Petrella
and Rubio-Ramírez (2021). A ragged row is a future row whose released cells are conditions that
every shock may meet.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.advice import advise
from estimators.bvar.conditions import Target
from estimators.bvar.paths import propagate
from estimators.bvar.units import TOTAL, Timeline

# Numerical settings: corrections at most, the miss in sds at which they end and that which is an
# error, and the eigenvalue of the conditions' correlations below which they repeat each other.
_CORRECTIONS, _EXACT, _MISSED, _REPEATED = 30, 1e-9, 1e-5, 1e-13


class Future(NamedTuple):
    """Some draws' laws of the simulated rows.

    Attributes:
        coefficients: `draws x lags x n x n`.
        impact: `draws x n x n`, with a column a shock.
        recent: `draws x lags x n` deviations from the steady state, before the first row.
        steady_state: `draws x n x steps`.
        scales: `draws x steps`, of all the shocks.
    """

    coefficients: Tensor
    impact: Tensor
    recent: Tensor
    steady_state: Tensor
    scales: Tensor

    def paths(self, noise: Tensor) -> Tensor:
        """`steps x draws x n x m` standard shocks give `draws x n x m x steps` values."""
        # A plain product would copy the impact for every step.
        shocks = torch.einsum("dij,tdjm->tdim", self.impact, noise * self.scales.T[..., None, None])
        past = list(self.recent[..., None].unbind(1))
        return propagate(self.coefficients, past, shocks) + self.steady_state[:, :, None]


def meet(
    future: Future, timeline: Timeline, noise: Tensor, targets: Sequence[Target], allowed: Tensor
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

    with torch.inference_mode(False), torch.enable_grad():
        at = torch.zeros_like(noise[..., :1], requires_grad=True)
        totals = -misses(at).sum((0, 2))
        rows = [torch.autograd.grad(total, at, retain_graph=True)[0] for total in totals]
    effects = torch.stack(rows)[..., 0].permute(2, 0, 1, 3)  # draws x k x steps x n
    sd = effects.flatten(2).norm(dim=2, keepdim=True).clamp_min(1e-300)
    effects = (effects * allowed).flatten(2) / sd
    inverse = effects.mT @ torch.linalg.pinv(effects @ effects.mT, atol=_REPEATED, hermitian=True)
    worst = torch.full_like(sd[:, 0, 0], torch.inf)
    for _ in range(_CORRECTIONS):  # One suffices, but for yearly averages of levels.
        miss, before = misses(noise) / sd, worst
        worst = miss.abs().amax((1, 2))
        if not ((worst > _EXACT) & (worst < before / 2)).any():
            break
        noise = noise + (inverse @ miss).unflatten(1, (len(noise), -1)).transpose(0, 1)
    # Some draws would need shocks that explode.
    if (missed := ~(worst < _MISSED)).double().mean() > 0.5:
        raise ValueError(
            _out_of_reach(timeline, targets, int(miss.abs().amax(2).median(0).values.argmax()))
        )
    return noise, missed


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
