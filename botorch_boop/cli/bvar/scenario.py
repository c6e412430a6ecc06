"""Conditions, events and sign restrictions, as the options and the model file write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from botorch_boop.tables.names import among, matching, nearest, show
from estimators.bvar.calendar import place
from estimators.bvar.conditions import first_place
from estimators.bvar.forecasts import timeline_of
from estimators.bvar.model import SteadyStateBVAR
from estimators.bvar.units import UNITS, describe


class Event(NamedTuple):
    """Such as `gdp<0 for 2`. `settings` are keywords of `PosteriorDraws.probability`."""

    text: str
    series: str
    settings: dict[str, Any]

    def in_words(self, model: SteadyStateBVAR) -> str:
        said = describe(model.transforms[self.series], self.settings["units"]) or "level"
        return f"the event {self.text} is about {self.series} ({said})"


def add_condition(
    conditions: dict[Any, Any], text: str, model: SteadyStateBVAR, horizon: int
) -> None:
    """Add one such as `rate=4,,4.5`, `rate:level=4` or `rate@2024Q1=4`."""
    target, _, numbers = text.rpartition("=")
    try:
        values = [float(each.strip() or "nan") for each in numbers.split(",")]
    except ValueError:
        raise ValueError(f"the condition {text!r} is not of the form rate=4,4.25,4.5") from None
    target, at, date = (target, "", "") if matching(target, model.names) else target.partition("@")
    key, path = _series_and_units(target, model.names, "--condition"), values
    if at:
        labels = timeline_of(model, horizon).labels(key[1])
        first = place(date.strip(), labels)
        if first is None or first + len(values) > len(labels):
            raise ValueError(f"the condition {text!r} does not lie within the forecasts' dates")
        path = dict(zip(labels[first:], values, strict=False))  # type: ignore[assignment]
    if key in conditions:
        raise ValueError(f"there are two conditions on {target.strip()}; join them into one")
    conditions[key] = path


def in_words(conditions: dict[Any, Any], model: SteadyStateBVAR, horizon: int) -> Iterable[str]:
    """A sentence for each, since a path of changes is easily taken for one of levels."""
    timeline = timeline_of(model, horizon)
    for (name, units), path in conditions.items():
        transform, dated = model.transforms[name], isinstance(path, dict)
        values = ", ".join(
            "free" if math.isnan(v) else f"{v:g}" for v in (path.values() if dated else path)
        )
        first = timeline.labels(units)[first_place(timeline, units, horizon) :]
        start = show(next(iter(path if dated else first)))
        other = (
            f"; for levels, write {name}:level=..."
            if units == "model" and transform != "level"
            else ""
        )
        said = describe(transform, units) or "level"
        yield f"the condition on {name} ({said}) is {values} from {start}{other}"


def read_event(text: str, names: Sequence[str]) -> Event:
    found = re.fullmatch(r"(.+?)([<>]=?)\s*([-+]?[\d.]+(?:e[-+]?\d+)?)(?:\s+for\s+(\d+))?\s*", text)
    if found is None:
        raise ValueError(f"the event {text!r} is not of the form 'gdp<0' or 'gdp<0 for 2'")
    series, units = _series_and_units(found[1], names, "--event")
    side, outward = ("below", math.inf) if "<" in found[2] else ("above", -math.inf)
    limit = math.nextafter(float(found[3]), outward) if "=" in found[2] else float(found[3])
    return Event(text, series, {side: limit, "periods": int(found[4] or 1), "units": units})


def read_signs(texts: Sequence[str], names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Each is such as `policy=rate+,inflation-`."""
    signs: dict[str, dict[str, str]] = {}
    for text in texts:
        shock, _, rest = text.partition("=")
        if not shock.strip() or not re.fullmatch(r"(.+?[-+]\s*(,|$))+", rest):
            raise ValueError(f"the signs {text!r} are not of the form policy=rate+,inflation-")
        pairs = re.findall(r"(.+?)([-+])\s*(?:,|$)", rest)
        each = signs.setdefault(shock.strip(), {})
        for name, sign in pairs:
            if each.setdefault(among(name, names, "--sign"), sign) != sign:
                raise ValueError(f"the shock {shock.strip()} gives {name.strip()} both signs")
    return signs


def _series_and_units(text: str, names: Sequence[str], option: str) -> tuple[str, str]:
    name, colon, units = text.rpartition(":")
    if not colon or matching(text, names):
        return among(text, names, option), "model"
    if units.strip() not in UNITS:
        raise ValueError(f"{option} has the units {units.strip()}{nearest(units, UNITS)}")
    return among(name, names, option), units.strip()
