"""The TOML file that describes a BVAR. See docs/reference/model-file.md."""

from __future__ import annotations

import json
import math
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from importlib.resources import files
from pathlib import Path
from typing import Any

from botorch_boop.cli.arguments.bvar import ERROR_CHOICES, SIGMA_PRIORS
from botorch_boop.tables.cells import decode
from botorch_boop.tables.names import nearest
from botorch_boop.tables.terms import Regime
from estimators.bvar.units import TRANSFORMS

Interval = tuple[float, float]
HYPERPARAMETERS = ("lambda1", "lambda2", "lambda3", "nu", "rho", "sigma")
_LISTS = "deterministic", "foreign", "conditions", "shocks", "events", "signs"
# Keys that hold one value, with its test and its description.
_PLAIN: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(
        ("stationary", "cumulative", "integrate"), (lambda v: type(v) is bool, "true or false")
    ),
    **dict.fromkeys(
        ("horizon", "draws", "sign_periods", "burn_in", "holdout", "max_evaluations"),
        (lambda v: type(v) is int and v > 0, "a whole number of at least 1"),
    ),
    "seed": (lambda v: type(v) is int and v >= 0, "a whole number"),
    "coverage": (lambda v: type(v) is float and 0 < v < 1, "between 0 and 1, as 0.95 is"),
    "hyperprior": (lambda v: _is_number(v) and v > 0, "a positive number"),
}
_CHOICES = {
    "errors": ERROR_CHOICES,
    "sigma_prior": SIGMA_PRIORS,
    "frequency": ("monthly", "quarterly", "yearly"),
    "shrinkage": ("common", "series"),
    "objective": ("evidence", "score"),
    "method": ("boop", "paper"),
}
READING = {
    **dict.fromkeys(("sheet", "delimiter", "decimal", "orientation", "dates", "date_format"), str),
    **dict.fromkeys(("header", "last_row"), int),
    **dict.fromkeys(("missing", "date_columns", "months"), list),
}
"""The options that say how to read the data, and the kind of each."""


@dataclass
class SeriesSpec:
    """One series. What is None is chosen from the data."""

    transform: str = "level"
    steady_state: Interval | None = None
    own_lag_mean: float | None = None
    shifts: dict[str, Interval] = field(default_factory=dict)
    aliases: list[str] = field(default_factory=list)
    units: str | None = None
    path: list[float] = field(default_factory=list)
    coverage: float | None = None
    title: str | None = None


@dataclass
class ModelSpec:
    """A whole file. With no series, it takes every numeric column."""

    lags: int | str = 2
    start: str | None = None
    end: str | None = None
    bounds: dict[str, Interval] = field(default_factory=dict)
    regimes: dict[str, Regime] = field(default_factory=dict)
    series: dict[str, SeriesSpec] = field(default_factory=dict)
    errors: str | None = None
    sigma_prior: str | None = None
    deterministic: list[str] = field(default_factory=list)
    foreign: list[str] = field(default_factory=list)
    stationary: bool = False
    fix: dict[str, float] = field(default_factory=dict)
    coverage: float | None = None
    # The round. Each is the option of the same name.
    horizon: int | None = None
    draws: int | None = None
    seed: int | None = None
    conditions: list[str] = field(default_factory=list)
    shocks: list[str] = field(default_factory=list)
    events: list[str] = field(default_factory=list)
    signs: list[str] = field(default_factory=list)
    sign_periods: int | None = None
    impact: dict[str, float] = field(default_factory=dict)
    cumulative: bool = False
    integrate: bool = False
    frequency: str | None = None
    shrinkage: str | None = None
    hyperprior: float | None = None
    responses_at: str | None = None
    burn_in: int | None = None
    objective: str | None = None
    holdout: int | None = None
    method: str | None = None
    max_evaluations: int | None = None
    reading: dict[str, Any] = field(default_factory=dict)


def preset_text(name: str) -> str:
    return (files(__package__) / "presets" / f"{name}.toml").read_text("utf-8")


