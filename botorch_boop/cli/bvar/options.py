"""What the options and the model file say together. An option overrides the file."""

from __future__ import annotations

from argparse import Namespace

from botorch_boop.cli.arguments.values import LIMITS
from botorch_boop.cli.bvar.model import builtin_table
from botorch_boop.cli.bvar.model_file import (
    READING,
    ModelSpec,
    SeriesSpec,
    parse_model,
    preset_text,
    read_model_file,
)
from botorch_boop.cli.reading import open_table
from botorch_boop.tables import Table
from botorch_boop.tables.names import regrouped
from botorch_boop.tables.terms import Regime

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
# These are read from the options afterwards. Each has its default, which is not recorded.
ESTIMATION = {"burn_in": None, "objective": "evidence", "holdout": None, "method": "boop"}
ESTIMATION |= {"max_evaluations": None}


def open_data(args: Namespace) -> tuple[Table, ModelSpec]:
    if args.file is None and args.preset is not None:
        raise ValueError(
            f"the {args.preset} preset needs a FRED-QD file: boop bvar FILE --preset ..."
        )
    stored = ModelSpec() if args.model is None else read_model_file(args.model)
    args.frequency, notes = args.frequency or stored.frequency, _read_as_recorded(args, stored)
    table = builtin_table() if args.file is None else open_table(args)
    table.notes += [] if args.file is None else notes
    if args.file is None and args.frequency not in (None, "quarterly"):
        table.notes.append("boop: warning: the built-in data stay quarterly")
    return table, read_spec(args, list(table.cells))


def read_spec(args: Namespace, columns: list[str]) -> ModelSpec:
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
    asked = vars(args).setdefault("given_estimation", {k: getattr(args, k) for k in ESTIMATION})
    spec.holdout = None if asked["objective"] == "evidence" else spec.holdout
    for key, default in ESTIMATION.items():
        setattr(args, key, (getattr(spec, key) or default) if asked[key] is None else asked[key])
        setattr(spec, key, None if getattr(args, key) == default else getattr(args, key))
    spec.reading = _reading(args)
    for key in LIMITS.keys() & {*_OVERRIDDEN, *ESTIMATION}:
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


def _read_as_recorded(args: Namespace, spec: ModelSpec) -> list[str]:
    """Fill in how to read the data, and return a note of that."""
    given = vars(args).setdefault("given_reading", _reading(args))
    taken = {name: value for name, value in spec.reading.items() if name not in given}
    vars(args).update({_attribute(name): value for name, value in taken.items()})
    words = ", ".join(f"--{name.replace('_', '-')} {value}" for name, value in taken.items())
    return [f"the model file says to read the data with {words}"] * bool(taken)


def _reading(args: Namespace) -> dict[str, object]:
    given = {name: getattr(args, _attribute(name)) for name in READING}
    return {name: value for name, value in given.items() if value not in (None, [])}


def _attribute(option: str) -> str:
    return "order" if option == "dates" else option
