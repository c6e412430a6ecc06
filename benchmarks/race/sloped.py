"""The hills as streams with noisy gradients."""

import numpy as np
from race.hills import HILLS, regression, stream
from scipy import special


def gradient(name, x):
    """Exact for the logits, and by central differences within the box for the others."""
    if name.startswith("logit"):
        X, y = regression(len(x))
        return (y - special.expit(X @ x)) @ X
    height, bounds = HILLS[name]
    low, high = np.array(list(bounds.values())).T
    steps = np.diag(1e-7 * (high - low))
    ends = [((x + step).clip(low, high), (x - step).clip(low, high)) for step in steps]
    return np.array([(height(a) - height(b)) / (a - b).sum() for a, b in ends])


def sloped(name, first_stderr, first_error, x, seed, spoil=None, silent_below=0):
    """`hills.stream`, with a gradient whose first item has errors of `first_error`.

    `spoil` is done to the gradient. Below an effort of `silent_below` there is no value.
    """
    x, rng, total, before = np.asarray(x), np.random.default_rng([seed, 1]), 0.0, 0
    truth = gradient(name, x) if spoil is None else spoil(gradient(name, x))
    for value, stderr, effort in stream(HILLS[name][0], first_stderr, x, seed):
        n = effort - 100
        total, before = total + rng.normal(size=len(x)) * (n - before) ** 0.5, n
        estimate = (np.nan, np.inf) if effort < silent_below else (value, stderr)
        error = np.broadcast_to(10 * first_error / n**0.5, len(x))
        yield *estimate, effort, truth + 10 * first_error * total / n, error
