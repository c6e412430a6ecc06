"""The command, from its options to its output."""

from __future__ import annotations

import copy
import time
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace

from botorch_boop.cli.advice import with_options
from botorch_boop.cli.arguments.values import LIMITS
from botorch_boop.cli.bvar import evaluation
from botorch_boop.cli.bvar import report as bvar_report
from botorch_boop.cli.bvar.forecast import Forecaster
from botorch_boop.cli.bvar.model import build_model, builtin_table
from botorch_boop.cli.bvar.model_file import (
    ModelSpec,
    SeriesSpec,
    format_model,
    parse_model,
    preset_text,
    read_model_file,
)
from botorch_boop.cli.bvar.objective import Tuning
from botorch_boop.cli.bvar.search import gain, tune_best
from botorch_boop.cli.inference import posterior_rows, save_posterior
from botorch_boop.cli.output import Folder
from botorch_boop.cli.reading import open_table
from botorch_boop.cli.report import note, report
from botorch_boop.cli.running import journalled
from botorch_boop.tables import Table
from botorch_boop.tables.names import matching, regrouped, show
from botorch_boop.tables.terms import Regime
from botorch_boop.threads import limited_threads
from estimators.bvar import SteadyStateBVAR
from estimators.bvar.errors import ERRORS
from estimators.bvar.outliers import describe_outliers

# Keys of the model file that an option of the same name overrides.
_OVERRIDDEN: tuple[str, ...] = (
    "lags",
    "start",
    "end",
    "errors",
    "sigma_prior",
    "deterministic",
    "foreign",
)
_OVERRIDDEN += ("stationary", "horizon", "draws", "shocks", "events", "signs", "sign_periods")
_OVERRIDDEN += ("impact", "cumulative", "integrate", "frequency", "hyperprior", "responses_at")


def run(args: Namespace) -> str:
    start = time.perf_counter()
    if args.print_model and args.file is None and args.model is None and args.columns is None:
        text, spec = preset_text(args.preset or "builtin"), _read_spec(args, [])
        print(text if parse_model(text) == spec else format_model(spec), end="")
        return "printed"
    if args.evaluate is not None and not args.print_model:
        return _evaluate(args)
    table, spec, model = _load_as_journalled(args) or _load(args)
    forecaster = Forecaster(model, table, spec, args)
    if args.print_model:
        print(format_model(spec), end="")
        return "printed"
    laws = ERRORS if spec.errors == "auto" else [model.errors]
    tunings = [Tuning(model.with_errors(law), spec, args) for law in laws]
    folder = None if args.out is None else Folder(args.out, [args.file, args.model, args.journal])
    _introduce(table, spec, model)
    _say_what_is_held(tunings, spec, args)

    with limited_threads():
        tuning, result, summary, posterior = tune_best(tunings, args)
        summary["errors"], draws, tables = tuning.model.errors, None, {}
        if summary["reason"] != "interrupted":
            try:
                summary |= gain(tuning, summary, args.seed) if result else {}
                at = list(summary["params"].values()) if posterior is None else posterior.draws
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
                bvar_report.save(
                    folder, draws, tables | forecaster.details(draws), spec, summary["params"]
                )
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


def _record(spec: ModelSpec, tuning: Tuning, params: dict[str, float]) -> ModelSpec:
    """The model that repeats the round. It holds all values but those that were integrated over."""
    held = {k: v for k, v in params.items() if not (spec.integrate and k in tuning.free)}
    errors = tuning.model.errors if spec.errors == "auto" else spec.errors
    return replace(spec, fix=held, errors=errors)


def _evaluate(args: Namespace) -> str:
    table, spec = _open(args)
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


def _open(args: Namespace) -> tuple[Table, ModelSpec]:
    if args.file is None and args.preset is not None:
        raise ValueError(
            f"the {args.preset} preset needs a FRED-QD file: boop bvar FILE --preset ..."
        )
    if args.model is not None:  # The table is averaged as it is opened.
        args.frequency = args.frequency or read_model_file(args.model).frequency
    table = builtin_table() if args.file is None else open_table(args)
    if args.file is None and args.frequency not in (None, "quarterly"):
        table.notes.append("boop: warning: the built-in data stay quarterly")
    return table, _read_spec(args, list(table.cells))


def _load(args: Namespace, released: bool = False) -> tuple[Table, ModelSpec, SteadyStateBVAR]:
    """With `released`, the model that a version 1 journal would have been written for.

    It has no ragged edge, dummies are series, and the built-in bill rate is in levels.
    """
    table, spec = _open(args)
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


def _read_spec(args: Namespace, columns: list[str]) -> ModelSpec:
    if args.model is not None:
        spec = read_model_file(args.model)
    elif args.preset is not None or args.file is None:
        spec = parse_model(preset_text(args.preset or "builtin"))
    else:
        spec = ModelSpec()
    if args.columns is not None:
        known = {name.casefold(): entry for name, entry in spec.series.items()}
        spec.series = {
            name: known.get(name.casefold(), SeriesSpec())
            for name in regrouped(args.columns, columns)
        }
    for key in _OVERRIDDEN:
        setattr(spec, key, getattr(args, key) or getattr(spec, key))
    for key in LIMITS.keys() & set(_OVERRIDDEN):
        if (getattr(spec, key) or 0) > LIMITS[key]:
            raise ValueError(f"the model file's {key} is above the limit of {LIMITS[key]:,}")
    given = vars(args).setdefault("given_seed", args.seed)  # The model may be read twice.
    spec.seed = spec.seed if given is None else given
    shrinkage = vars(args).setdefault("given_shrinkage", args.shrinkage)
    spec.shrinkage = shrinkage or spec.shrinkage
    if shrinkage == "common":  # What the file says of each series' own λ2 goes with it.
        spec.hyperprior = args.hyperprior
        spec.fix = {k: v for k, v in spec.fix.items() if not k.startswith("lambda2[")}
    args.seed, args.integrate = spec.seed or 0, spec.integrate
    args.shrinkage, args.hyperprior = spec.shrinkage or "common", spec.hyperprior
    spec.deterministic = regrouped(spec.deterministic, columns)
    spec.foreign = regrouped(spec.foreign, columns)
    spec.fix |= args.fix
    spec.regimes |= {f"from {date}": Regime(start=date) for date in args.shift}
    return spec
