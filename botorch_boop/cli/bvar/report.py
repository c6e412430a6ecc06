"""What `boop bvar` prints and saves."""

from __future__ import annotations

from typing import Any

import pandas as pd

from botorch_boop.cli.bvar.model_file import ModelSpec, format_model
from botorch_boop.cli.names import show
from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import Rows
from estimators.bvar import PosteriorDraws

_UNITS = {"diff": "change", "log": "log", "dlog": "per cent", "growth": "per cent a year"}


def rows(summary: dict[str, Any], objective: str) -> Rows:
    params, cross = summary["params"], shrinkage(summary["params"])
    lines = _comparison(summary)
    lines += [(name, f"{value:.4g}") for name, value in params.items() if "[" not in name]
    if len(cross):
        lines.append(("lambda2", "how much a series' past matters to the others"))
        for name, value in cross.items():
            bar = "#" * round(30 * value / max(1.0, cross.max()))
            lines.append((f"lambda2[{name}]", f"{value:<8.3g}{bar}"))
    label = "log predictive score" if objective == "score" else "log marginal likelihood"
    lines.append((label, f"{summary['value']:.3f} ± {summary['stderr']:.3f}"))
    if "gain" in summary:
        lines.append(
            ("gain over (0.1, 0.5, 1)", f"{summary['gain']:.2f} ± {summary['gain_stderr']:.2f}")
        )
        lines.append(("search", f"{summary['reason']}, {summary['evaluations']} evaluations"))
    lines.append(("spent", f"{summary['effort']:,.0f} sweeps, {summary['seconds']:.1f} s"))
    if "explosive_share" in summary:
        lines.append(("explosive draws", f"{summary['explosive_share']:.1%}"))
    if "responses_at" in summary:
        lines.append(("responses are at", summary["responses_at"]))
    return lines


def _comparison(summary: dict[str, Any]) -> Rows:
    lines = []
    for law, each in summary.get("comparison", {}).items():
        own = "  ".join(f"{k} {v:.3g}" for k, v in each["params"].items() if "lambda" not in k)
        value, stderr = each["value"], each["stderr"]
        if found := each.get("posterior"):
            value, stderr = found["log_evidence"], found["log_evidence_stderr"] or float("inf")
        lines.append((f"{law} errors", f"{value:.2f} ± {stderr:.2f}   {own}"))
    return lines and [*lines, ("chosen", summary["errors"]), ("", "")]


def shrinkage(params: dict[str, float]) -> pd.Series:
    """Each series' λ2, the largest first. It is empty if they share one."""
    cross = {k[len("lambda2[") : -1]: v for k, v in params.items() if k.startswith("lambda2[")}
    series = pd.Series(cross, name="lambda2", dtype=float).rename_axis("series")
    return series.sort_values(ascending=False, kind="stable")


def outlook(frames: dict[str, pd.DataFrame]) -> Rows:
    """Each series' first and last forecast, and its steady state at the last."""
    if not frames:
        return []
    forecast, lines = frames["forecast"], []
    for name in forecast.index.unique(0):
        cells = (
            forecast.loc[name].iloc[0],
            forecast.loc[name].iloc[-1],
            frames["long_run"].loc[name],
        )
        texts = (f"{c['median']:.4g} ({c['5%']:.3g}, {c['95%']:.3g})" for c in cells)
        lines.append((name, "".join(f"{text:<25} " for text in texts).rstrip()))
    first, last = (show(cell.name) for cell in cells[:2])
    return [("", ""), ("median (90% interval)", f"{first:<26}{last:<26}steady state"), *lines]


def save(
    folder: Folder,
    draws: PosteriorDraws,
    frames: dict[str, pd.DataFrame],
    spec: ModelSpec,
    params: dict[str, float],
) -> None:
    from botorch_boop import plots

    folder.text("model.toml", format_model(spec))
    for name, frame in frames.items():
        folder.table(name, frame)
    folder.table("draws", draws.to_frame(), digits=6)
    if len(cross := shrinkage(params)):
        folder.table("shrinkage", cross.to_frame())
        folder.figure("shrinkage", plots.shrinkage(cross))
    model = draws.model
    past = pd.DataFrame(model.data.numpy(), model.index, model.names)
    units = {
        name: each.units or _UNITS.get(each.transform, "") for name, each in spec.series.items()
    }
    folder.figure(
        "forecast",
        plots.fan_chart(frames["forecast"], past, steady_state=frames["long_run"], units=units),
    )
    if "volatility" in frames:
        folder.figure("volatility", plots.volatility(frames["volatility"]))
    folder.figure("impulse_responses", plots.impulse_responses(frames["impulse_responses"]))
