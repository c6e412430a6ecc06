"""Simpson's particle swarms: one driver, two ways to move, and three ways to tune them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from estimators._checks import whole_number
from estimators.density import Density
from estimators.distributions import chi_square, standard_normal
from estimators.modes.newton import Run, Tolerances

# Clerc and Kennedy's inertia, and their pull towards each of the two bests.
_INERTIA, _PULL = 0.7298, 1.496


@dataclass(frozen=True)
class SwarmOptions(Tolerances):
    """See `find_mode`. The tests compare the best particle with the median one."""

    particles: int = 50
    ring: int | None = 3
    spread: float = 1.0
    max_velocity: float = math.inf
    target_rate: float = 0.5
    adaptation: float = 0.1
    df: float = 1.0
    bfgs_first: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("particles", self.particles, 4)
        if self.ring is not None:
            whole_number("ring", self.ring, 1)
        for name in ("spread", "max_velocity", "adaptation", "df"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive, but is {getattr(self, name)}")
        if not 0 < self.target_rate < 1:
            raise ValueError(f"target_rate must be between 0 and 1, but is {self.target_rate}")


@dataclass
class Swarm:
    """Each tensor is `particles x d`. `scale` is the inertia ω, or the bare-bones variance σ."""

    position: Tensor
    velocity: Tensor
    own_best: Tensor
    group_best: Tensor
    scale: float
    options: SwarmOptions
    generator: torch.Generator

    def uniform(self) -> Tensor:
        return torch.empty_like(self.position).uniform_(generator=self.generator)


def _fly(swarm: Swarm) -> Tensor:
    """Equation 1."""
    own, group = swarm.own_best - swarm.position, swarm.group_best - swarm.position
    pull = _PULL * (swarm.uniform() * own + swarm.uniform() * group)
    limit = swarm.options.max_velocity
    swarm.velocity = (swarm.scale * swarm.velocity + pull).clamp(-limit, limit)
    return swarm.position + swarm.velocity


def _bare_bones(*, student: bool, copy_half: bool) -> Callable[[Swarm], Tensor]:
    """Equations 2 and 3. With `copy_half` ("xp"), half the coordinates take the group's best."""

    def move(swarm: Swarm) -> Tensor:
        own, group, df = swarm.own_best, swarm.group_best, swarm.options.df
        noise = standard_normal(own.shape, swarm.generator)
        if student and df < math.inf:
            noise *= (df / chi_square(torch.full_like(own, df), swarm.generator)).sqrt()
        position = (own + group) / 2 + math.sqrt(swarm.scale) * (own - group).abs() * noise
        if copy_half:
            position = position.where(swarm.uniform() < 0.5, group)
        # "MC": a coordinate with no spread left is mutated from three other particles.
        others = (1 - torch.eye(len(own))).to(own).multinomial(3, generator=swarm.generator)
        a, b, c = own[others.T]
        return position.where(own != group, a + (b - c) / 2)

    return move


def _constant(swarm: Swarm, progress: float, rate: float) -> float:
    return swarm.scale


def _declining(swarm: Swarm, progress: float, rate: float) -> float:
    """Equation 4, with α a fifth of the iterations and β = 1."""
    return 1 / (1 + progress / 0.2)


def _adaptive(swarm: Swarm, progress: float, rate: float) -> float:
    """Equation 5: search more widely while more than the target share of particles improve."""
    sign = (rate > swarm.options.target_rate) - (rate < swarm.options.target_rate)
    return swarm.scale * math.exp(swarm.options.adaptation * sign)


class Rule(NamedTuple):
    move: Callable[[Swarm], Tensor]
    tune: Callable[[Swarm, float, float], float]
    scale: float = 1.0


RULES = {
    "pso": Rule(_fly, _constant, _INERTIA),
    "di-pso": Rule(_fly, _declining),
    "at-pso": Rule(_fly, _adaptive),
    "bbpso-mc": Rule(_bare_bones(student=False, copy_half=False), _constant),
    "bbpsoxp-mc": Rule(_bare_bones(student=False, copy_half=True), _constant),
    "at-bbpso-mc": Rule(_bare_bones(student=True, copy_half=False), _adaptive),
    "at-bbpsoxp-mc": Rule(_bare_bones(student=True, copy_half=True), _adaptive),
}


def swarm(
    density: Density,
    start: Tensor,
    rule: Rule,
    options: SwarmOptions,
    iterations: int,
    generator: torch.Generator,
) -> Run:
    """Search from one particle at `start`, and the others in a cube around it."""
    n = options.particles
    offset, velocity = start.new_empty(2, n, len(start)).uniform_(-1, 1, generator=generator)
    offset[0] = 0
    position = start + options.spread * offset
    state = Swarm(position, velocity, position, position, rule.scale, options, generator)
    values = density(position)
    reach = n // 2 if options.ring is None else min(options.ring, n // 2)
    neighbours = ((torch.arange(n)[:, None] + torch.arange(-reach, reach + 1)) % n).to(start.device)
    for t in itertools.count(1):
        leaders = neighbours.gather(1, values[neighbours].argmax(1, keepdim=True))[:, 0]
        state.group_best = state.own_best[leaders]
        state.position = rule.move(state)
        new = density(state.position)
        improved = new > values
        state.own_best = state.position.where(improved[:, None], state.own_best)
        values = new.where(improved, values)
        state.scale = rule.tune(state, t / iterations, int(improved.sum()) / n)

        top, best = float(values.max()), state.own_best[values.argmax()]
        yield best, top
        distance = float((state.own_best - best).norm(dim=1).median())
        if reason := options.met_between(top, float(values.median()), distance):
            break
    # A swarm can also collapse on a slope, where a small step still goes uphill.
    steps = (1e-4 * best.abs().clamp_min(1)).diag()
    gain = float(density(torch.cat([best + steps, best - steps])).max()) - top
    return "stalled" if gain > 1e-8 * max(abs(top), 1.0) else reason or ""
