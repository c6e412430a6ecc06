"""Log likelihoods that are cheap and exact, to which a benchmark adds noise.

`HILLS[name]` is (height, bounds). A height is 0 at its maximum, so its negative is the regret.
"""

from functools import cache, partial

import numpy as np
from scipy import optimize, signal, special, stats


def data_rng(seed):
    """For a problem's made-up data, which `pytest --shift-seeds` must leave as they are."""
    return np.random.Generator(np.random.PCG64(seed))


def stream(height, first_stderr, x, seed, claimed=1.0):
    """A running mean after a burn-in of 100, with 100 draws in its first estimate.

    `claimed` scales the standard error that it reports.
    """
    rng, total, n, truth = np.random.default_rng(seed), 0.0, 0, height(np.asarray(x))
    while True:
        more = max(100, int(0.3 * n))
        total, n = total + rng.normal() * more**0.5, n + more
        yield truth + 10 * first_stderr * total / n, claimed * 10 * first_stderr / n**0.5, 100 + n


def skewed_stream(height, first_stderr, x, seed):
    """The same from log-normal draws, with the standard error that they themselves suggest."""
    rng, draws, truth = np.random.default_rng(seed), np.zeros(0), height(np.asarray(x))
    while True:
        more = rng.lognormal(size=max(100, int(0.3 * len(draws)))) - np.e**0.5
        draws = np.r_[draws, more * 10 * first_stderr / (np.e**2 - np.e) ** 0.5]
        yield truth + draws.mean(), draws.std(ddof=1) / len(draws) ** 0.5, 100 + len(draws)


def narrow_hills(seed):
    """Three hills at random in the unit cube. The highest, at 0, is the narrowest."""
    tops = np.random.default_rng(seed).uniform(0.15, 0.85, (3, 3))
    widths, heights = np.array([0.04, 0.05, 0.065]), -np.array([0, 2, 4])

    def height(x):
        return special.logsumexp(heights - ((x - tops) ** 2).sum(1) / (2 * widths**2))

    return _levelled(height, tops[0], *[(0.0, 1.0)] * 3)


def ridge(x):
    """Thirty times as long as it is wide, tilted, and bent."""
    along, across = (x[0] + x[1] - 1.25) / 2**0.5, (x[0] - x[1] + 0.15) / 2**0.5
    return -20 * along**2 - 18_000 * (across - 0.1 * along**2) ** 2


def multimodal(x):
    """Five hills, 0 to 8 nats below the best, which is not the widest."""
    tops = np.array([[0.8, 0.25], [0.3, 0.35], [0.25, 0.8], [0.7, 0.75], [0.5, 0.05]])
    widths, heights = np.array([0.04, 0.06, 0.04, 0.05, 0.03]), -np.array([0, 2, 4, 6, 8])
    return special.logsumexp(heights - ((x - tops) ** 2).sum(1) / (2 * widths**2))


_ROTATION = np.linalg.qr(data_rng(0).normal(size=(6, 6)))[0]


def six(x):
    """Rotated and skewed, as a Poisson regression's log likelihood is."""
    z = 2 * (x - np.linspace(0.25, 0.65, 6)) @ _ROTATION
    return np.array([10, 20, 40, 80, 160, 320]) @ (1 + z - np.exp(z))


def banana(x):
    """Rosenbrock's curved valley."""
    a, b = 4 * x - 2
    return -((1 - a) ** 2) - 100 * (b - a**2) ** 2


def walls(x):
    """A Poisson regression whose box reaches millions of nats below the top."""
    z = 15 * (x - [0.3, 0.6, 0.45]) @ (np.eye(3) + 0.5 * np.eye(3, k=1))
    return 5 * (1 + z - np.exp(z)).sum()


def cone(x):
    """Straight flanks and a sharp top, as a robust loss has."""
    z = 40 * (x - [0.3, 0.6, 0.45]) @ (np.eye(3) + 0.5 * np.eye(3, k=1))
    return (0.3 - np.hypot(z, 0.3)).sum()


