"""The TOML file that describes a BVAR. See docs/model-file.md."""

from __future__ import annotations

import json
import math
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from importlib.resources import files
from pathlib import Path
from typing import Any

from botorch_boop.cli.tables.cells import decode
from botorch_boop.cli.tables.table import nearest

Interval = tuple[float, float]
TRANSFORMS = ("level", "diff", "log", "dlog", "growth")
LAMBDAS = ("lambda1", "lambda2", "lambda3")


@dataclass
class SeriesSpec:
    """One series. What is None is chosen from the data."""

    transform: str = "level"
    steady_state: Interval | None = None
    own_lag_mean: float | None = None
    shifts: dict[str, Interval] = field(default_factory=dict)
    aliases: list[str] = field(default_factory=list)


@dataclass
class Regime:
    """A dummy that is one from `start` to `end`."""

    start: str | None = None
    end: str | None = None


@dataclass
class ModelSpec:
    """A whole file. With no series, it takes every numeric column."""

    lags: int | str = 2
    start: str | None = None
    end: str | None = None
    bounds: dict[str, Interval] = field(default_factory=dict)
    regimes: dict[str, Regime] = field(default_factory=dict)
    series: dict[str, SeriesSpec] = field(default_factory=dict)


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
    bounds = _table(top.get("bounds", {}), "bounds", LAMBDAS)
    regimes = {}
    for name, entry in _table(top.get("regimes", {}), "regimes").items():
        if not _table(entry, f"regimes.{name}", _names(Regime)) or name == "constant":
            raise ValueError(
                f"regimes.{name} needs a start or an end, and a name other than constant"
            )
        regimes[name] = Regime(**{key: str(value) for key, value in entry.items()})
    series = _table(top.get("series", {}), "series")
    start, end = (str(top[key]) if key in top else None for key in ("start", "end"))
    return ModelSpec(
        lags,
        start,
        end,
        {name: _interval(value, f"bounds.{name}") for name, value in bounds.items()},
        regimes,
        {name: _series(entry, f"series.{name}", regimes) for name, entry in series.items()},
    )


def format_model(spec: ModelSpec) -> str:
    """The text that `parse_model` reads back as `spec`."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{text(k)} = {text(v)}" for k, v in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False)

    def section(title: str, entries: dict[str, Any]) -> str:
        lines = (
            f"{key} = {text(value)}\n"
            for key, value in entries.items()
            if value not in (None, {}, [])
        )
        return title + "".join(lines)

    parts = [section("", {"lags": spec.lags, "start": spec.start, "end": spec.end})]
    parts += [section("[bounds]\n", spec.bounds)] if spec.bounds else []
    for kind, group in (("regimes", spec.regimes), ("series", spec.series)):
        parts += [section(f"[{kind}.{text(name)}]\n", vars(each)) for name, each in group.items()]
    return "\n".join(parts)


def _series(entry: Any, where: str, regimes: Iterable[str]) -> SeriesSpec:
    spec = SeriesSpec(**_table(entry, where, _names(SeriesSpec)))
    if spec.transform not in TRANSFORMS:
        raise ValueError(
            f"{where} has no transform {spec.transform}{nearest(str(spec.transform), TRANSFORMS)}"
        )
    if spec.steady_state is not None:
        spec.steady_state = _interval(spec.steady_state, f"{where}.steady_state")
    if spec.own_lag_mean is not None and not _is_number(spec.own_lag_mean):
        raise ValueError(f"{where}.own_lag_mean must be a number, not {spec.own_lag_mean!r}")
    if not (isinstance(spec.aliases, list) and all(isinstance(a, str) for a in spec.aliases)):
        raise ValueError(f"{where}.aliases must be a list of names, not {spec.aliases!r}")
    shifts = _table(spec.shifts, f"{where}.shifts", regimes)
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
