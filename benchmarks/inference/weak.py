"""Likelihoods that barely identify their parameters, and a mixed logit."""

import itertools
import math

import numpy as np
import torch
from race.hills import data_rng


def once(height, sd):
    """An objective that gives one value, and cannot be read any further."""
    return lambda x, seed: (height(np.asarray(x)) + sd * np.random.default_rng(seed).normal(), sd)


def product(x):
    return -50 * (x[0] * x[1] - 1) ** 2


def difference(x):
    """Only a − 2 b is identified, beside a parameter that is."""
    return -30 * (x[0] - 2 * x[1] - 1) ** 2 - 10 * (x[2] - 0.3 * (x[0] - 2 * x[1])) ** 2


def arc(x):
    """A ridge that no logarithm straightens."""
    return -100 * (math.hypot(*x) - 2) ** 2


def kalman(y, *parameters):
    """An AR(2) state with innovations of sd q, seen with noise of sd r."""
    (a, b, q, r), total = map(float, parameters), 0.0
    now, last, p, c, s = 0.0, 0.0, 4.0, 0.0, 4.0  # Two states, their variances and covariance.
    for seen in y.tolist():
        variance, error = p + r * r, seen - now
        total -= (math.log(2 * math.pi * variance) + error**2 / variance) / 2
        now, last = now + p * error / variance, last + c * error / variance
        p, c, s = p - p * p / variance, c - p * c / variance, s - c * c / variance
        now, last = a * now + b * last, now
        p, c, s = a * a * p + 2 * a * b * c + b * b * s + q * q, a * p + b * c, p
    return total


def _faint():
    rng, state = data_rng(12), [0.0]
    for _ in range(320):
        state.append(0.8 * state[-1] + 0.6 * rng.normal())
    return np.array(state[-120:]) + 0.8 * rng.normal(size=120)


_FAINT = _faint()


def _drifting():
    rng, state = data_rng(2), [1.0, 1.0]
    for _ in range(120):
        state.append(0.5 * state[-1] + 0.525 * state[-2] + 0.8 * rng.normal())
    return np.array(state[-120:]) + 0.7 * rng.normal(size=120)


DRIFTING = _drifting()
UNIT_ROOT_BOUNDS = {"a": (0, 1), "b": (0, 1), "q": (0.1, 3, "log"), "r": (0.3, 3, "log")}
UNIT_ROOT_TOP = -184.69


def unit_root(x):
    """Under a + b < 1, beyond which it raises, its top lies on that constraint."""
    if x[0] + x[1] >= 1:
        raise ValueError("the state is not stationary")
    return kalman(DRIFTING, *x)


def faint_noise(x):
    """The profile of r levels off: at its lower bound it is only 0.98 below the top."""
    a, q, r, mean = x
    return kalman(_FAINT - mean, a, 0, q, r)


_DOSE = np.linspace(0.2, 2, 12)
_RATE = 3 * _DOSE / (6 + _DOSE) + 0.05 * data_rng(1).normal(size=12)


def saturation(x):
    """Michaelis and Menten's law, at doses too low to show where it levels off."""
    return -np.square(_RATE - x[0] * _DOSE / (x[1] + _DOSE)).sum() / (2 * 0.05**2)


# Each with its bounds, and the sd of its noise.
WEAK = {
    "product": (product, {"a": (0.2, 4), "b": (0.2, 4)}, 0.05),
    "faint_noise": (
        faint_noise,
        {"a": (0, 0.99), "q": (0.05, 3, "log"), "r": (0.05, 3, "log"), "mean": (-3, 3)},
        0.1,
    ),
    "difference": (difference, {"a": (-5, 5), "b": (-5, 5), "c": (-5, 5)}, 0.2),
    "arc": (arc, {"a": (0, 3), "b": (0, 3)}, 0.1),
    "saturation": (saturation, {"top": (0.1, 100), "half": (0.1, 100)}, 0.1),
}


def choices(people=150, tasks=6):
    """Each alternative's attributes, less those of the one that was chosen."""
    rng = data_rng(1)
    X, z = rng.normal(size=(people, tasks, 3, 6)), rng.normal(size=(people, 2))
    tastes = np.array([-1, 0.8, 0.5, -0.5, 0.3, 0]) + np.pad(
        z @ [[1, 0.3], [0, 0.7]], [(0, 0), (0, 4)]
    )
    utility = np.einsum("ntjk,nk->ntj", X, tastes) + rng.gumbel(size=(people, tasks, 3))
    return torch.tensor(X - np.take_along_axis(X, utility.argmax(-1)[..., None, None], 2))


def choice_log_density(gaps, x, z):
    """`draws x people` log probabilities, given `draws x people x 2` standard normals."""
    first, second = x[6] * z[..., 0], x[7] * z[..., 0] + x[8] * z[..., 1]
    extra = gaps[..., 0] * first[..., None, None] + gaps[..., 1] * second[..., None, None]
    return -(gaps @ x[:6] + extra).exp().sum(-1).log().sum(-1)


LOGIT_BOUNDS = {f"b{i}": (-5, 5) for i in range(6)}
LOGIT_BOUNDS |= {"l11": (0.001, 10, "log"), "l21": (-3, 3), "l22": (0.001, 10, "log")}


def mixed_logit(nodes=12):
    """Its log likelihood by quadrature, its bounds, and a noisy stream with gradients."""
    gaps, (points, weights) = choices(), np.polynomial.hermite_e.hermegauss(nodes)
    z = torch.tensor(list(itertools.product(points, points)))[:, None]
    log_weights = torch.tensor(np.outer(weights, weights) / weights.sum() ** 2).log().view(-1, 1)

    def height(x):
        return (log_weights + choice_log_density(gaps, torch.as_tensor(x), z)).logsumexp(0).sum()

    def objective(x, seed):
        value = height(x.requires_grad_())
        exact = np.r_[value.item(), torch.autograd.grad(value, x)[0]]
        rng, sd, total, n = np.random.default_rng(seed), np.r_[1.5, [0.5] * 9], 0, 0
        while True:
            more = max(1, n // 3)
            total, n = total + rng.normal(size=10) * more**0.5, n + more
            estimate, error = exact + sd * total / n, sd / n**0.5
            yield estimate[0], error[0], n, estimate[1:], error[1:]

    return height, LOGIT_BOUNDS, objective