def shelf(x):
    """Flat on one side of the top and steep on the other, as a small variance's logarithm is."""
    ratio = (1 + np.exp(12 * (x - [0.55, 0.7, 0.4]))) / 2
    return np.array([5, 20, 80]) @ (1 - np.log(ratio) - 1 / ratio)


def rare_event(x):
    """A rate of 4 in 900, in a box that runs to 1, beside a mean and a log scale."""
    rate, mean, log_sd = x
    normal = log_sd + (1 + (mean - 0.3) ** 2) / (2 * np.exp(2 * log_sd))
    return 4 * np.log(rate) + 896 * np.log1p(-rate) - 200 * normal


_SQUARES = np.array([0.7, 1.1, 2.0, 0.9, 4.0, 1.5])


def components(x):
    """Six log variance components: steep above the top, and level below it."""
    variance = 0.5 + np.exp(x)
    return -5 * (np.log(variance) + _SQUARES / variance).sum()


@cache
def _returns():
    rng, variance, y = data_rng(0), 1.0, [0.0]
    for _ in range(1000):
        variance = 0.1 + 0.12 * y[-1] ** 2 + 0.78 * variance
        y.append(variance**0.5 * rng.normal())
    return np.square(y)


def garch(x):
    """GARCH(1, 1) on 1,000 returns: a curved ridge."""
    (omega, alpha, beta), squares = x, _returns()
    variance = signal.lfilter([1], [1, -beta], omega + alpha * squares[:-1], zi=[beta])[0]
    return -(np.log(variance) + squares[1:] / variance).sum() / 2


@cache
def regression(d):
    rng = data_rng(d)
    X = rng.normal(size=(40 * d + 100, d)) + 0.6 * rng.normal(size=(40 * d + 100, 1))
    return X, rng.random(len(X)) < special.expit(X @ rng.uniform(-1, 1, d) * min(1, 2 / d**0.5))


def logit(x):
    """A logistic regression on correlated covariates."""
    X, y = regression(len(x))
    return special.log_expit(np.where(y, 1, -1) * (X @ x)).sum()


@cache
def _persistent():
    rng = data_rng(1)
    return signal.lfilter([1], [1, -0.985], 0.1 * rng.normal(size=300))


def persistence(x):
    """An AR(1) whose root is near 1 and whose variance is near 0, both on linear scales."""
    (mean, root, variance), y = x, _persistent() - x[0]
    squares = (1 - root**2) * y[0] ** 2 + np.square(y[1:] - root * y[:-1]).sum()
    return (np.log(1 - root**2) - len(y) * np.log(variance) - squares / variance - mean**2) / 2


@cache
def _counts():
    rng = data_rng(2)
    y = rng.negative_binomial(1.5, 1.5 / (1.5 + 12), 400) * (rng.random(400) > 0.04)
    return np.unique(y, return_counts=True)


def inflated(x):
    """Negative binomial counts with a small share of extra zeros, on linear scales."""
    (share, size, mean), (y, times) = x, _counts()
    chance = stats.nbinom.pmf(y, size, size / (size + mean))
    return times @ np.log(share * (y == 0) + (1 - share) * chance + 1e-300)


@cache
def _lifetimes():
    rng = data_rng(3)
    dose = rng.uniform(1, 3, 60)
    life = np.exp(4 - 0.8 * dose) * rng.weibull(1.6, 60)
    return dose, life.clip(max=15), life < 15


def weibull(x):
    """A Weibull regression with censoring, on an uncentred dose and a linear scale."""
    (scale, slope, shape), (dose, life, seen) = x, _lifetimes()
    z = shape * (np.log(life / scale) - slope * dose)
    return (seen * (np.log(shape / life) + z) - np.exp(z)).sum()


@cache
def _heavy():
    return 2 + 1.5 * data_rng(4).standard_t(3, 150)


def student(x):
    """Student's t, with its location, scale and degrees of freedom on linear scales."""
    return stats.t.logpdf(_heavy(), x[2], x[0], x[1]).sum()


@cache
def _two_groups():
    rng = data_rng(5)
    return np.where(rng.random(200) < 0.42, -1.5, 1.5) + rng.normal(size=200)


