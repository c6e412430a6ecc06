"""A mixed logit with nine parameters, in NumPy, so that it gives no gradients."""

import itertools
from functools import cached_property

import numpy as np
from inference.weak import choices
from scipy import optimize, special

BOUNDS = {f"b{i}": (-5, 5) for i in range(6)} | {"l11": (0.1, 3), "l21": (-3, 3), "l22": (0.1, 3)}
NEAR_THE_TOP = [-1, 0.8, 0.5, -0.5, 0.3, 0, 1, 0.3, 0.7]


class MixedLogit:
    def __init__(self, people=150):
        self.gaps, self.shape = choices(people).numpy(), (people, 2)

    def given(self, x, z):
        """`draws x people` log probabilities, given `draws x people x 2` standard normals."""
        first, second = x[6] * z[..., 0], x[7] * z[..., 0] + x[8] * z[..., 1]
        utility = self.gaps @ x[:6] + self.gaps[..., 0] * first[..., None, None]
        utility += self.gaps[..., 1] * second[..., None, None]
        return -np.log(np.exp(utility).sum(-1)).sum(-1)

    def drawn(self, x, n, generator):
        return self.given(x, generator.standard_normal((n, *self.shape)))

    def exact(self, x):
        """By Gauss–Hermite quadrature."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(16)
        z = np.array(list(itertools.product(nodes, nodes)))[:, None]
        weights = np.outer(weights, weights).reshape(-1, 1) / weights.sum() ** 2
        return special.logsumexp(self.given(np.asarray(x), z), 0, weights).sum()

    @cached_property
    def top(self):
        options = {"ftol": 1e-9}
        box = list(BOUNDS.values())
        return -optimize.minimize(
            lambda x: -self.exact(x), NEAR_THE_TOP, bounds=box, options=options
        ).fun

    def regret(self, x):
        return self.top - self.exact(x)
