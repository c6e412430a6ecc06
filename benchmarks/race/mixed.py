"""Made-up problems with integers and choices, whose best legal point is known."""

import itertools
import zlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Mixed(NamedTuple):
    """`height` takes a dict. A first item has an error of `sd`, of which `white` is its own."""

    height: Callable
    bounds: dict
    sd: float = 0.3
    white: float = 1.0
    constraint: Callable | None = None

    def __call__(self, params, seed):
        point = zlib.crc32(repr(params).encode())
        shared, own = np.random.default_rng(seed), np.random.default_rng([seed, point])
        truth, total, n = self.height(params), 0.0, 0
        while True:
            more = max(1, n // 2)
            error = (1 - self.white**2) ** 0.5 * shared.normal() + self.white * own.normal()
            total, n = total + error * more**0.5, n + more
            yield truth + self.sd * total / n, self.sd / n**0.5, n


def levels(side):
    if isinstance(side[0], str):
        return list(side)
    return range(side[0], side[1] + 1) if "int" in side else None


@cache
def top(name):
    """By trying every combination of the discrete parameters, with SciPy on the others."""
    problem = PROBLEMS[name]
    discrete = {k: each for k, side in problem.bounds.items() if (each := levels(side))}
    box = {k: side[:2] for k, side in problem.bounds.items() if k not in discrete}
    allowed, best = problem.constraint or (lambda p: 1.0), -np.inf
    for values in itertools.product(*discrete.values()):

        def at(x, values=values):
            return dict(zip([*discrete, *box], [*values, *x], strict=True))

        x = np.mean(list(box.values()), 1) if box else []
        if box:
            inside = {"type": "ineq", "fun": lambda x: allowed(at(x)) - 1e-9}
            loss = lambda x: -problem.height(at(x))  # noqa: E731
            x = optimize.minimize(loss, x, bounds=list(box.values()), constraints=inside).x
        if allowed(at(x)) >= 0:
            best = max(best, problem.height(at(x)))
    return best


def own_tops(p):
    """The best choice is the worst in the middle of the box, and at the others' tops."""
    a, b, height = {"x": (0.3, 0.5, 0), "y": (0.5, 0.6, -1), "z": (0.85, 0.15, 0.4)}[p["kind"]]
    return height - 30 * (p["a"] - a) ** 2 - 20 * (p["b"] - b + 0.5 * (p["a"] - a)) ** 2


def training(p):
    """Like a network's score: each optimiser has its own best rate."""
    rate, height = {"adam": (-2.5, 0), "sgd": (-1, -0.15), "sign": (-3.5, -4)}[p["optimiser"]]
    width = np.log(p["width"] / 40)
    return height - 2 * (np.log10(p["rate"]) - rate + 0.3 * width) ** 2 - 2 * width**2


UNIT, TABLE = (0.0, 1.0), np.random.default_rng(0).normal(size=(5, 4))
PROBLEMS = {
    "A fine integer": Mixed(
        lambda p: -(((p["n"] - 61.7) / 12) ** 2) - 20 * (p["a"] - 0.2 - p["n"] / 200) ** 2,
        {"n": (1, 200, "int"), "a": UNIT},
    ),
    "Two steep levels, nearly tied": Mixed(
        lambda p: -40 * (p["n"] - 4.497) ** 2 - 30 * (p["a"] - p["n"] / 9) ** 2 - 9 * p["b"] ** 2,
        {"n": (0, 9, "int"), "a": UNIT, "b": (-1, 2)},
    ),
    "A valley across the lattice": Mixed(
        lambda p: -8 * (p["n"] + 2 * p["m"] - 30.3) ** 2 - 0.05 * (p["n"] - p["m"] - 4) ** 2,
        {"n": (0, 30, "int"), "m": (0, 30, "int")},
    ),
    "Four integers, shared seeds": Mixed(
        lambda p: -sum(k * (p[f"n{k}"] - 2.3 * k - 0.2 * p["n1"]) ** 2 / 3 for k in range(1, 5)),
        {f"n{k}": (0, 12, "int") for k in range(1, 5)},
        sd=2.0,
        white=0.1,
    ),
    "On a constraint": Mixed(
        lambda p: 9 * np.log1p(p["n"]) + 5 * np.log1p(p["m"]) + 3 * np.log1p(p["a"]),
        {"n": (0, 12, "int"), "m": (0, 12, "int"), "a": (0, 6)},
        constraint=lambda p: 20 - 2 * p["n"] - p["m"] - p["a"],
    ),
    "Choices with their own tops": Mixed(own_tops, {"kind": ["x", "y", "z"], "a": UNIT, "b": UNIT}),
    "A rate, a width and a choice": Mixed(
        training,
        {
            "rate": (1e-5, 1, "log"),
            "width": (4, 256, "int", "log"),
            "optimiser": ["sgd", "sign", "adam"],
        },
        sd=1.0,
        white=0.2,
    ),
    "Twenty choices": Mixed(
        lambda p: 0.3 * TABLE["abcde".index(p["row"]), "wxyz".index(p["column"])],
        {"row": list("abcde"), "column": list("wxyz")},
    ),
    "The same, shared seeds": Mixed(
        lambda p: 0.3 * TABLE["abcde".index(p["row"]), "wxyz".index(p["column"])],
        {"row": list("abcde"), "column": list("wxyz")},
        sd=3.0,
        white=0.1,
    ),
    "A small grid": Mixed(
        lambda p: -0.2 * (p["n"] - 2.45) ** 2 - 0.3 * abs(p["m"] - 1),
        {"n": (0, 5, "int"), "m": (0, 3, "int")},
    ),
}
