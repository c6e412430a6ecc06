"""`sample_posterior` on first items of sd 1: left to itself, beside PyVBMC, and with gradients."""

import json
import time
import warnings
from functools import partial

import numpy as np
from heats import in_parallel
from hills import stream
from reference import distance, reference
from report import number, table
from searches import columns, pooled
from targets import HELD_OUT, TARGETS, TUNED

from botorch_boop import sample_posterior

FIRST = 200


def run(target, exact, seed, objective=None, **settings):
    objective = objective or partial(stream, lambda x: float(target.log_likelihood(x)), 1.0)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = sample_posterior(
            objective, target.bounds, x0=target.start, seed=seed, progress=False, **settings
        )
    error, said = found.log_evidence - exact[1], [str(w.message) for w in caught]
    return {
        "seconds": time.perf_counter() - start,
        "items": found.effort / FIRST,
        "distance": distance(found.draws, exact[0]),
        "error": abs(error),
        "z": error / found.log_evidence_stderr,
        "warned": any("posterior" in each for each in said),
    }


def prepared(args, names):
    targets = {name: TARGETS[name](args.data) for name in args.only or names}
    exact = in_parallel(
        lambda k: reference(targets[k], args.out / f"{k}.npz"), [(k,) for k in targets]
    )
    return targets, dict(zip(targets, exact, strict=True))


def heat(function, names, args):
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    runs = iter(in_parallel(function, [(name, seed) for name in names for seed in seeds]))
    return {name: columns([next(runs) for _ in seeds]) for name in names}


def medians(runs):
    items, seconds, *errors = (
        np.median(runs[k]) for k in ("items", "seconds", "distance", "error")
    )
    return [number(items), f"{seconds:.1f}", f"{errors[0]:.3f}", f"{errors[1]:.2f}"]


def row(label, runs):
    honest = (np.abs(runs["z"]) < 3) | runs["warned"]
    counts = f"{honest.sum()} of {len(honest)}", runs["warned"].sum()
    return [label, *medians(runs), f"{runs['distance'].max():.3f}", *counts]


HEADER = ["First items", "Seconds", "Distance", "Error of the log evidence"]
MORE = ["Worst distance", "Within 3 errors, or warned", "Warned"]


def with_groups(runs):
    groups = {"Those tuned on": TUNED, "Those held out": HELD_OUT}
    chosen = {label: [runs[k] for k in names if k in runs] for label, names in groups.items()}
    return runs | {label: pooled(each) for label, each in chosen.items() if each}


def posterior(args):
    targets, exact = prepared(args, [*TUNED, *HELD_OUT])
    runs = heat(lambda name, seed: run(targets[name], exact[name], seed), targets, args)
    return table(["Posterior", *HEADER, *MORE], [row(*each) for each in with_groups(runs).items()])


def vbmc(target, exact, seed):
    """Its defaults for a noisy target, with the middle half of the box as the plausible range."""
    from pyvbmc import VBMC

    low, high = np.array(list(target.bounds.values()), float).T[:, None]
    rng, width = np.random.default_rng(seed), high - low
    np.random.seed(seed)  # noqa: NPY002  It takes no generator.

    def noisy(x):
        return float(target.log_likelihood(np.ravel(x))) - np.log(width).sum() + rng.normal(), 1.0

    x0 = (low + high) / 2 if target.start is None else target.start[None]
    sides = (
        np.minimum(low + width / 4, x0 - width / 50),
        np.maximum(high - width / 4, x0 + width / 50),
    )
    sides = np.maximum(sides[0], low + width / 500), np.minimum(sides[1], high - width / 500)
    start, options = time.perf_counter(), {"specify_target_noise": True, "display": "off"}
    fit, found = VBMC(noisy, x0, low, high, *sides, options=options).optimize()
    return {
        "seconds": time.perf_counter() - start,
        "items": found["func_count"],
        "distance": distance(fit.sample(4000)[0], exact[0]),
        "error": abs(found["elbo"] - exact[1]),
    }


def peer(args):
    """PyVBMC's first seed, and then each of ours on the effort that it took.

    Its runs take minutes, so they are kept in the output directory.
    """
    targets, exact = prepared(args, [*TUNED, *HELD_OUT])

    def kept(name):
        if not (path := args.out / f"{name}-pyvbmc.json").exists():
            path.write_text(json.dumps(vbmc(targets[name], exact[name], args.first_seed)))
        return json.loads(path.read_text())

    theirs = in_parallel(kept, [(name,) for name in targets])
    theirs = {name: columns([each]) for name, each in zip(targets, theirs, strict=True)}

    def ours(name, seed):
        return run(targets[name], exact[name], seed, budget=FIRST * theirs[name]["items"][0])

    runs, theirs = with_groups(heat(ours, targets, args)), with_groups(theirs)
    rows = [[name, *medians(theirs[name]), *medians(runs[name])[1:]] for name in runs]
    return table(["Posterior", *HEADER, *(f"Ours: {each}" for each in HEADER[1:])], rows)


def with_gradient(target, root, x, seed):
    """A first gradient's covariance is `root root'`. The gradient is by a complex step."""
    x, rng, total, before = np.asarray(x), np.random.default_rng([seed, 1]), 0.0, 0
    truth = target.log_likelihood(x + 1e-30j * np.eye(len(x))).imag / 1e-30
    for value, stderr, effort in stream(lambda x: float(target.log_likelihood(x)), 1.0, x, seed):
        n = effort - 100
        total, before = total + rng.normal(size=len(x)) * (n - before) ** 0.5, n
        yield value, stderr, effort, truth + 10 * root @ total / n, 100 * root @ root.T / n


def sloped(args):
    """A gradient's first covariance is the information, or a tenth of it."""
    targets, exact = prepared(args, ["logit10", "schools", "logit20", "logit50"])
    rows = []
    for name, target in targets.items():
        root = np.linalg.cholesky(np.linalg.inv(np.cov(exact[name][0].T)))
        kinds = {"values": None} if len(root) <= 20 else {}
        for label, share in (("gradients", 1.0), ("better gradients", 0.1)):
            kinds[label] = partial(with_gradient, target, share**0.5 * root)
        for label, objective in kinds.items():
            job = partial(run, target, exact[name], objective=objective)
            runs = heat(lambda _, seed, job=job: job(seed), [name], args)[name]
            rows.append(row(f"{name}, {label}", runs))
            print(rows[-1], flush=True)
    return table(["Posterior", *HEADER, *MORE], rows)
