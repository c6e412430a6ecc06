"""The tables and figures that `boop bvar --out` saves."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from botorch_boop.cli.bvar.forecast import Tables
from botorch_boop.cli.bvar.model_file import ModelSpec
from botorch_boop.cli.bvar.report import shrinkage
from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import note
from botorch_boop.tables.sample import between
from estimators.bvar import PosteriorDraws
from estimators.bvar.units import describe

# Tables that only some rounds write.
_OPTIONAL = "baseline*", "difference*", "events", "volatility", "forecast_level"


def framing(args: Namespace, spec: ModelSpec, index: pd.Index) -> dict[str, Any]:
    """The figures' titles and window. It is read before the search, so that a slip costs none."""
    start, end = args.window or (None, None)
    if not between(index, start, end).any():
        raise ValueError("--window must include some of the sample")
    titles = {name: each.title for name, each in spec.series.items() if each.title}
    return {"title": args.title, "titles": titles, "start": start, "end": end}


def save(
    folder: Folder,
    draws: PosteriorDraws,
    frames: Tables,
    spec: ModelSpec,
    params: dict[str, float],
    dated: dict[str, Any],
) -> None:
    from botorch_boop import plots

    model, title, titles = draws.model, dated["title"], dated["titles"]
    for name, frame in frames.items():
        folder.table(name, frame, digits=6 if name == "paths" else 10)
    folder.table("draws", draws.to_frame(), digits=6)
    if len(cross := shrinkage(params)):
        folder.table("shrinkage", cross.to_frame())
        folder.figure("shrinkage", plots.shrinkage(cross, title=title))
    for units, suffix in (("model", ""), ("level", "_level"), ("yoy", "_yoy")):
        if (forecast := frames.get(f"forecast{suffix}")) is not None:
            labels = {k: describe(v, units) for k, v in model.transforms.items()}
            labels |= {k: v.units for k, v in spec.series.items() if v.units and not suffix}
            chart = plots.fan_chart(
                forecast,
                model.history(units),
                steady_state=None if suffix else frames["long_run"],
                units=labels,
                baseline=frames.get(f"baseline{suffix}"),
                **dated,
            )
            folder.figure(f"forecast{suffix}", chart)
        if (gaps := frames.get(f"difference{suffix}")) is not None:
            chart = plots.difference(gaps, units=labels, **dated)
            folder.figure(f"difference{suffix}", chart)
    if "volatility" in frames:
        window = {key: value for key, value in dated.items() if key != "titles"}
        folder.figure("volatility", plots.volatility(frames["volatility"], **window))
    chart = plots.impulse_responses(frames["impulse_responses"], title=title, titles=titles)
    folder.figure("impulse_responses", chart)
    for name in ("variance_decomposition", "historical_decomposition"):
        folder.figure(name, plots.decomposition(frames[name], **dated))
    others = {path.stem for pattern in _OPTIONAL for path in folder.path.glob(f"{pattern}.csv")}
    if stale := sorted(others - frames.keys()):
        note(f"boop: warning: {', '.join(stale)} in {folder.path} are from an earlier round")
