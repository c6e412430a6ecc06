"""NIST's nonlinear regressions, as log likelihoods with the variance profiled out.

The files are those of the Statistical Reference Datasets. Each gives its model as a formula, its
data, two starts and the certified estimates.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
from race.hills import stream

FIRST_STDERR = 0.3
NAMES = ("Misra1a", "Misra1b", "DanWood", "Chwirut1", "Rat42", "MGH10", "MGH09", "Kirby2")
NAMES += ("Lanczos3", "Hahn1", "Gauss1", "ENSO")


class Regression:
    """Calling it gives −(n / 2) log RSS, less its value at the certified estimates.

    Attributes:
        start: NIST's second start.
        bounds: From the least to the greatest of half and twice that start and the estimate.
    """

    def __init__(self, path):
        text = Path(path).read_text("ascii")
        formula = re.search(r"^\s*y\s*=(.*?)\+\s*e\s*$", text, re.M | re.S)[1]
        self._formula = " ".join(formula.translate(str.maketrans("[]", "()")).split())
        rows = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
        self.start, self.estimate = rows[:, 1], rows[:, 2]
        self._y, self._x = np.loadtxt(text.split("Data:")[-1].splitlines()[1:]).T
        ends = np.outer([0.5, 2], rows[:, 1:3]).reshape(2, -1, 2)
        sides = zip(ends.min((0, 2)), ends.max((0, 2)), strict=True)
        self.bounds = {f"b{i + 1}": side for i, side in enumerate(sides)}
        self._least = np.square(self._residuals(self.estimate)).sum()
        jacobian = self._jacobian(self.estimate)
        self.root = np.linalg.qr(jacobian, "r").T * (len(self._y) / self._least) ** 0.5

    def __call__(self, b):
        residuals = self._residuals(np.moveaxis(np.asarray(b), -1, 0)[..., None])
        return -len(self._y) / 2 * np.log(np.square(residuals).sum(-1) / self._least)

    def gradient(self, b):
        residuals = self._residuals(b)
        return -len(self._y) * residuals @ self._jacobian(b) / (residuals @ residuals)

    def objective(self, gradients):
        return self._with_gradients if gradients else partial(stream, self, FIRST_STDERR)

    def _with_gradients(self, x, seed):
        """A first gradient's covariance is 0.09 times the information at the top."""
        x, rng, total, before = np.asarray(x), np.random.default_rng([seed, 1]), 0.0, 0
        truth, root = self.gradient(x), 10 * FIRST_STDERR * self.root
        for value, stderr, effort in stream(self, FIRST_STDERR, x, seed):
            n = effort - 100
            total, before = total + rng.normal(size=len(x)) * (n - before) ** 0.5, n
            yield value, stderr, effort, truth + root @ total / n, root @ root.T / n

    def _residuals(self, b):
        names = {name: getattr(np, name) for name in ("exp", "sin", "cos", "pi", "arctan")}
        names |= {f"b{i + 1}": each for i, each in enumerate(b)}
        return eval(self._formula, {"__builtins__": {}}, {**names, "x": self._x}) - self._y

    def _jacobian(self, b):
        """By complex steps, which are exact to rounding."""
        return np.array([self._residuals(b + h).imag for h in 1e-30j * np.eye(len(b))]).T / 1e-30


def regression(data, name):
    return Regression(Path(data) / "nist" / f"{name}.dat")
