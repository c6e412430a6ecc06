"""A Gibbs sampler's steps, and tests of their densities, on which Chib's method rests."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.bridge import bridge
from estimators.distributions import StudentT
from estimators.estimate import DoubtfulEstimateWarning, long_run_variance

State = Mapping[str, Tensor]
"""The current value of every block, by name."""

# Two log ratios that should be equal may differ by this much, and by this share of the log joint
# density, which may be in single precision.
_NATS, _ROUNDING = 0.02, 1e-6
# A statistical test fails at this many standard errors, if its gap is above the second number too.
_ERRORS, _LEAST_GAP = 5.0, 0.15
# Slopes are measured over this share of the way from one state to another.
_STEP = 0.01
# The statistical tests need so many states, and the integral a block of at most so many numbers.
_FEWEST_STATES, _MOST_NUMBERS = 40, 10


class Block(NamedTuple):
    """One step of a Gibbs sampler.

    Attributes:
        draw: ``(state, generator)`` to a new draw from the block's full conditional.
        log_density: ``(value, state)`` to the normalised log density of that conditional. Leave
            it out for latent data, which are drawn in every run and never held fixed.

    Example:
        >>> block = Block(
        ...     draw=lambda state, generator: state["mu"] + torch.randn((), generator=generator),
        ...     log_density=lambda x, state: torch.distributions.Normal(state["mu"], 1).log_prob(x),
        ... )
    """

    draw: Callable[[State, torch.Generator], Tensor]
    log_density: Callable[[Tensor, State], Tensor] | None = None


def check(
    blocks: Mapping[str, Block],
    log_joint: Callable[[State], Tensor],
    states: Sequence[State],
    chains: int | None,
    generator: torch.Generator,
) -> None:
    """Test each block's density at some successive `states` of the sampler.

    Raises:
        ValueError: If a density is certainly not the conditional of `log_joint`.
    """
    latent = [name for name, block in blocks.items() if block.log_density is None]
    names = [name for name in blocks if name not in latent]

    def joint(state: State) -> Tensor:
        return _numbers(log_joint({name: state[name] for name in names}))

    for place, name in enumerate(names):
        test = _Test(name, blocks[name], joint, chains)
        if doubt := test.shape(states, names[place + 1 :], bool(latent)) or test.mass(
            states, generator
        ):
            warnings.warn(
                f"log_density of {name} {doubt}, so Chib's estimate is probably wrong",
                DoubtfulEstimateWarning,
                stacklevel=3,
            )


class _Test:
    def __init__(
        self, name: str, block: Block, joint: Callable[[State], Tensor], chains: int | None
    ) -> None:
        assert block.log_density is not None
        self._name, self._draw, self._density = name, block.draw, block.log_density
        self._joint, self._chains = joint, chains

    def shape(self, states: Sequence[State], later: list[str], latent: bool) -> str | None:
        """A full conditional rises from one value to another as the joint density does.

        With `latent` data, or a `later` block integrated out, that holds only on average.
        """
        last, earlier = states[-1], states[:: max(1, len(states) // 4)]
        slack = _NATS + _ROUNDING * float(self._joint(last).abs().max())
        gaps = torch.cat([self._rises(last, each[self._name]).diff(dim=0) for each in earlier])
        if not (gap := float(gaps.nan_to_num(0.0, 0.0, 0.0).abs().max())) > slack:
            return None
        if latent:
            return self._on_average(states)
        target, here = states[0][self._name], self._rises(last, states[0][self._name])
        for other in later:
            moved = torch.stack([self._rises({**last, other: s[other]}, target) for s in states])
            own, whole = ((moved - here).abs() > slack / 100).any(2).any(0).tolist()
            if own != whole:
                return self._on_average(states)
        raise ValueError(
            f"log_density of {self._name} is not its conditional under log_joint: between two "
            f"draws their changes differ by {gap:.2g} nats. One of the two is wrong"
        )

    def mass(self, states: Sequence[State], generator: torch.Generator) -> str | None:
        """The density must integrate to one. A bridge to a t that fits the draws measures that."""
        value, half = states[0][self._name], len(states) // 2
        size = value.numel() // (self._chains or 1)
        if len(states) < _FEWEST_STATES or not value.is_floating_point() or size > _MOST_NUMBERS:
            return None
        draws = torch.stack([state[self._name] for state in states]).double()
        fitted, kept = draws[:half].reshape(-1, size), draws[half:].reshape(-1, size)
        sd = fitted.std(0)
        if len(fitted.unique(dim=0)) < len(fitted) or not (sd > 0).all():
            return None  # It is discrete.
        correlation = (fitted / sd).T.cov().view(len(sd), -1)
        if torch.linalg.eigvalsh(correlation)[0] < 1e-6:
            return None  # Its entries are tied, as a symmetric matrix's are.
        root = sd[:, None] * torch.linalg.cholesky(correlation)
        proposal = StudentT(sd.new_tensor(5.0), fitted.mean(0), root)
        # Outside the draws' range the density may not be defined, and has next to no mass.
        low, high = torch.cat([fitted, kept]).aminmax(dim=0)
        fresh = proposal.sample(generator, (len(kept),))
        inside = ((low <= fresh) & (fresh <= high)).all(1)

        def ratios(x: Tensor) -> Tensor:
            pairs = zip(x.to(value).reshape(-1, *value.shape), states[half:], strict=True)
            logs = torch.cat([_numbers(self._density(each, state)) for each, state in pairs])
            return logs - proposal.log_prob(x)

        try:
            others = ratios(fresh.where(inside[:, None], kept)).where(inside, -math.inf)
            found = bridge(ratios(kept).view(len(states) - half, -1), others)
        except (ValueError, RuntimeError):  # The support is no box.
            return None
        if found.shared_draws < 5 or abs(found.value) < _LEAST_GAP + _ERRORS * found.stderr:
            return None
        return (
            f"has a log integral of {found.value:.2g} ± {found.stderr:.1g}, not 0. It lacks a "
            "constant, or is not the density of its draws"
        )

    def _on_average(self, states: Sequence[State]) -> str | None:
        """By Fisher's identity, the two slopes along any direction have the same mean."""
        if len(states) < _FEWEST_STATES or not states[0][self._name].is_floating_point():
            return None
        values = torch.stack([state[self._name] for state in states])
        center, aside = values.mean(0), values.std(0)
        for towards in (lambda x: center - x, lambda x: aside.expand_as(x)):
            try:
                rises = [
                    self._rises(state, x + _STEP * towards(x)).diff(dim=0)[0] / _STEP
                    for state, x in zip(states, values, strict=True)
                ]
            except (ValueError, RuntimeError):  # The step left the support.
                continue
            if not (gaps := torch.stack(rises)).isfinite().all():
                continue
            stderr = math.sqrt(long_run_variance(gaps) / gaps.numel())
            curvature = _STEP * float(gaps.square().mean())  # What the step's length adds.
            if abs(float(gaps.mean())) > _LEAST_GAP + curvature + _ERRORS * stderr:
                return "does not agree with log_joint on average over the draws"
        return None

    def _rises(self, state: State, value: Tensor) -> Tensor:
        """Of the density and of the joint one, when the block moves to `value`: `2 x chains`."""
        own = self._density(value, state) - self._density(state[self._name], state)
        whole = self._joint({**state, self._name: value}) - self._joint(state)
        return torch.stack([_numbers(own), whole])


def _numbers(value: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64).detach().flatten()
