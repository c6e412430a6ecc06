"""Draw the manual's picture of a search: python docs/figure.py"""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import botorch_boop

PHASES = {
    None: "design",
    "climb": "climb",
    "refine": "refine",
    "survey": "survey",
    "audit": "audit",
}


def hill(a, b):
    """A log likelihood with a curved ridge. Its top is at (1, 1)."""
    return -2 * (a - 1) ** 2 - 12 * (b - a**2) ** 2


def objective(x, seed):
    rng, total = np.random.default_rng(seed), 0.0
    for n in itertools.count(1):
        total += rng.normal(hill(*x.tolist()), 0.3)
        yield total / n, 0.3 / n**0.5, n


result = botorch_boop.maximize(objective, {"a": (-2, 2.5), "b": (-1, 5)}, seed=0)
figure = Figure((9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
a, b = np.meshgrid(np.linspace(-2, 2.5, 300), np.linspace(-1, 5, 300))
levels = [-100, -30, -10, -3, -1]
left.clabel(left.contour(a, b, hill(a, b), levels, colors="0.7", linestyles="-"), fontsize=7)
for phase, name in PHASES.items():
    chosen = [
        (number, each)
        for number, each in enumerate(result.history, 1)
        if (each.forecast and each.forecast.purpose) == phase
    ]
    points = np.array([each.x.tolist() for _, each in chosen])
    efforts = np.array([each.effort for _, each in chosen])
    left.scatter(*points.T, s=14 * efforts, alpha=0.7, linewidths=0, zorder=3)
    right.bar([number for number, _ in chosen], efforts, label=name)
left.plot(*result.x.tolist(), "k+", markersize=12, zorder=4)
left.set(xlabel="a", ylabel="b", title="Where it evaluates (+ is the answer)")
right.set(xlabel="evaluation", ylabel="effort", title="How long it reads each estimate")
right.legend(frameon=False)
figure.savefig(Path(__file__).with_name("search.png"), dpi=110)
