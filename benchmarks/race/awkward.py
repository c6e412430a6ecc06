"""Noise that grows with the fall, that is not reported and varies, or that has outliers."""

import numpy as np
from race.hills import HILLS, data_rng
from race.seeded import Problem

_SAMPLE = data_rng(0).normal(0.3, 1.2, 500)


def normal_height(x):
    def height(mean, sd):
        return -500 * np.log(sd) - ((_SAMPLE - mean) ** 2).sum() / (2 * sd**2)

    return height(*np.asarray(x)) - height(_SAMPLE.mean(), _SAMPLE.std())


def noisier_further_down(x, seed):
    """As with most simulated likelihoods, the error grows with the fall."""
    value = normal_height(x)
    rng, total, n, sd = np.random.default_rng(seed), 0.0, 0, 0.3 - 0.2 * value
    while True:
        more = max(1, n // 2)
        total, n = total + rng.normal() * more**0.5, n + more
        yield value + sd * total / n, sd / n**0.5, n


def training_loss(x):
    """Above its least, which is at a rate of 0.001 and a dropout of 0.4."""
    return 0.05 * ((np.log10(x[0]) + 3) ** 2 + 4 * (x[1] - 0.4) ** 2)


def uneven_noise(x, seed):
    """A bare float, whose noise grows eighty times with the learning rate."""
    x = np.asarray(x)
    noise = (0.005 + 0.4 * (x[0] / 0.1) ** 0.7) * np.random.default_rng(seed).normal()
    return -training_loss(x) - noise


def with_outliers(x, seed):
    """One value in twenty has twenty times the noise."""
    rng = np.random.default_rng(seed)
    return HILLS["logit3"][0](np.asarray(x)) + rng.normal() * (4.0 if rng.random() < 0.05 else 0.2)


def by_height(x, seed):
    height = HILLS["logit3"][0](np.asarray(x))
    return height + (0.1 - 0.15 * height) * np.random.default_rng(seed).normal()


def _below_the_top(x):
    return -HILLS["logit3"][0](x)


FURTHER_DOWN = Problem(
    noisier_further_down, {"mean": (-5, 5), "sd": (0.02, 5)}, lambda x: -normal_height(x)
)
BARE = {
    "By the place": Problem(
        uneven_noise, {"rate": (1e-5, 0.1, "log"), "drop": (0, 1)}, training_loss
    ),
    "By the height": Problem(by_height, HILLS["logit3"][1], _below_the_top),
    "With outliers": Problem(with_outliers, HILLS["logit3"][1], _below_the_top),
}


def dearest_hopeless_share(result):
    """The largest share of the effort that any point 30 nats down took."""
    efforts = [e.effort for e in result.history if normal_height(e.x) < -30]
    return max(efforts, default=0.0) / result.effort
