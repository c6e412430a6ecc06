"""`boop sde`: fit a diffusion by maximum likelihood."""

from __future__ import annotations

import itertools
import math
import re
import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from botorch_boop.cli import inference
from botorch_boop.cli.advice import with_options
from botorch_boop.cli.output import Folder
from botorch_boop.cli.reading import load_series
from botorch_boop.cli.report import finite, note, report, summarise
from botorch_boop.cli.running import journalled, search_options
from botorch_boop.doubts import SearchWarning
from botorch_boop.engine.journal.fingerprint import Fingerprint
from botorch_boop.inference.posterior import Posterior
from botorch_boop.inference.region import ConfidenceRegion
from botorch_boop.search.result import Result
from botorch_boop.search.run import maximize
from botorch_boop.threads import limited_threads
from estimators import DoubtfulEstimateWarning, smc

# Rough standard errors. The search starts within this many of a Gaussian fit.
_START = 3.0
# In nats. A confidence region is only a few deep.
_HOPELESS_NOISE = 2.0


def run(args: Namespace) -> str:
    start = time.perf_counter()
    model = getattr(smc, args.model)
    series, times, notes = load_series(args, positive=model.support[0] == 0)
    step = np.diff(times).mean() if len(times) > 1 else 0.0
    folder = None if args.out is None else Folder(args.out, [args.file, args.journal])
    with limited_threads():
        likelihood = smc.DiffusionLikelihood(model, series, times=times, **_simulation(args))
        likelihood.bounds()  # Data that no fit suits are refused here, before any search.
        for line in notes:
            note(line)
        note(f"{args.model} on {len(series)} values of {series.name}, {step:.4g} apart")
        name = f"sde, {args.model}, {likelihood.proposal}, {likelihood.substeps} substeps"
        with search_options(args) as options:
            options |= {
                **_affordable(likelihood, args),
                "label": Fingerprint.of(name, series, times),
            }
            summary, result, region, posterior = _fit(likelihood, options, args)
        summary["seconds"] = time.perf_counter() - start
        report(summary, _rows(summary), as_json=args.json)
        if folder is not None:
            folder.summary(summary)
            if region is not None:
                inference.save_region(folder, region, summary)
                folder.search(result, likelihood)
            if posterior is not None:
                inference.save_posterior(folder, posterior, args.level)
    return "interrupted" if posterior and posterior.reason == "interrupted" else summary["reason"]


def _simulation(args: Namespace) -> dict[str, Any]:
    """What the user leaves open is chosen by trial runs. A journal keeps the choice that it had."""
    told = {"proposal": args.proposal, "substeps": args.substeps}
    contents = journalled(_latest(args.journal))
    form = rf"sde, {args.model}, (\w+), (\d+) substeps, data \w+"
    if not (stored := contents and re.fullmatch(form, contents.label or "")):
        return told
    return {"proposal": args.proposal or stored[1], "substeps": args.substeps or int(stored[2])}


def _fit(
    likelihood: smc.DiffusionLikelihood, options: dict[str, Any], args: Namespace
) -> tuple[dict[str, Any], Result, ConfidenceRegion | None, Posterior | None]:
    bounds, posterior = likelihood.limits, None
    options |= {"plausible": likelihood.bounds(width=_START), "journal": _latest(args.journal)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the optimum lies on", SearchWarning)
        result = maximize(likelihood, bounds, **options)
    summary = summarise(result)
    if result.reason in ("interrupted", "failing"):
        return summary, result, None, None
    for name, side in result.on_bounds.items():
        message = f"{name} ended on its {side} bound, so its standard error is no guide"
        warnings.warn(message, SearchWarning, stacklevel=1)
    try:
        region, more = inference.region_after(result, likelihood, args.level, options)
        _require_settled(result, more["intervals"], args)
        if args.posterior:
            prior = partial(_flat, [p.log for p in result.space.parameters])
            posterior = inference.posterior_after(result, likelihood, bounds, prior, options)
            more["posterior"] = inference.summarise_posterior(posterior, args.level, evidence=False)
    except KeyboardInterrupt:
        return {**summary, "reason": "interrupted"}, result, None, None
    bias = likelihood.bias(result.x, args.seed)
    effort = sum(each.effort for each in (result, region, bias, posterior) if each is not None)
    summary |= more | {
        "aic": result.aic,
        "aic_stderr": finite(result.aic_stderr),
        "proposal": likelihood.proposal,
        "substeps": likelihood.substeps,
        "bias": bias.value,
        "bias_stderr": bias.stderr,
        "effort": effort,
        "evaluations": len(result.history) + len(region.history),
    }
    return summary, result, region, posterior


def _flat(logged: list[bool], x: Tensor) -> Tensor:
    """The improper prior that is flat on the scales searched."""
    return -x[logged].log().sum()


def _require_settled(result: Result, intervals: dict[str, Any], args: Namespace) -> None:
    for name, (low, high) in intervals.items():
        if args.max_evaluations is None and not low <= result.params[name] <= high:
            raise ValueError(
                f"the search did not settle on {name}, and ended at {result}; the model may not "
                "suit these data"
            )


def _affordable(likelihood: smc.DiffusionLikelihood, args: Namespace) -> dict[str, Any]:
    """Ask for as much precision as the simulation gives cheaply."""
    if likelihood.proposal == "exact" and args.proposal is None:
        note("simulation is not accurate on these data, so the exact density is used")
    with warnings.catch_warnings(
        record=True, action="always", category=DoubtfulEstimateWarning
    ) as doubts:
        probe = likelihood.bias(likelihood.rough_fit)
    if probe.stderr > _HOPELESS_NOISE:
        raise ValueError(
            f"these data are too hard to simulate: {with_options(doubts[-1].message, 'sde')}"
        )
    if probe.stderr > 0.15:
        note(f"the simulation is noisy here, so the maximum is found to {probe.stderr:.2g} nats")
        return {"tolerance": probe.stderr, "max_effort": probe.effort}
    first = next(likelihood(likelihood.rough_fit, 0))
    return {"tolerance": min(0.05, max(0.005, first.stderr / 4))}


def _latest(journal: str | None) -> str | None:
    """Earlier releases gave each wider box a journal of its own: PATH.2, PATH.3 and so on."""
    later = itertools.takewhile(Path.is_file, (Path(f"{journal}.{n}") for n in itertools.count(2)))
    return journal and str([journal, *later][-1])


def _rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if "intervals" not in summary:
        best = {**summary["params"], "log likelihood": summary["value"]}
        return [(name, f"{value:.6g}") for name, value in best.items()]
    bias = f"{summary['bias']:+.3f} ± {summary['bias_stderr']:.3f} at K = {summary['substeps']}"
    return [
        *inference.interval_rows(summary),
        ("log likelihood", f"{summary['value']:.3f} ± {summary['stderr']:.3f}"),
        ("AIC", f"{summary['aic']:.2f} ± {summary['aic_stderr'] or math.inf:.2f}"),
        ("discretisation bias", "none" if summary["proposal"] == "exact" else bias),
        ("search", f"{summary['reason']}, {summary['evaluations']} evaluations"),
        ("spent", f"{summary['effort']:,.0f} draws a transition, {summary['seconds']:.1f} s"),
        *inference.posterior_rows(summary, "flat, in the logs of parameters that must be positive"),
    ]
