"""A batch of Gibbs chains, and a warm-up that lasts as long as their mixing demands."""

from __future__ import annotations

import math
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.advice import advise
from estimators.bvar.posterior import Conditional, Posterior
from estimators.estimate import DoubtfulEstimateWarning

_SHORTEST_WARM_UP = 12
_LONGEST_WARM_UP = 500
_AUTOCORRELATION_TIMES = 3
# Sweeps held in memory at once.
_CHUNK = 32


class Draws(NamedTuple):
    """Consecutive sweeps; every field starts with the dimensions ``steps x chains``.

    Three describe the full conditionals that Ψ and Σ were drawn from. Their moments estimate the
    posterior's far better than the draws themselves do. The score is empty unless it is asked for,
    and so are the last four unless the chains are `LatentChains`.
    """

    coefficients: Tensor
    covariance: Tensor
    steady_state: Tensor
    log_collapsed: Tensor
    steady_state_mean: Tensor
    steady_state_precision_root: Tensor
    covariance_scale_root: Tensor
    score: Tensor
    fills: Tensor = torch.empty(0)
    log_volatility: Tensor = torch.empty(0)
    log_tail: Tensor = torch.empty(0)
    mean_weights: Tensor = torch.empty(0)


class Chains:
    """Chains that sweep through B, Ψ and Σ as one batch. Each has made ``steps`` sweeps."""

    _covariance: Tensor
    _conditional: Conditional

    def __init__(self, posterior: Posterior, count: int, generator: torch.Generator) -> None:
        self._posterior, self._count, self._generator = posterior, count, generator
        self.steps = 0
        # When the prior of Ψ is at odds with the data there can be a mode near each. Half of the
        # chains start at the data's steady state, and half as near to it as the prior allows.
        prior = posterior.steady_state_prior
        reach = 2 / prior.precision_root.diagonal()
        steady_state = prior.mean.new_zeros(count, len(prior.mean))
        steady_state[1::2].clamp_(prior.mean - reach, prior.mean + reach)
        self._move_to(posterior.start(steady_state)[1], steady_state)

    def run(self, steps: int, scored: bool = False) -> Iterator[Draws]:
        """Advance by ``steps`` sweeps, yielding them in chunks of bounded size."""
        for done in range(0, steps, _CHUNK):
            yield _stack(self._sweep(scored) for _ in range(min(_CHUNK, steps - done)))

    def warm_up(self, steps: int | None) -> Draws:
        """Advance by ``steps`` sweeps, or until settled if None; return the last ones."""
        recent: deque[Draws] = deque(maxlen=_CHUNK)
        trace: list[Tensor] = []
        target = steps or _SHORTEST_WARM_UP
        while True:
            while self.steps < target:
                recent.append(last := self._sweep())
                trace.append(torch.cat([last.steady_state, last.log_collapsed[:, None]], 1))
                if self.steps <= target // 3:
                    self._rescue_stragglers([last])
            kept = target - target // 3
            if steps or _settled(torch.stack(trace[-kept:]), target):
                break
            if target == _LONGEST_WARM_UP:
                warnings.warn(
                    advise(
                        f"the Gibbs chains still disagree after {target} sweeps each, so the "
                        "steady state may be barely identified or have several modes",
                        steady_state_sd="tighten steady_state_sd",
                        difference="difference series with a unit root",
                        burn_in="pass a longer burn_in",
                    ),
                    DoubtfulEstimateWarning,
                    stacklevel=3,
                )
                break
            self._rescue_stragglers(list(recent)[-kept:])
            target = min(math.ceil(1.5 * target), _LONGEST_WARM_UP)
        return _stack(list(recent)[-kept:])

    def _sweep(self, scored: bool = False) -> Draws:
        self.steps += 1
        posterior, generator = self._posterior, self._generator
        coefficients = self._conditional.sample(generator)
        normal = posterior.steady_state(coefficients, self._covariance)
        steady_state = normal.sample(generator)
        rows = posterior.rows(steady_state)
        wishart = posterior.covariance(coefficients, rows)
        self._covariance = wishart.sample(generator)
        # One factorisation gives this sweep's collapsed density and the next sweep's B.
        self._conditional = posterior.coefficients(self._covariance, rows)
        return Draws(
            coefficients,
            self._covariance,
            steady_state,
            posterior.log_collapsed(self._conditional, steady_state),
            normal.mean,
            normal.precision_root,
            wishart.scale_root,
            self._conditional.score() if scored else steady_state[:, :0],
        )

    def _move_to(self, covariance: Tensor, steady_state: Tensor) -> None:
        rows = self._posterior.rows(steady_state)
        self._covariance = covariance
        self._conditional = self._posterior.coefficients(covariance, rows)

    def _rescue_stragglers(self, sweeps: list[Draws]) -> None:
        """Restart, from the best chain, those so far below it that their mode has little mass."""
        seen, last = _stack(sweeps), sweeps[-1]
        n, dimension = last.covariance.shape[-1], self._dimension(last)
        # A mode is wider where Σ is larger, so heights are taken in a measure free of scale.
        height = (seen.log_collapsed + (n + 1) / 2 * seen.covariance.logdet()).mean(0)
        # The log density of a normal draw has sd sqrt(dimension / 2). An average over sweeps,
        # of which about every fourth is news, can tell a smaller gap.
        margin = (10 + 6 * math.sqrt(dimension / 2)) / math.sqrt(max(1, len(sweeps) / 4))
        lost = height < height.max() - margin
        if lost.any():
            own = torch.arange(self._count, device=lost.device)
            self._restart(last, torch.where(lost, height.argmax(), own))

    def _dimension(self, last: Draws) -> int:
        """Of what ``log_collapsed`` is a density of."""
        n = last.covariance.shape[-1]
        return n * (n + 1) // 2 + last.steady_state.shape[-1]

    def _restart(self, last: Draws, source: Tensor) -> None:
        self._move_to(last.covariance[source], last.steady_state[source])


def _stack(sweeps: Iterable[Draws]) -> Draws:
    return Draws(*(torch.stack(field) for field in zip(*sweeps, strict=True)))


def _settled(trace: Tensor, age: int) -> bool:
    """Judge ``steps x chains x d`` statistics, the last of which is the log density."""
    variance = trace.var((0, 1))
    # (1 + ρ) / (1 - ρ), since successive draws differ by 2 (1 - ρ) variances. Chains that are
    # still spreading, or are stuck apart, give a time longer than their age.
    autocorrelation_time = 4 * variance / trace.diff(dim=0).square().mean((0, 1)) - 1
    earlier, later = trace[..., -1].chunk(2)
    climbing = later.mean() - earlier.mean() > variance[-1].sqrt() / 2
    return bool(_AUTOCORRELATION_TIMES * autocorrelation_time.max() <= age and not climbing)
