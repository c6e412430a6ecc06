"""The BVAR's streams with gradients, which need far fewer sweeps than a precise value does."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import torch

from estimators.bvar.chains import Draws
from estimators.bvar.evidence import Target, bridge_stream, chains_of, fitter_of
from estimators.bvar.latent import LatentPosterior
from estimators.effort import Charge, in_step
from estimators.estimate import Estimate, GradientEstimate
from estimators.gradient import chain_mean

# Row scales need the longer burn-in to forget their start.
_CHAINS, _BURN_IN, _LATENT_BURN_IN = 4, 4, 8
# The sweeps of each chain behind each preview.
_PREVIEWS = (8, 14, 24, 40)


@torch.inference_mode()
def previews(posterior: Target, generator: torch.Generator) -> Iterator[GradientEstimate]:
    """A few estimates from short chains, of which the first quarter is dropped.

    Their values need no proposal draws. If the log ratio r of posterior to proposal is normal
    under the posterior, the log evidence is its mean less half its variance. The standard error
    allows for that being only roughly so.
    """
    sampler = chains_of(posterior, _CHAINS, generator)
    latent = isinstance(posterior, LatentPosterior)
    burn_in = _LATENT_BURN_IN if latent else _BURN_IN
    with Charge(lambda: _CHAINS * sampler.steps):
        sampler.warm_up(burn_in)
        runs: list[Draws] = []
        for steps in (steps for steps in _PREVIEWS if steps > burn_in):
            runs += sampler.run(steps - sampler.steps, scored=True)
            kept = steps - max(burn_in, steps // 4)
            draws = Draws(*(torch.cat(field)[-kept:] for field in zip(*runs, strict=True)))
            ratios = fitter_of(posterior, draws).fit().ratios(draws)
            mean, noise = map(float, chain_mean(ratios[..., None]))
            if latent:  # Scales that are far from their means give the ratios a long upper tail.
                mean = float(ratios.quantile(0.5))
                variance = 2 * float((ratios - mean).clamp_max(0).square().mean())
            else:
                variance = float(ratios.var())
            stderr = math.sqrt(noise + variance**2 * (1 / ratios.numel() + 1 / 50))
            yield GradientEstimate(
                mean - variance / 2, stderr, _CHAINS * steps, *chain_mean(draws.score)
            )


def previewed(
    posterior: Target, generator: torch.Generator, rest: Iterable[GradientEstimate] | None = None
) -> Iterator[GradientEstimate]:
    """The previews, and then `rest` or the usual bridge, whose chains start afresh."""
    spent = 0.0
    for preview in previews(posterior, generator):
        spent = preview.effort
        yield preview
    rest = rest or bridge_stream(posterior, generator, 16, None, None, None, scored=True)
    for (item,), effort in in_step(rest, before=spent):
        yield item._replace(effort=effort)


def beside(
    values: Iterable[Estimate], gradients: Iterable[GradientEstimate]
) -> Iterator[GradientEstimate]:
    """One stream's values with another's gradients."""
    for (own, other), effort in in_step(values, gradients):
        yield other._replace(value=own.value, stderr=own.stderr, effort=effort)


def difference(
    first: Target, second: Target, generator: torch.Generator, burn_in: int | None
) -> Iterator[GradientEstimate]:
    """The first posterior's log marginal likelihood less the second's, from independent runs."""
    runs = (
        bridge_stream(each, generator, 16, burn_in, None, None, scored=True)
        if burn_in
        else previewed(each, generator)
        for each in (first, second)
    )
    for (a, b), effort in in_step(*runs):
        estimate = a.value - b.value, math.hypot(a.stderr, b.stderr), effort
        yield GradientEstimate(*estimate, a.gradient - b.gradient, a.covariance + b.covariance)