def read_model_file(path: str | Path) -> ModelSpec:
    try:
        return parse_model(decode(Path(path).read_bytes(), Path(path), []))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def parse_model(text: str) -> ModelSpec:
    top = _table(
        tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n")), "the file", _names(ModelSpec)
    )
    lags = top.get("lags", 2)
    if lags != "auto" and (type(lags) is not int or lags < 1):
        raise ValueError(f'lags must be a whole number of at least 1, or "auto", not {lags!r}')
    bounds = _table(top.get("bounds", {}), "bounds", HYPERPARAMETERS)
    regimes = {}
    for name, entry in _table(top.get("regimes", {}), "regimes").items():
        if not _table(entry, f"regimes.{name}", _names(Regime)) or name == "constant":
            raise ValueError(
                f"regimes.{name} needs a start or an end, and a name other than constant"
            )
        regimes[name] = Regime(**{key: str(value) for key, value in entry.items()})
    series = _table(top.get("series", {}), "series")
    start, end, at = (str(top[k]) if k in top else None for k in ("start", "end", "responses_at"))
    for key, choices in _CHOICES.items():
        if key in top and top[key] not in choices:
            raise ValueError(f"{key} cannot be {top[key]}{nearest(str(top[key]), choices)}")
    plain: dict[str, Any] = {key: top[key] for key in top if key in _PLAIN}
    for key, value in plain.items():
        is_valid, kind = _PLAIN[key]
        if not is_valid(value):
            raise ValueError(f"{key} must be {kind}, not {value!r}")
    for key in ("fix", "impact"):
        for name, value in plain.setdefault(key, _table(top.get(key, {}), key)).items():
            if not _is_number(value):
                raise ValueError(f"{key}.{name} must be a number, not {value!r}")
    plain["reading"] = _table(top.get("reading", {}), "reading", READING)
    for name, value in plain["reading"].items():
        if type(value) is not READING[name]:
            raise ValueError(f"reading.{name} cannot be {value!r}")
        if isinstance(value, list):
            _words(value, f"reading.{name}")
    plain |= {key: _words(top.get(key, []), key) for key in _LISTS}
    plain |= {key: top.get(key) for key in _CHOICES}
    terms = [*regimes, *plain["deterministic"]]
    return ModelSpec(
        lags,
        start,
        end,
        {name: _interval(value, f"bounds.{name}") for name, value in bounds.items()},
        regimes,
        {name: _series(entry, f"series.{name}", terms) for name, entry in series.items()},
        responses_at=at,
        **plain,
    )


def format_model(spec: ModelSpec) -> str:
    """The text that `parse_model` reads back as `spec`."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{text(k)} = {text(v)}" for k, v in value.items()) + " }"
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return (
            str(value)
            if isinstance(value, float) and math.isnan(value)
            else json.dumps(value, ensure_ascii=False)
        )

    def section(title: str, entries: dict[str, Any]) -> str:
        lines = (
            f"{key} = {text(value)}\n"
            for key, value in entries.items()
            if value not in (None, {}, []) and value is not False
        )
        return title + "".join(lines)

    tables = ("bounds", "regimes", "series")
    parts = [section("", {key: value for key, value in vars(spec).items() if key not in tables})]
    parts += [section("[bounds]\n", spec.bounds)] if spec.bounds else []
    for kind, group in (("regimes", spec.regimes), ("series", spec.series)):
        parts += [section(f"[{kind}.{text(name)}]\n", vars(each)) for name, each in group.items()]
    return "\n".join(parts)


def _series(entry: Any, where: str, terms: Iterable[str]) -> SeriesSpec:
    spec = SeriesSpec(**_table(entry, where, _names(SeriesSpec)))
    if spec.transform not in TRANSFORMS:
        raise ValueError(
            f"{where} has no transform {spec.transform}{nearest(str(spec.transform), TRANSFORMS)}"
        )
    if spec.steady_state is not None:
        spec.steady_state = _interval(spec.steady_state, f"{where}.steady_state")
    if spec.own_lag_mean is not None and not _is_number(spec.own_lag_mean):
        raise ValueError(f"{where}.own_lag_mean must be a number, not {spec.own_lag_mean!r}")
    if spec.coverage is not None and not _PLAIN["coverage"][0](spec.coverage):
        raise ValueError(f"{where}.coverage must be {_PLAIN['coverage'][1]}, not {spec.coverage!r}")
    _words(spec.aliases, f"{where}.aliases")
    for key, text in {"units": spec.units, "title": spec.title}.items():
        if not isinstance(text, str | None):
            raise ValueError(f"{where}.{key} must be text, not {text!r}")
    if not (isinstance(spec.path, list) and all(type(v) in (int, float) for v in spec.path)):
        raise ValueError(f"{where}.path must be a list of numbers, not {spec.path!r}")
    shifts = _table(spec.shifts, f"{where}.shifts", terms)
    spec.shifts = {
        name: _interval(value, f"{where}.shifts.{name}") for name, value in shifts.items()
    }
    return spec


def _table(value: Any, where: str, keys: Iterable[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a table, which starts with [{where}], not {value!r}")
    for key in value:
        if keys is not None and key not in keys:
            raise ValueError(f"{where} has an unknown key {key}{nearest(key, keys)}")
    return value


def _words(value: Any, where: str) -> list[str]:
    if not (isinstance(value, list) and all(isinstance(each, str) for each in value)):
        raise ValueError(f"{where} must be a list of names, not {value!r}")
    return value


def _interval(value: Any, where: str) -> Interval:
    if not (
        isinstance(value, list)
        and len(value) == 2
        and all(map(_is_number, value))
        and value[0] < value[1]
    ):
        raise ValueError(f"{where} must be [low, high] with low < high, not {value!r}")
    return float(value[0]), float(value[1])


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _names(kind: Any) -> list[str]:
    return [each.name for each in fields(kind)]
