"""The configurations of the one search loop, by name."""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_boop.search.methods.base import Method
from botorch_boop.search.methods.local import Parts
from botorch_boop.search.published import PaperStep, SkboStep


def _latin_hypercube(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """The most even of a few Latin hypercubes."""
    sampler = qmc.LatinHypercube(d, seed=rng)
    return torch.from_numpy(min((sampler.random(n) for _ in range(30)), key=qmc.discrepancy))


def _centred_hypercube(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """Points in the middle of their strata, since a likelihood is at its worst on the bounds."""
    return ((n * _latin_hypercube(n, d, rng)).floor() + 0.5) / n


def _uniform(n: int, d: int, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.random((n, d)))


METHODS = {
    "boop": Method(
        _centred_hypercube,
        Parts().step,
        initial_points=lambda d: d + 2,
        max_evaluations=lambda d: 200 + 100 * d,
        initial_width=0.5,
        gradients=True,
    ),
    "paper": Method(
        _uniform,
        PaperStep,
        initial_points=lambda d: 2,
        max_evaluations=lambda d: 150,
        max_effort=10_000,
        initial_stderr=0.0,
    ),
    "skbo": Method(
        _latin_hypercube,
        SkboStep,
        initial_points=lambda d: 10 * d,
        max_evaluations=lambda d: 25 * d,
    ),
}
