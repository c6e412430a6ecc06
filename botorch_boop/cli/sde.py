"""`boop sde`: fit a diffusion by maximum likelihood."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import note, report, summarise
from botorch_boop.cli.running import fingerprint, search_options
from botorch_boop.cli.sde_data import load_series
from botorch_boop.inference.region import ConfidenceRegion, confidence_region
from botorch_boop.search.doubts import SearchWarning
from botorch_boop.search.result import Result
from botorch_boop.search.run import maximize
from botorch_boop.threads import limited_threads
from estimators import DoubtfulEstimateWarning, smc

_MOST_WIDENINGS = 4
# A bound is moved if the optimum is within this many rough standard errors of it, since the
# confidence region needs that room too.
_ROOM = 3.0
# In nats. A confidence region is only a few deep.
_HOPELESS_NOISE = 2.0


def run(args: Namespace) -> str:
    start = time.perf_counter()
    model = getattr(smc, args.model)
    series, times, notes = load_series(args, positive=model.support[0] == 0)
    step = np.diff(times).mean() if len(times) > 1 else 0.0
    folder = None if args.out is None else Folder(args.out, [args.file, args.journal])
    with limited_threads():
        likelihood = smc.DiffusionLikelihood(
            model, series, times=times, proposal=args.proposal, substeps=args.substeps
        )
        likelihood.bounds()  # Data that no fit suits are refused here, before any search.
        for line in notes:
            note(line)
        note(f"{args.model} on {len(series)} values of {series.name}, {step:.4g} apart")
        name = f"sde, {args.model}, {likelihood.proposal}, {likelihood.substeps} substeps"
        summary, result, region = _fit(likelihood, fingerprint(name, series, times), args)
        summary["seconds"] = time.perf_counter() - start
        report(summary, _rows(summary), as_json=args.json)
        if folder is not None:
            folder.summary(summary)
        if folder is not None and region is not None:
            from botorch_boop import plots

            folder.table("estimates", region.to_frame().rename_axis("parameter"))
            folder.figure("confidence", plots.confidence(region))
            folder.search(result, likelihood)
    return summary["reason"]


def _fit(
    likelihood: smc.DiffusionLikelihood, label: str, args: Namespace
) -> tuple[dict[str, Any], Result, ConfidenceRegion | None]:
    if likelihood.proposal == "exact" and args.proposal is None:
        note("simulation is not accurate on these data, so the exact density is used")
    settings = _affordable(likelihood)
    with search_options(args) as options:
        results = _search(likelihood, {**options, **settings, "label": label})
    result = results[-1]
    if result.reason == "interrupted":
        return summarise(result), result, None
    for name, side in result.on_bounds.items():
        message = f"{name} ended on its {side} bound, so its standard error is no guide"
        warnings.warn(message, SearchWarning, stacklevel=1)
    try:
        region = confidence_region(
            result,
            likelihood,
            level=args.level,
            seed=args.seed,
            max_effort=settings.get("max_effort"),
        )
    except KeyboardInterrupt:
        return {**summarise(result), "reason": "interrupted"}, result, None
    intervals = region.intervals()
    for name, (low, high) in intervals.items():
        if args.max_evaluations is None and not low <= result.params[name] <= high:
            raise ValueError(
                f"the search did not settle on {name}, and ended at {result}; the model may not "
                "suit these data"
            )
    bias = likelihood.bias(result.x, args.seed)
    summary = {
        **summarise(result),
        "aic": result.aic,
        "level": args.level,
        "param_stderr": region.stderr,
        "intervals": intervals,
        "proposal": likelihood.proposal,
        "substeps": likelihood.substeps,
        "bias": bias.value,
        "bias_stderr": bias.stderr,
        "effort": sum(r.effort for r in results) + region.effort + bias.effort,
        "evaluations": sum(len(r.history) for r in results) + len(region.history),
    }
    return summary, result, region


def _affordable(likelihood: smc.DiffusionLikelihood) -> dict[str, Any]:
    """Ask for as much precision as the simulation gives cheaply."""
    with warnings.catch_warnings(
        record=True, action="always", category=DoubtfulEstimateWarning
    ) as doubts:
        probe = likelihood.bias(likelihood.rough_fit)
    if probe.stderr > _HOPELESS_NOISE:
        raise ValueError(f"these data are too hard to simulate: {doubts[-1].message}")
    if probe.stderr > 0.15:
        note(f"the simulation is noisy here, so the maximum is found to {probe.stderr:.2g} nats")
        return {"tolerance": probe.stderr, "max_effort": probe.effort}
    first = next(likelihood(likelihood.rough_fit, 0))
    return {"tolerance": min(0.05, max(0.005, first.stderr / 4))}


def _search(likelihood: smc.DiffusionLikelihood, options: dict[str, Any]) -> list[Result]:
    """Search around the rough fit, and again in a wider box while the optimum is at its side."""
    results: list[Result] = []
    center, width = None, 6.0
    while True:
        bounds = likelihood.bounds(center, width)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the optimum lies on", SearchWarning)
            journal = options["journal"]
            if journal is not None and results:  # A journal has one box.
                journal = f"{journal}.{len(results) + 1}"
            result = maximize(likelihood, bounds, **{**options, "journal": journal})
        results.append(result)
        cramped = [
            name
            for name, (low, high, *_) in likelihood.bounds(result.params, _ROOM).items()
            if low < bounds[name][0] or high > bounds[name][1]
        ]
        if not cramped or len(results) > _MOST_WIDENINGS or result.reason != "converged":
            return results
        note(f"widening the bounds of {', '.join(cramped)}")
        center, width = result.params, 2 * width


def _rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if "intervals" not in summary:
        best = {**summary["params"], "log likelihood": summary["value"]}
        return [(name, f"{value:.6g}") for name, value in best.items()]
    rows = [("", f"{'estimate':<12}{'stderr':<12}{100 * summary['level']:g}% interval")]
    for name, value in summary["params"].items():
        stderr, (low, high) = summary["param_stderr"][name], summary["intervals"][name]
        rows.append((name, f"{value:<12.4g}{stderr:<12.3g}{low:.4g} to {high:.4g}"))
    bias = f"{summary['bias']:+.3f} ± {summary['bias_stderr']:.3f} at K = {summary['substeps']}"
    return [
        *rows,
        ("log likelihood", f"{summary['value']:.3f} ± {summary['stderr']:.3f}"),
        ("AIC", f"{summary['aic']:.2f}"),
        ("discretisation bias", "none" if summary["proposal"] == "exact" else bias),
        ("search", f"{summary['reason']}, {summary['evaluations']} evaluations"),
        ("spent", f"{summary['effort']:,.0f} draws a transition, {summary['seconds']:.1f} s"),
    ]
