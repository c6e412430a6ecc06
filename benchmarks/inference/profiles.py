"""Is the exact profile at its level where our intervals end? Are the standard errors right?"""

import time
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from heats import in_parallel
from hills import HILLS, stream
from nist_problems import NAMES, regression
from report import number, table
from scipy import optimize, stats
from searches import columns, pooled
from weak import WEAK, mixed_logit, once

from botorch_boop import confidence_region, maximize
from botorch_boop.inference.region import findings
from botorch_boop.space.space import Space

DROP, FIRST = stats.chi2.ppf(0.95, 1) / 2, 200
# Warnings about a bound or a ridge describe the likelihood, and excuse no error.
EXCUSES = "uncertain", "not confirmed", "did not converge", "better point"


@dataclass(frozen=True)
class Case:
    height: object
    bounds: dict
    objective: object
    start: object = None
    regular: bool = True


def cases(data):
    found = {k: Case(h, box, once(h, sd), regular=False) for k, (h, box, sd) in WEAK.items()}
    for name in ("rare_event", "weibull"):
        height, bounds = HILLS[name]
        found[f"{name}, sd 1.6"] = Case(height, bounds, partial(stream, height, 1.6))
    found["logit3, one value of sd 1.6"] = Case(*HILLS["logit3"], once(HILLS["logit3"][0], 1.6))
    height, bounds, objective = mixed_logit()
    found["mixed logit"] = Case(height, bounds, lambda *a: (each[:3] for each in objective(*a)))
    found["mixed logit, gradients"] = Case(height, bounds, objective)
    for name in (name for name in NAMES if name != "Lanczos3"):
        fit = regression(data, name)
        found[name] = Case(fit, fit.bounds, fit.objective(False), fit.start)
    return found


def highest(height, start, root, axis=None):
    """The exact maximum within the unit cube, with one coordinate held. `root` only scales it."""
    ways = root if axis is None else root @ np.linalg.svd(root[[axis]])[2][1:].T
    if not ways.shape[1]:
        return start, height(start)
    found = optimize.minimize(
        lambda z: -height((start + ways @ z).clip(0, 1)),
        np.zeros(ways.shape[1]),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: 0.5 - np.abs(start + ways @ z - 0.5)},
        options={"eps": 1e-6, "ftol": 1e-7},
    )
    return (
        (start + ways @ found.x, -found.fun)
        if -found.fun > height(start)
        else (start, height(start))
    )


def exact_stderr(height, top, root):
    a, b = 0.005 * root.T[:, None], 0.005 * root.T[None]
    corners = [
        np.apply_along_axis(height, -1, top + each) for each in (a + b, -a - b, a - b, b - a)
    ]
    curvature = (corners[2] + corners[3] - corners[0] - corners[1]) / 0.01**2
    return np.sqrt(np.diag(root @ np.linalg.inv(curvature) @ root.T))


def run(case, seed):
    space = Space(case.bounds)

    def height(u):
        return float(case.height(space.from_unit(torch.from_numpy(u)).numpy()))

    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = maximize(case.objective, case.bounds, x0=case.start, seed=seed, progress=False)
        caught.clear()
        start = time.perf_counter()
        region = confidence_region(fit, case.objective, seed=seed, progress=False)
        seconds = time.perf_counter() - start
    found, shape = findings(region), findings(region).surface.patches[0].shape
    root = shape.jacobian(shape.center) / (2 * shape.depth) ** 0.5
    peak, top = highest(height, found.surface.peak, root)
    misses = []
    for end, axis in zip(found.ends, found.axes, strict=True):
        miss = highest(height, end, root, axis)[1] - top + DROP
        misses.append(min(miss, 0) if min(end[axis], 1 - end[axis]) < 1e-6 else miss)
    off = np.nan
    if case.regular:
        exact = (
            exact_stderr(height, peak, root)
            * space.rates(space.from_unit(torch.tensor(peak))).numpy()
        )
        off = np.abs(np.array(list(region.stderr.values())) / exact - 1).max()
    warned = any(excuse in str(w.message) for w in caught for excuse in EXCUSES)
    print(
        list(case.bounds),
        seed,
        f"{seconds:.0f} s",
        [str(w.message)[:90] for w in caught],
        flush=True,
    )
    effort = region.effort / min(e.effort for e in fit.history)
    return {
        "items": effort,
        "seconds": seconds,
        "miss": np.abs(misses).max(),
        "stderr": off,
        "warned": warned,
    }


def row(label, runs):
    right, sure = (runs["miss"] < 0.2) | runs["warned"], runs["stderr"][~np.isnan(runs["stderr"])]
    return [
        label,
        number(np.median(runs["items"])),
        f"{np.median(runs['seconds']):.1f}",
        f"{right.sum()} of {len(right)}",
        runs["warned"].sum(),
        f"{runs['miss'].max():.2f}",
        f"{(sure < 0.1).sum()} of {len(sure)}, {sure.max():.0%}" if len(sure) else "–",
    ]


def profiles(args):
    every, seeds = cases(args.data), range(args.first_seed, args.first_seed + args.seeds)
    names = [k for k in every if not args.only or k.startswith(tuple(args.only))]
    runs = iter(
        in_parallel(lambda k, seed: run(every[k], seed), [(k, s) for k in names for s in seeds])
    )
    runs = {name: columns([next(runs) for _ in seeds]) for name in names}
    header = [
        "Likelihood",
        "Extra first items",
        "Seconds",
        "All ends within 0.2, or warned",
        "Warned",
    ]
    header += ["Worst end", "All standard errors within 10%, and the worst"]
    return table(header, [row(*each) for each in (runs | {"All": pooled(runs.values())}).items()])
