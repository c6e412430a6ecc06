"""`boop bvar`: tune a steady-state BVAR, and forecast with it."""

from __future__ import annotations

import math
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from botorch_boop.cli import bvar_report
from botorch_boop.cli.bvar_model import build_model, builtin_table
from botorch_boop.cli.model_file import (
    ModelSpec,
    SeriesSpec,
    format_model,
    parse_model,
    preset_text,
    read_model_file,
)
from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import note, report, summarise
from botorch_boop.cli.running import fingerprint, search_options
from botorch_boop.cli.tables import read_table
from botorch_boop.cli.tables.table import show
from botorch_boop.search.result import Result
from botorch_boop.search.run import maximize
from botorch_boop.search.trial import Objective
from botorch_boop.stopping import EarlyStopping, Reading
from botorch_boop.threads import limited_threads
from estimators import DoubtfulEstimateWarning
from estimators.bvar import SteadyStateBVAR
from estimators.bvar.inputs import read_lambdas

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
    if args.print_model and args.file is None and args.model is None and args.columns is None:
        print(preset_text(args.preset or "builtin"), end="")
        return "printed"
    spec = _read_spec(args)
    table = (
        builtin_table()
        if args.file is None
        else read_table(args.file, sheet=args.sheet, decimal=args.decimal, order=args.dates)
    )
    model = build_model(table, spec)
    if args.print_model:
        print(format_model(spec), end="")
        return "printed"
    objective, bounds = _objective(model, args), _bounds(spec, args)
    folder = None if args.out is None else Folder(args.out, [args.file, args.model, args.journal])
    for line in table.notes:  # They wait until here, so that an error is one line.
        note(line)
    note(
        f"{len(model.names)} series, {model.lags} lags, {model.observations} observations to "
        f"{show(model.index[-1])}: {', '.join(model.names)}"
    )

    with limited_threads():
        result = None if args.at else _search(objective, bounds, model, args)
        summary = _estimate(objective, args) if result is None else summarise(result)
        draws = None
        if summary["reason"] != "interrupted" and (result is not None or folder is not None):
            try:
                summary |= {} if result is None else _gain(objective, result, args.seed)
                draws = model.sample(list(summary["params"].values()), args.seed, draws=args.draws)
                summary["explosive_share"] = draws.explosive_share
            except KeyboardInterrupt:
                summary["reason"], draws = "interrupted", None
        summary["seconds"] = time.perf_counter() - start
        rows = bvar_report.rows(summary, args.objective)
        tables = {} if draws is None else bvar_report.tables(draws, spec, args.horizon, args.seed)
        report(summary, rows + bvar_report.outlook(tables), as_json=args.json)
        if folder is not None:
            folder.summary(summary)
            if draws is not None:
                bvar_report.save(folder, draws, tables, spec)
            if draws is not None and result is not None:
                folder.search(result, objective)
    return summary["reason"]


def _read_spec(args: Namespace) -> ModelSpec:
    if args.file is None and args.preset is not None:
        raise ValueError(
            f"the {args.preset} preset needs a FRED-QD file: boop bvar FILE --preset ..."
        )
    if args.model is not None:
        spec = read_model_file(args.model)
    elif args.preset is not None or args.file is None:
        spec = parse_model(preset_text(args.preset or "builtin"))
    else:
        spec = ModelSpec()
    if args.columns is not None:
        known = {name.casefold(): entry for name, entry in spec.series.items()}
        spec.series = {name: known.get(name.casefold(), SeriesSpec()) for name in args.columns}
    spec.lags = spec.lags if args.lags is None else args.lags
    spec.start, spec.end = args.start or spec.start, args.end or spec.end
    return spec


def _objective(model: SteadyStateBVAR, args: Namespace) -> Objective:
    settings = PAPER_ESTIMATOR if args.method == "paper" else {}
    objective: Callable[..., Any] = partial(model.log_evidence, **settings)
    if args.objective == "score":
        objective = partial(model.log_score, holdout=args.holdout)
    elif args.holdout is not None:
        raise ValueError("--holdout goes with --objective score")
    objective(args.at or CUSTOMARY, args.seed)  # A stream checks its arguments when it is made.
    return objective


def _bounds(spec: ModelSpec, args: Namespace) -> dict[str, tuple[Any, ...]]:
    usual: dict[str, Any] = PAPER_BOUNDS if args.method == "paper" else BOUNDS
    bounds = {name: (*spec.bounds.get(name, box[:2]), *box[2:]) for name, box in usual.items()}
    for side in (0, 1):
        read_lambdas([box[side] for box in bounds.values()])
    return bounds


def _search(
    objective: Objective, bounds: dict[str, Any], model: SteadyStateBVAR, args: Namespace
) -> Result:
    priors = model.steady_state_mean, model.steady_state_sd, model.own_lag_mean
    name = f"bvar, {args.objective}, {model.lags} lags"
    label = fingerprint(name, model.data, model.deterministic, *priors, args.holdout or 0)
    with search_options(args) as options, warnings.catch_warnings():
        # Doubts about far corners do not matter. Any about the optimum come up again below.
        warnings.simplefilter("ignore", DoubtfulEstimateWarning)
        return maximize(objective, bounds, label=label, **options)


def _gain(objective: Objective, result: Result, seed: int) -> dict[str, float]:
    check = _read(objective, tuple(result.params.values()), seed, stderr=math.inf)
    customary = _read(objective, CUSTOMARY, seed, stderr=0.1)
    return {
        "gain": result.value - customary.value,
        "gain_stderr": math.hypot(result.stderr, customary.stderr or 0.0),
        "effort": result.effort + check.effort + customary.effort,
    }


def _estimate(objective: Objective, args: Namespace) -> dict[str, Any]:
    value, stderr, effort, status = _read(objective, args.at, args.seed, stderr=0.025)
    numbers = {"value": value, "stderr": stderr, "effort": effort, "evaluations": 1}
    return {"params": dict(zip(BOUNDS, args.at, strict=True)), **numbers, "reason": status}


def _read(objective: Objective, at: tuple[float, ...], seed: int, stderr: float) -> Reading:
    stream = objective(torch.tensor(at, dtype=torch.float64), seed)
    return EarlyStopping(tolerance=stderr, max_effort=50_000).read(stream)
