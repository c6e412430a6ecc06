"""Mixed models beside lme4 and glmmTMB: the log likelihood, the estimates, and the seconds.

Usage: OMP_NUM_THREADS=1 python benchmarks/mixed_models.py [--only TEXT] [--repeats N]

It needs Rscript with lme4, glmmTMB and mlmRev. Times are medians, or one run if over 10 s.
They count building the model from its formula, but not loading a library. REML is off, so all three
maximise the same function when `fit` keeps to Laplace's approximation.
"""

import argparse
import time
import warnings

import numpy as np
from r_examples import OTHERS, REFERENCE, load, run_r

R = """
suppressMessages({{library(lme4); library(glmmTMB)}})
data({data}, package = "{package}")
d <- as.data.frame({data})
timed <- function(call) {{
    seconds <- replicate({repeats}, system.time(fit <<- suppressWarnings(call()))[["elapsed"]])
    cat(logLik(fit), median(seconds), "")
}}
options(digits = 12)
timed(function() {lme4})
timed(function() glmmTMB({formula}, d, family = {family}))
"""
FAMILIES = {"normal": "gaussian", "negative_binomial": "nbinom2"}


def peers(example, repeats):
    """lme4's log likelihood and seconds, and then glmmTMB's."""
    package, data = example.data.split("::")
    lme4 = {
        "normal": f"lmer({example.formula}, d, REML = FALSE)",
        "negative_binomial": f"glmer.nb({example.formula}, d)",
    }.get(example.family, f"glmer({example.formula}, d, family = {example.family})")
    family = FAMILIES.get(example.family, example.family)
    code = R.format(**locals(), formula=example.formula)
    return [float(word) for word in run_r(code).split()]


def timed(call, repeats):
    seconds = []
    for number in range(repeats):
        start = time.perf_counter()
        result = call(number)
        seconds.append(time.perf_counter() - start)
        if seconds[-1] > 10:
            break
    return result, np.median(seconds)


def row(example, repeats):
    load(example.data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit, fitting = timed(lambda _: example.model().fit(), repeats)
        draws, drawing = timed(lambda seed: example.model().sample(seed), repeats)
        laplace = example.model().fit(quadrature=False).log_likelihood
    best, means = fit.to_frame().filter(like="fixed[", axis=0), draws.to_frame()["mean"]
    gap = (abs(means[best.index] - best["estimate"]) / best["stderr"]).max()
    lme4, lme4_seconds, tmb, tmb_seconds = peers(example, repeats)
    cells = [
        f"{laplace - lme4:+.3f}",
        f"{laplace - tmb:+.3f}",
        f"{gap:.2f}",
        f"{draws.min_ess:.0f}",
    ]
    cells += [f"{each:.2f}" for each in (fitting, drawing, lme4_seconds, tmb_seconds)]
    notes = {str(each.message)[:70] for each in caught} | {draws.method} - {"nested"}
    return f"| {example.data}: `{example.formula}` | {' | '.join(cells)} | {'; '.join(notes)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    REFERENCE[0].model().sample(0)  # The first call loads libraries.
    print("| Model | Nats over lme4 | over glmmTMB | Draws' gap, in errors | Least ESS ", end="")
    print("| `fit` s | `sample` s | lme4 s | glmmTMB s | Notes |", "|---" * 10 + "|", sep="\n")
    for example in REFERENCE + OTHERS:
        if args.only in example.data:
            print(row(example, args.repeats), flush=True)
