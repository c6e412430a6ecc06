"""Two experiments whose score is a mean over seeds: a network's training, and a controller."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax
from sklearn.datasets import load_digits

# Each with its slope, as a function of its own value.
ACTIVATIONS = {
    "relu": (lambda z: np.maximum(z, 0), lambda h: h > 0),
    "tanh": (np.tanh, lambda h: 1 - h * h),
    "sigmoid": (lambda z: (1 + np.tanh(z / 2)) / 2, lambda h: h * (1 - h)),
}
ROWS, TEST_ROWS, STEPS, WIDEST = 100, 300, 25, 64


@cache
def digits():
    X, y = load_digits(return_X_y=True)
    return (X / 16).astype(np.float32), np.eye(10, dtype=np.float32)[y]


def network(params, seed):
    """Minus the test loss of one hidden layer, after Adam on a random part of the digits.

    It is in NumPy, which at this size is several times as quick as torch.
    """
    rng, width = np.random.default_rng(seed), params["width"]
    rows, (act, slope) = rng.permutation(len(digits()[0])), ACTIVATIONS[params["act"]]
    (X, Y), (X_test, Y_test) = (
        [each[part] for each in digits()] for part in (rows[:ROWS], rows[-TEST_ROWS:])
    )
    # Each row has one unit's weights in, and then its weights out.
    W = rng.uniform(-1, 1, (width, 74)).astype(np.float32)
    W *= np.r_[np.full(64, 64**-0.5), np.full(10, width**-0.5)].astype(np.float32)
    mean, square = 0 * W, 0 * W
    for step in range(1, STEPS + 1):
        hidden = act(X @ W[:, :64].T)
        odds = np.exp((logits := hidden @ W[:, 64:]) - logits.max(1, keepdims=True))
        error = (odds / odds.sum(1, keepdims=True) - Y) / ROWS
        inner = error @ W[:, 64:].T * slope(hidden)
        gradient = np.hstack([inner.T @ X, hidden.T @ error]) + params["decay"] * W
        mean, square = 0.9 * mean + 0.1 * gradient, 0.999 * square + 0.001 * gradient**2
        size = np.sqrt(square / (1 - 0.999**step)) + 1e-8
        W -= params["rate"] / (1 - 0.9**step) * mean / size
    logs = log_softmax(act(X_test @ W[:, :64].T) @ W[:, 64:], 1)
    return float((logs * Y_test).sum(1).mean())


def cart_pole(params, seed):
    """The mean reward of a linear controller, with noisy sensors and gusts. A fall ends it.

    The equations and the constants are those of Barto, Sutton and Anderson (1983).
    """
    rng, gains, total = np.random.default_rng(seed), list(params.values()), 0.0
    x, v, angle, spin = rng.uniform(-0.1, 0.1, 4).tolist()
    misread = rng.normal(size=(200, 4)) @ (np.array([0.05, 0.1, 0.02, 0.2]) * gains)
    for error, gust in zip(misread.tolist(), rng.normal(0, 5, 200).tolist(), strict=True):
        force = gains[0] * x + gains[1] * v + gains[2] * angle + gains[3] * spin + error
        force, sin, cos = max(-10, min(10, force)), math.sin(angle), math.cos(angle)
        push = (force + gust + 0.05 * spin**2 * sin) / 1.1
        turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        x, v = x + 0.02 * v, v + 0.02 * (push - 0.05 * turn * cos / 1.1)
        angle, spin = angle + 0.02 * spin, spin + 0.02 * turn
        if abs(x) > 2.4 or abs(angle) > 0.21:
            break
        total += 1 - (angle / 0.21) ** 2 - x * x / 2.4 - force**2 / 400
    return total / 200


class Experiment(NamedTuple):
    """With its budget in runs, and the runs for each trial that the peers are tried at."""

    run: Callable
    bounds: dict
    budget: int
    for_tpe: tuple
    for_gp: tuple


EXPERIMENTS = {
    "A network": Experiment(
        network,
        {
            "rate": (1e-4, 1, "log"),
            "decay": (1e-6, 0.1, "log"),
            "width": (4, WIDEST, "int", "log"),
            "act": list(ACTIVATIONS),
        },
        budget=600,
        for_tpe=(3, 8, 20),
        for_gp=(10, 20),
    ),
    "A cart-pole": Experiment(
        cart_pole,
        {"x": (-5, 15), "v": (-5, 15), "angle": (0, 120), "spin": (0, 30)},
        budget=1000,
        for_tpe=(5, 12, 30),
        for_gp=(15, 30),
    ),
}
