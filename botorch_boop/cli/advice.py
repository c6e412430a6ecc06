"""The library's advice names Python's keywords. A user of the command line needs its options."""

from __future__ import annotations

import re

_OPTIONS = {
    r'errors="([\w-]+)"': r"--errors \1, or --errors auto",
    r'sigma_prior="(\w+)"': r"--sigma-prior \1",
    r"read the stream further, or pass a larger first_batch": "pass a longer burn_in",
    r"burn_in": "--burn-in",
    r"([Tt])ighten steady_state_sd": r"\1ighten steady_state in a --model file",
    r"difference series with a unit root": 'set transform = "diff" there for a unit root',
    r"([Uu])se the growth rates of series that trend": (
        r'\1se a --model file with transform = "growth" or "diff" for series that trend'
    ),
    r"Allow more shocks": "Name more --shocks",
    r"take more draws": "raise --draws",
    r"stationary\(\)": "--stationary",
    r"drop it, or pass it as a deterministic term": "drop it, or name it in --deterministic",
    r"\bdrop (it|one)\b": r"leave \1 out of --columns",
    r"(use|choose) fewer lags(?! or series, with)": r"\1 fewer --lags",
    r"max_evaluations\. Raise that, or the tolerance": "--max-evaluations. Raise that",
    r"(bound of (lambda|nu|rho|sigma\b).*a better one)": r"\1: set [bounds] in a --model file",
    r"run longer, or use an estimator that suits large blocks": "leave out --method paper",
    r"use more, unless": "raise --substeps, unless",
}


# Those of `boop run`, which alone has these settings.
_RUN_OPTIONS = {
    r"max_evaluations\. Raise that": "--max-evaluations. Raise that",
    r"its budget\. Raise that": "its --budget. Raise that",
    r"(or|pass) (the|a) tolerance": r"\1 \2 --tolerance",
    r"pass an x0": "pass an --x0",
    r"plausible=\{'(.*)': \(low, high\)\}": r"--plausible \1=LOW:HIGH",
    r"plausible=": "--plausible",
    r"pass a log_prior": "give finite bounds",
    r"warm_start can go on": "run it with a --journal, which keeps what it finds",
}


def with_options(message: str, command: str = "bvar") -> str:
    for pattern, replacement in (_RUN_OPTIONS if command == "run" else _OPTIONS).items():
        message = re.sub(pattern, replacement, message)
    return message