def mixture(x):
    """Two normals with weights 0.45 and 0.55. Swapping their means gives a slightly lower hill."""
    each = stats.norm.logpdf(_two_groups()[:, None], x[:2], x[2]) + np.log([0.45, 0.55])
    return special.logsumexp(each, 1).sum()


def plateau(x):
    """Along the first axis, a long shelf slopes away from a top that lies at its far end."""
    shelf = 8 * np.exp(-(((x[0] - 0.88) / 0.07) ** 2) / 2) - 1.5 * x[0]
    return shelf - 200 * (x[1] - 0.4) ** 2 - 100 * (x[2] - 0.6) ** 2


@cache
def _floods():
    return stats.genextreme.ppf(data_rng(6).random(80), -0.15, 120, 35)


def gumbel(x):
    """Yearly maxima, in their own units, under a Gumbel law."""
    return stats.gumbel_r.logpdf(_floods(), *x).sum()


@cache
def _litters():
    rng = data_rng(7)
    return rng.binomial(12, rng.beta(2, 6, 120))


def litters(x):
    """Beta-binomial counts, by their two shapes on linear scales: a ridge along their ratio."""
    return stats.betabinom.logpmf(_litters(), 12, *x).sum()


@cache
def _spending():
    rng = data_rng(8)
    income = rng.uniform(20, 80, 200)
    return income, (0.4 * income - 15 + 8 * rng.normal(size=200)).clip(0)


def tobit(x):
    """Spending on an uncentred income, censored at zero."""
    (level, slope, sd), (income, spent) = x, _spending()
    z = (spent - level - slope * income) / sd
    return np.where(spent > 0, stats.norm.logpdf(z) - np.log(sd), special.log_ndtr(z)).sum()


def _box(*sides):
    return {f"x{i}": side for i, side in enumerate(sides)}


def _less(height, top, x):
    return float(height(np.asarray(x)) - top)


def _levelled(height, start, *sides):
    """Subtract the maximum, which SciPy finds from a start near it."""
    found = optimize.minimize(lambda x: -height(x), start, bounds=sides, tol=1e-14)
    found = optimize.minimize(lambda x: -height(x), found.x, method="Nelder-Mead", bounds=sides)
    return partial(_less, height, -found.fun), _box(*sides)


_UNIT = (0.0, 1.0)
HILLS = {
    **{hill.__name__: (hill, _box(*[_UNIT] * 2)) for hill in (ridge, multimodal, banana)},
    **{hill.__name__: (hill, _box(*[_UNIT] * 3)) for hill in (walls, cone, shelf)},
    "six": (six, _box(*[_UNIT] * 6)),
    "rare_event": _levelled(rare_event, [4 / 900, 0.3, 0], (0.002, 0.99), (-3, 3), (-2, 2)),
    "components": _levelled(components, np.log(_SQUARES - 0.5), *[(-8, 4)] * 6),
    "garch": _levelled(garch, [0.1, 0.1, 0.8], (0.005, 1), (0.005, 0.5), (0.01, 0.98)),
    **{f"logit{d}": _levelled(logit, np.zeros(d), *[(-3, 3)] * d) for d in (3, 10, 15, 20, 30)},
    "persistence": _levelled(persistence, [0, 0.98, 0.01], (-5, 5), (-0.5, 0.999), (0.002, 2)),
    "inflated": _levelled(inflated, [0.04, 1.5, 12], (0.0, 0.9), (0.05, 40), (0.5, 100)),
    "weibull": _levelled(weibull, [55, -0.8, 1.6], (5, 400), (-2, 0.5), (0.5, 4)),
    "student": _levelled(student, [2, 1.5, 3], (-5, 5), (0.2, 6), (1, 30)),
    "mixture": _levelled(mixture, [-1.5, 1.5, 1], (-4, 4), (-4, 4), (0.4, 3)),
    "gumbel": _levelled(gumbel, [120, 40], (20, 400), (10, 200)),
    "litters": _levelled(litters, [2, 6], (0.2, 15), (0.2, 30)),
    "tobit": _levelled(tobit, [-15, 0.4, 8], (-60, 30), (-0.5, 1.5), (2, 30)),
    "plateau": _levelled(plateau, [0.88, 0.4, 0.6], *[_UNIT] * 3),
}
