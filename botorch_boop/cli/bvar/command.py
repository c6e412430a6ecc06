"""The command, from its options to its output."""

from __future__ import annotations

import copy
import time
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from botorch_boop.cli.advice import with_options
from botorch_boop.cli.bvar import evaluation
from botorch_boop.cli.bvar import report as bvar_report
from botorch_boop.cli.bvar.forecast import Forecaster
from botorch_boop.cli.bvar.model import build_model
from botorch_boop.cli.bvar.model_file import (
    ModelSpec,
    SeriesSpec,
    format_model,
    parse_model,
    preset_text,
)
from botorch_boop.cli.bvar.objective import Tuning
from botorch_boop.cli.bvar.options import open_data, read_spec
from botorch_boop.cli.bvar.saving import framing, save
from botorch_boop.cli.bvar.search import gain, tune_best
from botorch_boop.cli.inference import posterior_rows, save_posterior
from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import note, report
from botorch_boop.cli.running import journalled
from botorch_boop.tables import Table
from botorch_boop.tables.names import matching, show
from botorch_boop.threads import limited_threads
from estimators.bvar import SteadyStateBVAR
from estimators.bvar.errors import ERRORS
from estimators.bvar.hyperparameters import BOUNDS
from estimators.bvar.outliers import describe_outliers

# A lambda2 within this factor of its lower bound is as good as on it.
_NEAR_THE_BOUND = 1.5


def run(args: Namespace) -> str:
    start = time.perf_counter()
    if args.print_model and args.file is None and args.model is None and args.columns is None:
        text, spec = preset_text(args.preset or "builtin"), read_spec(args, [])
        print(text if parse_model(text) == spec else format_model(spec), end="")
        return "printed"
    if args.evaluate is not None and not args.print_model:
        return _evaluate(args)
    table, spec, model = _load_as_journalled(args) or _load(args)
    forecaster, figures = Forecaster(model, table, spec, args), framing(args, spec, model.index)
    if args.print_model:
        print(format_model(spec), end="")
        return "printed"
    laws = ERRORS if spec.errors == "auto" else [model.errors]
    tunings = [Tuning(model.with_errors(law), spec, args) for law in laws]
    folder = None if args.out is None else Folder(args.out, [args.file, args.model, args.journal])
    _introduce(table, spec, model)
    _say_what_is_held(tunings, spec, args)
    _refuse_an_older_reading(args.journal, tunings[0])

    with limited_threads():
        tuning, result, summary, posterior = tune_best(tunings, args)
        summary["errors"], draws, tables = tuning.model.errors, None, {}
        if summary["reason"] != "interrupted":
            try:
                summary |= gain(tuning, summary, args.seed) if result else {}
                at = list(summary["params"].values()) if posterior is None else posterior.draws
                _warn_of_isolation(summary["params"], model)
                draws = forecaster.sample(tuning.model, at, summary)
                tables = forecaster.outlook(draws, summary)
            except KeyboardInterrupt:
                summary["reason"], draws = "interrupted", None
        summary["seconds"] = time.perf_counter() - start
        rows = bvar_report.rows(summary, args.objective) + posterior_rows(
            summary, tuning.hyperprior
        )
        rows += [] if draws is None else bvar_report.outlook(tables, model)
        report(summary, rows, as_json=args.json)
        if folder is not None:
            folder.summary(summary)
            if posterior is not None:
                save_posterior(folder, posterior, summary["posterior"]["level"])
            if draws is not None:
                folder.text("model.toml", format_model(_record(spec, tuning, summary["params"])))
                tables |= forecaster.details(draws)
                save(folder, draws, tables, spec, summary["params"], figures)
            if draws is not None and result is not None:
                folder.search(result, tuning.objective)
            if draws is not None:
                note(f"the fan chart is in {folder.path / 'forecast.png'}")
    return str(summary["reason"])


