"""`boop bvar`: tune a steady-state BVAR, and forecast with it."""

from __future__ import annotations

import math
import time
import warnings
from argparse import Namespace
from typing import Any

import torch

from botorch_boop.cli import bvar_report
from botorch_boop.cli.bvar_model import build_model, builtin_table
from botorch_boop.cli.bvar_objective import Tuning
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
from botorch_boop.cli.running import search_options
from botorch_boop.cli.tables import read_table
from botorch_boop.cli.tables.table import show
from botorch_boop.search.result import Result, SearchWarning
from botorch_boop.search.run import maximize
from botorch_boop.search.trial import Objective
from botorch_boop.stopping import EarlyStopping, GradientReading, Reading
from botorch_boop.threads import limited_threads
from estimators import DoubtfulEstimateWarning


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
    tuning = Tuning(model, spec, args)
    folder = None if args.out is None else Folder(args.out, [args.file, args.model, args.journal])
    for line in table.notes:  # They wait until here, so that an error is one line.
        note(line)
    note(
        f"{len(model.names)} series, {model.lags} lags, {model.observations} observations to "
        f"{show(model.index[-1])}: {', '.join(model.names)}"
    )

    with limited_threads():
        if tuning.at is None:
            result, more = _search(tuning, args)
            summary = _summary(tuning, result, more)
        else:
            result, summary = None, _estimate(tuning, tuning.at, args.seed)
        draws = None
        if summary["reason"] != "interrupted" and (result is not None or folder is not None):
            try:
                summary |= {} if result is None else _gain(tuning, summary, args.seed)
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
                bvar_report.save(folder, draws, tables, spec, summary["params"])
            if draws is not None and result is not None:
                folder.search(result, tuning.objective)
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


def _search(tuning: Tuning, args: Namespace) -> tuple[Result, float]:
    """The result, and the effort of any further run at it."""
    # Doubts about far corners do not matter, and those of other processes are not seen. The short
    # runs of a search by gradients raise none, so there the fresh run can speak for itself.
    elsewhere = args.method == "paper" or args.scheduler is not None or (args.workers or 1) > 1
    with search_options(args) as options, warnings.catch_warnings():
        if elsewhere:
            warnings.simplefilter("ignore", DoubtfulEstimateWarning)
        if args.shrinkage == "series":  # A series that does not matter to the others ends there.
            warnings.filterwarnings("ignore", r".* lower bound of lambda2\[", SearchWarning)
        result = maximize(tuning.objective, tuning.bounds, label=tuning.label, **options)
    if not elsewhere or result.reason == "interrupted":
        return result, 0.0
    at = tuple(result.params.values())
    return result, _read(tuning.estimator, at, args.seed, stderr=math.inf).effort


def _summary(tuning: Tuning, result: Result, more: float) -> dict[str, Any]:
    value = result.value + tuning.penalty(result.x)
    return {**summarise(result), "value": value, "effort": result.effort + more}


def _gain(tuning: Tuning, summary: dict[str, Any], seed: int) -> dict[str, float]:
    customary = _read(tuning.estimator, tuning.customary, seed, max(0.1, summary["stderr"]))
    return {
        "gain": summary["value"] - customary.value,
        "gain_stderr": math.hypot(summary["stderr"], customary.stderr or 0.0),
        "effort": summary["effort"] + customary.effort,
    }


def _estimate(tuning: Tuning, at: tuple[float, ...], seed: int) -> dict[str, Any]:
    value, stderr, effort, status = _read(tuning.estimator, at, seed, stderr=0.025)[:4]
    numbers = {"value": value, "stderr": stderr, "effort": effort, "evaluations": 1}
    return {"params": dict(zip(tuning.bounds, at, strict=True)), **numbers, "reason": status}


def _read(
    objective: Objective, at: tuple[float, ...], seed: int, stderr: float
) -> Reading | GradientReading:
    stream = objective(torch.tensor(at, dtype=torch.float64), seed)
    return EarlyStopping(tolerance=stderr, max_effort=50_000).read(stream)
