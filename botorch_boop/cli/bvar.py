"""`boop bvar`: tune a steady-state BVAR."""

from __future__ import annotations

import math
import time
from argparse import Namespace
from functools import partial
from typing import Any

import torch

from botorch_boop.cli.bvar_model import load_model
from botorch_boop.cli.report import note, report, summarise
from botorch_boop.cli.running import fingerprint, search_options
from botorch_boop.search import maximize
from botorch_boop.stopping import EarlyStopping, Reading
from botorch_boop.threads import limited_threads
from botorch_boop.trial import Objective

CUSTOMARY = (0.1, 0.5, 1.0)
BOUNDS = {"lambda1": (0.01, 5.0, "log"), "lambda2": (0.01, 1.0, "log"), "lambda3": (0.0, 5.0)}
# The paper's box is linear, and open at zero.
PAPER_BOUNDS = {"lambda1": (1e-3, 5.0), "lambda2": (1e-3, 1.0), "lambda3": (0.0, 5.0)}
PAPER_ESTIMATOR: dict[str, Any] = {
    "method": "chib",
    "chains": 1,
    "burn_in": 2500,
    "first_batch": 500,
    "batch_size": 200,
}


def run(args: Namespace) -> str:
    start = time.perf_counter()
    model = load_model(args.file, args.preset, args.end, args.lags)
    note(
        f"{len(model.names)} series, {model.lags} lags, {model.observations} observations: "
        + ", ".join(model.names)
    )
    paper = args.method == "paper"
    objective = partial(model.log_evidence, **(PAPER_ESTIMATOR if paper else {}))
    label = fingerprint(
        f"bvar, {model.lags} lags",
        model.data,
        model.deterministic,
        model.steady_state_mean,
        model.steady_state_sd,
        model.own_lag_mean,
    )
    with limited_threads():
        summary = _estimate(objective, args) if args.at else _search(objective, label, args)
    summary["seconds"] = time.perf_counter() - start
    report(summary, _rows(summary), as_json=args.json)
    return summary["reason"]


def _estimate(objective: Objective, args: Namespace) -> dict[str, Any]:
    value, stderr, effort, status = _read(objective, args.at, args.seed, stderr=0.025)
    return {
        "params": dict(zip(BOUNDS, args.at, strict=True)),
        "value": value,
        "stderr": stderr,
        "effort": effort,
        "evaluations": 1,
        "reason": status,
    }


def _search(objective: Objective, label: str, args: Namespace) -> dict[str, Any]:
    with search_options(args) as options:
        bounds = PAPER_BOUNDS if args.method == "paper" else BOUNDS
        result = maximize(objective, bounds, label=label, **options)
    if result.reason == "interrupted":
        return summarise(result)
    customary = _read(objective, CUSTOMARY, args.seed, stderr=0.1)
    return {
        **summarise(result),
        "gain": result.value - customary.value,
        "gain_stderr": math.hypot(result.stderr, customary.stderr or 0.0),
        "effort": result.effort + customary.effort,
    }


def _read(objective: Objective, at: tuple[float, ...], seed: int, stderr: float) -> Reading:
    stream = objective(torch.tensor(at, dtype=torch.float64), seed)
    return EarlyStopping(tolerance=stderr, max_effort=50_000).read(stream)


def _rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(name, f"{value:.4g}") for name, value in summary["params"].items()]
    rows.append(("log marginal likelihood", f"{summary['value']:.3f} ± {summary['stderr']:.3f}"))
    if "gain" in summary:
        rows.append(
            ("gain over (0.1, 0.5, 1)", f"{summary['gain']:.2f} ± {summary['gain_stderr']:.2f}")
        )
        rows.append(("search", f"{summary['reason']}, {summary['evaluations']} evaluations"))
    rows.append(("spent", f"{summary['effort']:,.0f} sweeps, {summary['seconds']:.1f} s"))
    return rows
