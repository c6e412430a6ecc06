"""`--intervals` and `--posterior`: what follows a search, as a summary, as rows and as files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import Rows, finite
from botorch_boop.engine.objective import Objective
from botorch_boop.inference.posterior import Posterior, sample_posterior
from botorch_boop.inference.prior import LogPrior
from botorch_boop.inference.region import ConfidenceRegion, confidence_region
from botorch_boop.search.result import Result
from botorch_boop.space.bounds import Bounds

# The options of a search that go on to what follows it. Its limits are its own.
_SHARED = "seed", "executor", "workers", "max_effort", "common_seeds"


def region_after(
    result: Result, objective: Objective, level: float, options: Mapping[str, Any]
) -> tuple[ConfidenceRegion, dict[str, Any]]:
    """The confidence region, and its part of the summary."""
    shared = {name: options[name] for name in _SHARED if name in options}
    region = confidence_region(result, objective, level=level, **shared)
    errors = {name: finite(each) for name, each in region.stderr.items()}
    return region, {"level": level, "param_stderr": errors, "intervals": region.intervals()}


def posterior_after(
    result: Result,
    objective: Objective,
    bounds: Bounds,
    log_prior: LogPrior | None,
    options: Mapping[str, Any],
) -> Posterior:
    """It goes on from the search, and shares its journal."""
    return sample_posterior(
        objective,
        bounds,
        log_prior,
        minimize=result.sign < 0,
        warm_start=result.history,
        journal=result.journal,
        label=result.label,
        **{
            k: options[k] for k in (*_SHARED, "constraints", "plausible", "by_name") if k in options
        },
    )


def summarise_posterior(
    posterior: Posterior, level: float, evidence: bool = True
) -> dict[str, Any]:
    table = posterior.to_frame(level).set_axis(["mean", "sd", "low", "median", "high"], axis=1)
    summary = {"params": table.to_dict("index"), "level": level}
    if evidence:
        summary["log_evidence"] = posterior.log_evidence
        summary["log_evidence_stderr"] = finite(posterior.log_evidence_stderr)
    return summary | {"effort": posterior.effort, "reason": posterior.reason}


def interval_rows(summary: dict[str, Any]) -> Rows:
    rows = [("", f"{'estimate':<12}{'stderr':<12}{100 * summary['level']:g}% interval")]
    for name, value in summary["params"].items():
        stderr, (low, high) = summary["param_stderr"][name], summary["intervals"][name]
        if not isinstance(value, float):
            rows.append((name, f"{value:<12}held there"))
            continue
        error = "unknown" if stderr is None else f"{stderr:.3g}"
        rows.append((name, f"{value:<12.4g}{error:<12}{low:.4g} to {high:.4g}"))
    return rows


def posterior_rows(summary: dict[str, Any], prior: str) -> Rows:
    if (found := summary.get("posterior")) is None:
        return []
    rows = [("", ""), ("posterior", f"{'mean':<12}{'sd':<12}{100 * found['level']:g}% interval")]
    for name, each in found["params"].items():
        interval = f"{each['low']:.4g} to {each['high']:.4g}"
        rows.append((name, f"{each['mean']:<12.4g}{each['sd']:<12.3g}{interval}"))
    rows.append(("prior", prior))
    if "log_evidence" in found:
        stderr = found["log_evidence_stderr"] or float("inf")
        rows.append(("log evidence", f"{found['log_evidence']:.2f} ± {stderr:.2f}"))
    return [*rows, ("posterior's ending", f"{found['reason']}, effort {found['effort']:,.0f}")]


def save_region(folder: Folder, region: ConfidenceRegion, summary: dict[str, Any]) -> None:
    import pandas as pd

    from botorch_boop import plots

    table = pd.DataFrame({"estimate": summary["params"], "stderr": summary["param_stderr"]})
    table[["low", "high"]] = [summary["intervals"][name] for name in table.index]
    folder.table("estimates", table.rename_axis("parameter"))
    names = region.result.space.free_names
    curves = {
        k: region.profile(k).set_axis(["at", "log_likelihood", "stderr"], axis=1) for k in names
    }
    folder.table("profiles", pd.concat(curves, names=["parameter", None]).droplevel(1))
    folder.figure("profiles", plots.profiles(region))
    folder.figure("confidence", plots.confidence(region))


def save_posterior(folder: Folder, posterior: Posterior, level: float) -> None:
    import pandas as pd

    from botorch_boop import plots

    draws = pd.DataFrame(posterior.draws.numpy(), columns=posterior.names)
    folder.table("posterior", posterior.to_frame(level).rename_axis("parameter"))
    folder.table("posterior_draws", draws.rename_axis("draw"), digits=6)
    folder.figure("posterior", plots.corner(posterior))
