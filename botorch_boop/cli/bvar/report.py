"""What `boop bvar` prints."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from botorch_boop.cli.bvar.forecast import Tables
from botorch_boop.cli.report import Rows
from botorch_boop.tables.names import show
from estimators.bvar.parameters import Sample
from estimators.bvar.units import describe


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
        for at, each in summary["gains"].items():
            lines.append((f"gain over {at}", f"{each['gain']:.2f} ± {each['gain_stderr']:.2f}"))
        lines.append(("search", f"{summary['reason']}, {summary['evaluations']} evaluations"))
    lines.append(("spent", f"{summary['effort']:,.0f} sweeps, {summary['seconds']:.1f} s"))
    if "explosive_share" in summary:
        lines.append(("explosive draws", f"{summary['explosive_share']:.1%}"))
    if "responses_at" in summary:
        lines.append(("responses are at", summary["responses_at"]))
    if "rotations_accepted" in summary:
        lines.append(("rotations accepted", f"{summary['rotations_accepted']:.1%}"))
        lines.append(("distinct draws", f"{summary['distinct_draws']:,}"))
    if found := summary.get("plausibility"):
        moves = f"shocks of {found['size']:.2g} sd in all, the largest {found['largest_shock']:.2g}"
        lines.append(("the scenario takes", f"{moves}; probability {found['probability']:.2g}"))
    for event, share in summary.get("events", {}).items():
        lines.append((f"P({event})", f"{share:.1%} within the horizon"))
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


def outlook(frames: Tables, model: Sample) -> Rows:
    """Each series' first and last forecast and its steady state; and any unreleased values."""
    forecast, lines, unreleased = frames["forecast"], [], []
    for j, name in enumerate(model.names):
        table = forecast.loc[name]
        ragged = int(table.index.isin(model.index).sum())
        cells = table.iloc[ragged], table.iloc[-1], frames["long_run"].loc[name]
        units = describe(model.transforms[name], "model")
        lines.append((name, "".join(f"{_cell(cell):<25} " for cell in cells) + units))
        missing = model.data[len(model.data) - ragged :, j].isnan().numpy()
        for date, cell in table.iloc[:ragged][missing].iterrows():
            unreleased.append((name, f"{_cell(cell):<25} in {show(date)}"))
    first, last = (show(cell.name) for cell in cells[:2])
    head = ("median (90% interval)", f"{first:<26}{last:<26}steady state")
    return [
        ("", ""),
        head,
        *lines,
        *([("", ""), ("not yet released", "")] if unreleased else []),
        *unreleased,
    ]


def _cell(row: pd.Series) -> str:
    """With digits enough to tell the ends apart, and for a level in the thousands."""
    low, median, high = row[["5%", "median", "95%"]]
    size = abs(median) / (1.0 if math.isclose(low, high) else min(1.0, (high - low) / 10))
    digits = min(7, math.ceil(math.log10(size))) if 1000 < size < math.inf else 3
    return f"{median:.{max(4, digits)}g} ({low:.{digits}g}, {high:.{digits}g})"
