"""The gradient of a particle filter's log likelihood.

At each of d nearby parameters, every particle has a *shadow* with the same random numbers and
ancestors. How much better the shadows' paths fit the data is Fisher's identity.

Paths that go back to the start all share a few ancestors, so that estimate's variance grows with
the square of the series' length. So a particle's past is discounted, as by Tan, Hooker and Ionides
(2024). Its *memory* is the number of observations over which the past fades by a factor e.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from estimators.smc.calls import Calls
from estimators.smc.observations import Observations
from estimators.smc.parameters import Theta

# The shortest memory is this many observations, times the cube root of the particles: longer ones
# add variance, which more particles can afford. Each of the next two is `_LONGER` times as long.
_MEMORY, _LONGER = 6.0, 3.0
# A gap between two memories' gradients is all put down to chance until its square is this many
# times its variance.
_CHANCE = 3.0
# A shadow's parameter is moved by this share, which survives a product in single precision.
NUDGE = 1e-5
# So many are left of them once they have been `extrapolated`.
MEMORIES = 3


def memories(particles: int) -> tuple[float, ...]:
    shortest = _MEMORY * particles ** (1 / 3)
    return shortest, _LONGER * shortest, _LONGER**2 * shortest, math.inf


def extrapolated(rises: Tensor) -> Tensor:
    """From `... x memories x d`, one row fewer: each finite memory with the help of the last.

    The bias falls as 1 / memory, so two of them can cancel its leading term.
    """
    finite = rises[..., :-1, :]
    return torch.cat(
        [finite[..., 1:, :] + finite.diff(dim=-2) / (_LONGER - 1), rises[..., -1:, :]], -2
    )


class Shadows:
    """The shadows of `filters x particles`.

    Attributes:
        rises: `filters x blocks x memories x d`. How much each block of time adds to the log
            likelihood at the `nearby` parameters.
        is_precise: Whether all has been in double precision. In single, a nudge is rounded away.
    """

    def __init__(
        self, nearby: Sequence[Theta], shape: tuple[int, int], blocks: int, like: Tensor
    ) -> None:
        (filters, particles), d = shape, len(nearby)
        self._nearby, self.is_precise = nearby, True
        self._x: list[Tensor | int] = [filters * particles] * d
        self._rates = -1 / like.new_tensor(memories(particles))[:, None, None]
        self.rises = like.new_zeros(filters, blocks, len(self._rates), d)
        # Each particle's lead over its filter's mean when it was last settled, and since then.
        self._past = like.new_zeros(len(self._rates), d, filters * particles)
        self._since, self._settled = like.new_zeros(d, filters * particles), -1

    def follow(self, calls: Calls, data: Observations, logs: Tensor, t: int, seed: int) -> None:
        """Take the step on which the particles themselves gained the log weights `logs`."""
        found = [
            data.weighed(calls, x, theta, t, seed)
            for x, theta in zip(self._x, self._nearby, strict=True)
        ]
        self._x = [x for x, _ in found]
        self.is_precise &= torch.float32 not in (logs.dtype, found[0][0].dtype)
        self._since += torch.stack([each for _, each in found]).sub_(logs)

    def settle(self, weights: Tensor, parents: Tensor | None, t: int, block: int) -> None:
        """Book the rise up to observation `t`, and follow the particles to any new `parents`."""
        fade = (self._rates * (t - self._settled)).exp_()
        leads = torch.addcmul(self._since.nan_to_num_(0.0, 0.0, 0.0), self._past, fade)
        leads = leads.unflatten(-1, weights.shape)
        rise = (leads * weights).mean(-1, keepdim=True)
        self.rises[:, block] += rise[..., 0].permute(2, 0, 1)
        if parents is not None:
            self._x = [torch.as_tensor(x).index_select(0, parents) for x in self._x]
            leads = leads.flatten(2).gather(2, parents.expand_as(self._past)).view_as(leads)
            rise = leads.mean(-1, keepdim=True)  # What resampling adds to this is pure noise.
        self._past, self._settled = leads.sub_(rise).flatten(2), t
        self._since.zero_()


def blended(gradients: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """One gradient from those of all `memories x d`, given their joint covariance; and its own.

    The longest memory has no bias, so the gaps between them measure that of the shortest. Each gap
    is added as far as it exceeds its noise, by James and Stein's rule. The bias that this is
    expected to leave counts in the covariance.
    """
    count, d = gradients.shape
    picks = torch.eye(count * d, dtype=gradients.dtype, device=gradients.device).view(count, d, -1)
    blend, left, share = picks[0], covariance.new_zeros(d, d), 0.0
    for gap in picks.diff(dim=0).flip(0):
        size, noise = gap @ gradients.flatten(), gap @ covariance @ gap.T
        squares = float(size @ inverse(noise) @ size)
        share = max(share, 1 - _CHANCE * d / squares if squares > 0 else 0.0)
        blend, left = blend + share * gap, left + share * (1 - share) * noise
    return blend @ gradients.flatten(), blend @ covariance @ blend.T + left


def inverse(covariance: Tensor) -> Tensor:
    """A pseudo-inverse that does not depend on the parameters' units."""
    sd = covariance.diagonal().clamp_min(1e-150).sqrt()
    correlation = covariance / sd / sd[:, None]
    return torch.linalg.pinv(correlation, rtol=1e-10, hermitian=True) / sd / sd[:, None]