def _say_what_is_held(tunings: list[Tuning], spec: ModelSpec, args: Namespace) -> None:
    free = any(each.free for each in tunings)
    if (stored := [name for name in spec.fix if name not in args.fix]) and args.at is None:
        held = ", ".join(stored) if free or args.fix else "every hyperparameter"
        note(f"the model file holds {held}; delete its fix to tune again")
    if spec.integrate and not free:
        note("boop: warning: every hyperparameter is held, so there is nothing to integrate over")


def _refuse_an_older_reading(journal: str | None, tuning: Tuning) -> None:
    """The first two releases let a blank day's change count twice. Their journals have no sums."""
    contents, label = journalled(journal), tuning.label
    if contents is None or contents.sums is not None or label.matches(contents.label, None):
        return
    is_alike = str(contents.label).rpartition(", data ")[0] == label.rpartition(", data ")[0]
    if is_alike and isinstance(tuning.model.index, pd.DatetimeIndex):
        raise ValueError(
            f"{journal} is from an earlier release, and the reading of blank days has been "
            "corrected since. So its evaluations are of other data, even if the file is the same. "
            "Use a new journal; botorch_boop.load_result still opens this one"
        )


def _warn_of_isolation(params: dict[str, float], model: SteadyStateBVAR) -> None:
    cross = max(value for name, value in params.items() if name.startswith("lambda2"))
    if len(model.names) > 1 and cross < _NEAR_THE_BOUND * float(BOUNDS["lambda2"][0]):
        note(
            f"boop: warning: lambda2 is {cross:.2g}, so no series' past moves the others. "
            "Scenarios and responses are then nearly empty, but for what moves within the period"
        )


def _record(spec: ModelSpec, tuning: Tuning, params: dict[str, float]) -> ModelSpec:
    """The model that repeats the round. It holds all values but those that were integrated over."""
    held = {k: v for k, v in params.items() if not (spec.integrate and k in tuning.free)}
    errors = tuning.model.errors if spec.errors == "auto" else spec.errors
    return replace(spec, fix=held, errors=errors)


def _evaluate(args: Namespace) -> str:
    table, spec = open_data(args)
    unfilled, model = copy.deepcopy(spec), build_model(table, spec)
    Tuning(model, spec, args)  # What it would refuse is refused at once.
    folder = None if args.out is None else Folder(args.out, [args.file, args.model, args.journal])
    table.notes[:] = [line for line in table.notes if not line.startswith("default prior")]
    _introduce(table, spec, model)
    return evaluation.run(evaluation.Past(table, unfilled, model, args), folder)


def _introduce(table: Table, spec: ModelSpec, model: SteadyStateBVAR) -> None:
    for line in dict.fromkeys(table.notes):  # They wait until here, so that an error is one line.
        note(line)
    note(
        f"{len(model.names)} series, {model.lags} lags, {model.observations} observations to "
        f"{show(model.index[-1])}: {', '.join(model.names)}"
    )
    if spec.errors in (None, "normal") and len(model.outliers):
        note(f"boop: warning: {with_options(describe_outliers(model.outliers))}")


def _load(args: Namespace, released: bool = False) -> tuple[Table, ModelSpec, SteadyStateBVAR]:
    """With `released`, the model that a version 1 journal would have been written for.

    It has no ragged edge, dummies are series, and the built-in bill rate is in levels.
    """
    table, spec = open_data(args)
    if released and args.file is None and args.model is None:
        for name in matching("tbilrate", spec.series):
            spec.series[name] = SeriesSpec(steady_state=(4.0, 6.0), own_lag_mean=0.6)
    return table, spec, build_model(table, spec, plain=released)


def _load_as_journalled(args: Namespace) -> tuple[Table, ModelSpec, SteadyStateBVAR] | None:
    with suppress(ValueError):
        if (contents := journalled(args.journal)) is not None:
            table, spec, model = _load(args, released=True)
            if Tuning(model, spec, args).label.matches(contents.label, contents.sums):
                return table, spec, model
    return None
