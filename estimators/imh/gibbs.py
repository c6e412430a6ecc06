"""Metropolis steps within a Gibbs sampler: Algorithm 2, and its two random-walk rivals."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from estimators._checks import require_choice, seeded_generator, whole_number
from estimators.density import Density, LogDensity
from estimators.distributions import StudentT, standard_normal
from estimators.draws.draws import Draws
from estimators.imh.sample import check_size
from estimators.proposals.laplace import Laplace

Conditional = Callable[[Tensor, torch.Generator], Tensor]


class _Chains:
    """`chains x d` states, and the accept step that every kind of move shares."""

    def __init__(self, density: Density, x: Tensor, generator: torch.Generator) -> None:
        self.density, self.x, self.generator = density, x, generator
        self.value = density(x)

    def try_move(self, indices: Tensor, new: Tensor, correction: Tensor | float = 0.0) -> float:
        """Propose `new` values for the coordinates `indices`; return the share accepted."""
        proposed = self.x.index_copy(1, indices, new)
        value = self.density(proposed)
        slack = torch.empty_like(value).exponential_(generator=self.generator)
        accept = value - self.value + correction + slack > 0
        self.x, self.value = (
            proposed.where(accept[:, None], self.x),
            value.where(accept, self.value),
        )
        return float(accept.double().mean())


class _Block:
    """The coordinates that are moved, and their normal conditional on the others."""

    def __init__(self, around: Laplace, exact: Tensor, df: float) -> None:
        everything = torch.arange(len(around.mode), device=exact.device)
        self.moved, self._exact = everything[~torch.isin(everything, exact)], exact
        precision = torch.cholesky_inverse(around.root)[self.moved]
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision[:, self.moved]))
        self.root, self.sd = (
            torch.linalg.cholesky(covariance),
            precision[:, self.moved].diagonal() ** -0.5,
        )
        self._slope, self._student = -covariance @ precision[:, exact], around.student(df)

    def given(self, x: Tensor) -> StudentT:
        mode = self._student.location
        location = mode[self.moved] + (x - mode)[:, self._exact] @ self._slope.T
        return StudentT(self._student.df, location, self.root)


def _independent(chains: _Chains, block: _Block, burn_in: int) -> Iterator[float]:
    """Algorithm 2. The ratio uses the conditional proposal that was drawn from."""
    while True:
        proposal = block.given(chains.x)
        new = proposal.sample(chains.generator)
        correction = proposal.log_prob(chains.x[:, block.moved]) - proposal.log_prob(new)
        yield chains.try_move(block.moved, new, correction)


def _single_moves(chains: _Chains, block: _Block, burn_in: int) -> Iterator[float]:
    """One coordinate at a time, each with a step that is tuned to accept 0.44 during burn-in."""
    steps, t = 2.4 * block.sd, 0
    while True:
        t, rates = t + 1, torch.zeros_like(steps)
        for j, index in enumerate(block.moved.split(1)):
            noise = standard_normal((len(chains.x), 1), chains.generator)
            rates[j] = chains.try_move(index, chains.x[:, index] + steps[j] * noise)
        if t <= burn_in:
            steps = steps * ((rates - 0.44) / math.sqrt(t)).exp()
        yield float(rates.mean())


def _block_moves(chains: _Chains, block: _Block, burn_in: int) -> Iterator[float]:
    """All at once, shaped by the Laplace approximation and tuned to accept 0.234 during burn-in."""
    step, t = 2.38 / math.sqrt(len(block.moved)), 0
    while True:
        t, now = t + 1, chains.x[:, block.moved]
        noise = standard_normal(now.shape, chains.generator)
        rate = chains.try_move(block.moved, now + step * noise @ block.root.T)
        if t <= burn_in:
            step *= math.exp((rate - 0.234) / math.sqrt(t))
        yield rate


MOVES = {"imh-gibbs": _independent, "rw-gibbs": _single_moves, "block-rw-gibbs": _block_moves}


def sample_within_gibbs(
    log_density: LogDensity,
    around: Laplace,
    exact: Sequence[int],
    conditional: Conditional,
    *,
    seed: int,
    method: str = "imh-gibbs",
    draws: int = 1000,
    chains: int = 4,
    burn_in: int = 200,
    df: float = 10.0,
) -> Draws:
    """Draw some coordinates from their full conditional, and the rest by Metropolis-Hastings.

    Args:
        log_density: The joint density, from `... x d` to `...`.
        around: Its Laplace approximation, whose conditional shapes the proposals.
        exact: The coordinates that `conditional` draws.
        conditional: Maps `chains x d` states and a generator to `chains x len(exact)` draws.
        seed, draws, chains, df: As for `sample`.
        method: `"imh-gibbs"`, which is Simpson's Algorithm 2; or an adaptive random walk, of one
            coordinate at a time (`"rw-gibbs"`) or of all at once (`"block-rw-gibbs"`).
        burn_in: Sweeps that are discarded. The random walks adapt during these alone.

    Example:
        >>> from estimators.imh import laplace
        >>> def log_density(x):  # x1 ~ N(0, 1), and x0 ~ N(x1, 1).
        ...     return -(x[..., 1] ** 2 + (x[..., 0] - x[..., 1]) ** 2) / 2
        >>> def first(x, generator):
        ...     return x[:, 1:] + torch.randn(len(x), 1, generator=generator)
        >>> around = laplace(log_density, [0.0, 0.0])
        >>> sample_within_gibbs(log_density, around, [0], first, seed=0, draws=200).acceptance > 0.9
        True
    """
    check_size(draws, chains)
    require_choice("method", method, MOVES)
    if not set(exact) < set(range(len(around.mode))) or len(set(exact)) < len(exact):
        raise ValueError(f"exact must list some, but not all, of the coordinates once: {exact}")
    generator = seeded_generator(seed, around.mode.device)
    indices = torch.tensor(exact, dtype=torch.long, device=generator.device)
    kept, rates = [], []
    with torch.no_grad():
        state = _Chains(Density(log_density), around.mode.repeat(chains, 1), generator)
        moves = MOVES[method](state, _Block(around, indices, df), burn_in)
        for _ in range(whole_number("burn_in", burn_in, 0) + draws):
            new = conditional(state.x, generator)
            if new.shape != (chains, len(exact)):
                raise ValueError(
                    f"conditional must give {chains} x {len(exact)} draws, not {new.shape}"
                )
            state.x = state.x.index_copy(1, indices, new.to(state.x))
            state.value = state.density(state.x)
            rates.append(next(moves))
            kept.append(state.x)
    x = torch.stack(kept[burn_in:], 1).cpu().numpy()
    return Draws({"x": x}, sum(rates[burn_in:]) / draws, method)._checked()
