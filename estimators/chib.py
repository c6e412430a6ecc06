"""Chib's (1995) log marginal likelihood from any Gibbs sampler, as a stream.

At any point θ* = (θ1*, ..., θB*),

    log p(y) = log p(y, θ*) - Σ_b log p(θb* | θ1*, ..., θ(b-1)*, y).

Term b, an *ordinate*, is the average of block b's full conditional density over a run of the
sampler with the earlier blocks held at θ*. A block whose conditional involves nothing that is
still free needs no run.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from estimators import conditionals
from estimators._checks import seeded_generator, whole_number
from estimators.advice import advise
from estimators.conditionals import Block, State
from estimators.effort import Charge
from estimators.estimate import DoubtfulEstimateWarning, Estimate, log_mean

__all__ = ["Block", "log_evidence"]

# An average carried by fewer terms than this has not seen the tail that sets its variance.
_MIN_EFFECTIVE_TERMS = 20
# The densities are tested at the last so many states of the burn-in.
_TESTED_STATES = 100


def log_evidence(
    blocks: Mapping[str, Block],
    log_joint: Callable[[State], Tensor],
    start: State,
    *,
    seed: int,
    at: State | None = None,
    chains: int | None = None,
    burn_in: int = 200,
    first_batch: int = 500,
    batch_size: int | None = None,
    check: bool = True,
) -> Iterator[Estimate]:
    """Return an endless stream of estimates of the log marginal likelihood.

    Args:
        blocks: The sampler's steps, in the order of a sweep, which is also the order of the
            ordinates. Put the largest block last: its ordinate is exact unless there are latent
            data.
        log_joint: Log likelihood plus log prior, with all constants, of a state without its
            latent blocks.
        start: A starting value for every block.
        seed: The same seed gives the same stream.
        at: θ*. By default, the mean of the second half of the burn-in.
        chains: Run this many chains at once. Every tensor in a state then has a leading
            dimension ``chains`` (``start`` and ``at`` do not), and so have the log densities.
        burn_in: Sweeps discarded at the start of each run, per chain.
        first_batch: Sweeps of each run behind the first estimate, per chain.
        batch_size: Sweeps added for each later estimate. By default, 30% of those so far.
        check: Whether to test each block's density against ``log_joint`` and against its own
            draws, at the states of the burn-in.

    Returns:
        Estimates whose effort is the sweeps of all runs and chains, burn-in included.

    Raises:
        ValueError: If a block's density is certainly not a conditional of ``log_joint``.

    Warns:
        DoubtfulEstimateWarning: If a density fails a statistical test, or a few draws dominate the
            average behind an ordinate.

    Example:
        With μ ~ N(0, 1), latent z ~ N(μ, 1) and y ~ N(z, 1), the evidence is N(y; 0, 3).

        >>> from torch.distributions import Normal
        >>> y, sd = torch.tensor(1.0).double(), 0.5**0.5
        >>> def near(mean, generator):
        ...     return torch.normal(mean, sd, generator=generator)
        >>> blocks = {
        ...     "z": Block(lambda s, g: near((s["mu"] + y) / 2, g)),
        ...     "mu": Block(
        ...         lambda s, g: near(s["z"] / 2, g),
        ...         lambda mu, s: Normal(s["z"] / 2, sd).log_prob(mu),
        ...     ),
        ... }
        >>> def log_joint(s):
        ...     return Normal(0, 1).log_prob(s["mu"]) + Normal(s["mu"], 2**0.5).log_prob(y)
        >>> value, stderr, _ = next(log_evidence(blocks, log_joint, {"z": y, "mu": y}, seed=0))
        >>> abs(value - Normal(0, 3**0.5).log_prob(y).item()) < 4 * stderr
        True
    """
    densities = {name: density for name, (_, density) in blocks.items() if density is not None}
    if not densities:
        raise ValueError("no block has a log_density; only latent data may go without one")
    if missing := [name for name in blocks if name not in start]:
        raise ValueError(f"start has no value for {', '.join(missing)}")
    if at is not None and (missing := [name for name in densities if name not in at]):
        raise ValueError(f"at has no value for {', '.join(missing)}")
    width = 1 if chains is None else whole_number("chains", chains, 1)
    whole_number("burn_in", burn_in, 1)
    whole_number("first_batch", first_batch, 2)
    if batch_size is not None:
        whole_number("batch_size", batch_size, 1)

    def for_each_chain(value: Tensor) -> Tensor:
        value = torch.as_tensor(value)
        return value if chains is None else value.expand(chains, *value.shape).clone()

    state = {name: for_each_chain(start[name]) for name in blocks}
    generator = seeded_generator(seed, next(iter(state.values())).device)

    runs = [_Run(blocks, state, generator, width)]

    def prepare() -> tuple[float, list[_Ordinate]]:
        """The exact terms, and the other ordinates with their runs burnt in."""
        run = runs[0]
        centre, states = run.burn_in(burn_in, _TESTED_STATES * check)
        if at is not None:
            point = {name: for_each_chain(at[name]) for name in densities}
        elif chains is None:
            point = {name: centre[name] for name in densities}
        else:
            point = {name: for_each_chain(centre[name].mean(0)) for name in densities}
        exact = _at_point("log_joint", log_joint(point), width)

        if check:
            for name, density in densities.items():
                _per_chain(f"log_density of {name}", density(point[name], run.state), width)
            with torch.no_grad():
                conditionals.check(blocks, log_joint, states, chains, generator.clone_state())

        ordinates: list[_Ordinate] = []
        for name, density in densities.items():
            if list(run.blocks) == [name]:
                exact -= _at_point(f"log_density of {name}", density(point[name], point), width)
                break
            if ordinates:
                run.burn_in(burn_in)
            ordinates.append(_Ordinate(name, density, point[name], run))
            runs.append(run := run.holding(name, point[name]))
        return exact, ordinates

    def stream() -> Iterator[Estimate]:
        charge = Charge(lambda: width * sum(run.sweeps for run in runs))
        with charge:
            exact, ordinates = prepare()
        sweeps_per_step = width * max(len(ordinates), 1)
        steps, batch, warned = 0, first_batch, False
        while True:
            steps += batch
            with charge:
                means = {each.name: log_mean(each.extend(batch)) for each in ordinates}
                for name, mean in means.items():
                    if not warned and mean.effective_terms < min(_MIN_EFFECTIVE_TERMS, steps / 2):
                        warned = True
                        _warn(name, mean.effective_terms, steps * width)
            # The runs are independent, so the variances of their log ordinates add.
            yield Estimate(
                exact - sum(mean.value for mean in means.values()),
                math.hypot(*(mean.stderr for mean in means.values())),
                sweeps_per_step * (burn_in + steps),
            )
            batch = batch_size or math.ceil(0.3 * steps)

    return stream()


def _warn(name: str, effective_terms: float, draws: int) -> None:
    warnings.warn(
        advise(
            f"the ordinate of {name} rests on about {effective_terms:.0f} of {draws} draws, so "
            "Chib's estimate may be several standard errors too high",
            estimator="run longer, or use an estimator that suits large blocks",
        ),
        DoubtfulEstimateWarning,
        stacklevel=3,
    )


@dataclass
class _Run:
    """A Gibbs sampler over ``blocks``; the rest of ``state`` stays fixed."""

    blocks: Mapping[str, Block]
    state: dict[str, Tensor]
    generator: torch.Generator
    chains: int
    sweeps: int = 0

    @torch.no_grad()
    def sweep(self) -> None:
        self.sweeps += 1
        for name, block in self.blocks.items():
            self.state[name] = block.draw(self.state, self.generator)

    def burn_in(self, sweeps: int, keep: int = 0) -> tuple[State, list[State]]:
        """Advance. Of the second half of the sweeps, give each chain's mean and the last states."""
        for _ in range(sweeps // 2):
            self.sweep()
        kept = sweeps - sweeps // 2
        totals: dict[str, Tensor] = {}
        states: list[State] = []
        for left in range(kept, 0, -1):
            self.sweep()
            if left <= keep:
                states.append({name: value.clone() for name, value in self.state.items()})
            totals = {name: totals.get(name, 0) + value for name, value in self.state.items()}
        return {name: total / kept for name, total in totals.items()}, states

    def holding(self, name: str, value: Tensor) -> _Run:
        """Branch off a reduced run in which one more block is fixed."""
        free = {other: block for other, block in self.blocks.items() if other != name}
        state = {other: current.clone() for other, current in self.state.items()}
        return _Run(free, state | {name: value}, self.generator, self.chains)


@dataclass
class _Ordinate:
    """The full conditional density of one block at ``value``, along a run."""

    name: str
    log_density: Callable[[Tensor, State], Tensor]
    value: Tensor
    run: _Run
    batches: list[Tensor] = field(default_factory=list)

    @torch.no_grad()
    def extend(self, sweeps: int) -> Tensor:
        """Advance, and return all the log densities so far, ``steps x chains``."""
        terms = []
        for _ in range(sweeps):
            self.run.sweep()
            term = self.log_density(self.value, self.run.state)
            terms.append(_per_chain(f"log_density of {self.name}", term, self.run.chains))
        self.batches.append(torch.stack(terms))
        log_terms = torch.cat(self.batches)
        if not log_terms.max().isfinite():
            raise ValueError(f"log_density of {self.name} is {float(log_terms.max())} at θ*")
        return log_terms


def _per_chain(what: str, value: Tensor, chains: int) -> Tensor:
    value = torch.as_tensor(value, dtype=torch.float64).detach()
    if value.numel() != chains:
        raise ValueError(
            f"{what} must return one number per chain ({chains}), not shape {tuple(value.shape)}; "
            "sum over the other dimensions"
        )
    return value.reshape(chains)


def _at_point(what: str, value: Tensor, chains: int) -> float:
    number = float(_per_chain(what, value, chains)[0])
    if not math.isfinite(number):
        raise ValueError(f"{what} is {number} at θ*; pass a point of high density as `at`")
    return number
