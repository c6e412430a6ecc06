"""The hills with noise that a seed shares, in full, in part or not at all."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from race.hills import HILLS, data_rng
from scipy import optimize

WAVES = 12


class Problem(NamedTuple):
    objective: Callable
    bounds: dict
    regret: Callable
    start: None = None


class Noise(NamedTuple):
    """The sd of each part of a first item's error.

    The `tilt` is per standard error, along one direction. So one seed's top lies about tilt² / 2
    below the true one. The `waves` are smooth, and a few standard errors long.
    """

    offset: float = 0.0
    tilt: float = 0.0
    waves: float = 0.0
    white: float = 0.0


NOISES = {
    "fully shared": Noise(offset=5),
    "partly shared": Noise(offset=1, tilt=0.2, waves=0.3, white=0.15),
    "not shared": Noise(white=0.5),
    "a far top": Noise(offset=1, tilt=1.5),
}


@cache
def _frame(name):
    """The top of a hill, and a matrix that turns offsets from it into standard errors."""
    height, bounds = HILLS[name]
    box = [side[:2] for side in bounds.values()]
    starts = data_rng(0).uniform(*np.transpose(box), (8, len(box)))
    fits = [optimize.minimize(lambda x: -height(x), x, bounds=box) for x in starts]
    top = min(fits, key=lambda fit: fit.fun).x
    steps = np.diag(1e-4 * np.abs(top).clip(1e-3))
    H = [[height(top + a - b) + height(top - a + b) - height(top + a + b) - height(top - a - b)
          for a in steps] for b in steps] / (4 * np.outer(*[steps.diagonal()] * 2))  # fmt: skip
    values, vectors = np.linalg.eigh(H)
    return top, vectors * np.sqrt(np.abs(values))


def shared_stream(height, top, root, noise, x, seed):
    """A running mean, with 100 draws in its first item and a true standard error."""
    x, fixed = np.asarray(x), data_rng(1)
    z = (x - top) @ root
    way = fixed.normal(size=len(z))
    phases = fixed.normal(size=(WAVES, len(z))) @ z / 3 + fixed.uniform(0, 2 * np.pi, WAVES)
    tilt = noise.tilt * z @ way / np.linalg.norm(way)
    parts = np.r_[noise.offset, tilt, noise.waves * np.cos(phases) * (2 / WAVES) ** 0.5]
    shared, own = (
        np.random.default_rng(seed),
        np.random.default_rng([seed, zlib.crc32(x.tobytes())]),
    )
    total, n, truth, sd = 0.0, 0, height(x), 10 * np.hypot(np.linalg.norm(parts), noise.white)
    while True:
        more = max(100, int(0.3 * n))
        draw = shared.normal(size=len(parts)) @ parts + noise.white * own.normal()
        total, n = total + 10 * draw * more**0.5, n + more
        yield truth + total / n, sd / n**0.5, n


def seeded(name, noise):
    height, bounds = HILLS[name]
    objective = partial(shared_stream, height, *_frame(name), noise)
    return Problem(objective, bounds, lambda x: -height(x))


def quadratic(d, noise):
    """Its curvatures span a factor of ten, along random axes."""
    rng = data_rng(0)
    root = np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(5, 50, d) ** 0.5
    top = rng.uniform(-1, 1, d)

    def height(x):
        return -np.square((x - top) @ root).sum() / 2

    bounds = {f"x{i}": (-3, 3) for i in range(d)}
    return Problem(partial(shared_stream, height, top, root, noise), bounds, lambda x: -height(x))
