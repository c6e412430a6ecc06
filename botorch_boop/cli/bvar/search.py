"""Tuning one BVAR's hyperparameters, and choosing among the laws of its errors."""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from botorch_boop.cli.advice import with_options
from botorch_boop.cli.bvar.objective import Tuning
from botorch_boop.cli.inference import posterior_after, summarise_posterior
from botorch_boop.cli.report import note, summarise
from botorch_boop.cli.running import search_options
from botorch_boop.doubts import SearchWarning
from botorch_boop.evaluation import GradientReading, Reading
from botorch_boop.inference.posterior import Posterior
from botorch_boop.search.result import Result
from botorch_boop.search.run import maximize
from botorch_boop.stopping import EarlyStopping
from estimators import DoubtfulEstimateWarning
from estimators.bvar.hyperparameters import CUSTOMARY

# At these bounds a part of the model is switched off, and there is nothing beyond them to find.
_SWITCHED_OFF = (
    r".* (lower bound of (lambda2\[|(lambda3|rho) \(0\)|sigma \(0\.02\))|upper bound of nu \(100\))"
)
_LEVEL = 0.9


class Tuned(NamedTuple):
    """There is no `result` if every hyperparameter was held."""

    tuning: Tuning
    result: Result | None
    summary: dict[str, Any]
    posterior: Posterior | None = None

    @property
    def merit(self) -> float:
        integrated = self.summary.get("posterior", {}).get("log_evidence")
        return self.tuning.merit(self.summary["value"], integrated)


def tune_best(tunings: Sequence[Tuning], args: Namespace) -> Tuned:
    """Tune each, and take the best."""
    if len(tunings) == 1:
        return _tune(tunings[0], args, args.journal)
    done = []
    for tuning in tunings:
        note(f"tuning with {(law := tuning.model.errors)} errors")
        journal = args.journal and args.journal + ("" if law == "normal" else f".{law}")
        with warnings.catch_warnings(record=True) as doubts:
            done.append(_tune(tuning, args, journal))
        for doubt in doubts:
            message = f"with {law} errors, {with_options(doubt.message)}"
            warnings.warn(message, doubt.category, stacklevel=1)
        if done[-1].summary["reason"] == "interrupted":
            return done[-1]
    best = max(done, key=lambda each: each.merit)
    table = {each.tuning.model.errors: each.summary for each in done}
    effort = sum(each.summary["effort"] for each in done)
    return best._replace(summary={**best.summary, "effort": effort, "comparison": table})


def gain(tuning: Tuning, summary: dict[str, Any], seed: int) -> dict[str, Any]:
    """Over each customary set of λs, with the same ν, ρ and σ."""
    gains, effort = {}, summary["effort"]
    for lambdas, values in zip(CUSTOMARY, tuning.customary, strict=True):
        at = (summary["params"] | values).values()
        usual = _read(tuning, at, seed, max(0.1, summary["stderr"]))
        gains[f"({', '.join(f'{each:g}' for each in lambdas)})"] = {
            "gain": summary["value"] - usual.value,
            "gain_stderr": math.hypot(summary["stderr"], usual.stderr or 0.0),
        }
        effort += usual.effort
    return {**next(iter(gains.values())), "gains": gains, "effort": effort}


def _tune(tuning: Tuning, args: Namespace, journal: str | None) -> Tuned:
    if not tuning.free:
        params = {name: side[0] for name, side in tuning.bounds.items()}
        value, stderr, effort, status = _read(tuning, params.values(), args.seed, 0.025)[:4]
        numbers = {"value": value, "stderr": stderr, "effort": effort, "evaluations": 1}
        return Tuned(tuning, None, {"params": params, **numbers, "reason": status})
    # Doubts about far corners do not matter, and those of other processes are not seen. The short
    # runs of a search by gradients raise none, so there the fresh run can speak for itself.
    elsewhere = args.method == "paper" or args.scheduler is not None or (args.workers or 1) > 1
    with search_options(args) as options, warnings.catch_warnings():
        if elsewhere:
            warnings.simplefilter("ignore", DoubtfulEstimateWarning)
        warnings.filterwarnings("ignore", _SWITCHED_OFF, SearchWarning)
        options |= {"label": tuning.label, "journal": journal}
        result, posterior = maximize(tuning.objective, tuning.bounds, **options), None
        if args.integrate and result.reason != "interrupted":
            posterior = posterior_after(result, tuning.objective, tuning.bounds, None, options)
    summary = {**summarise(result), "value": result.value + tuning.penalty(result.x)}
    if elsewhere and result.reason != "interrupted":
        summary["effort"] += _read(tuning, result.params.values(), args.seed, math.inf).effort
    if posterior is not None:
        summary["posterior"] = summarise_posterior(posterior, _LEVEL)
        summary["posterior"]["log_evidence"] -= tuning.log_hyperprior_mass()
        summary["effort"] += posterior.effort
        summary["reason"] = "interrupted" if posterior.reason == "interrupted" else result.reason
    return Tuned(tuning, result, summary, posterior)


def _read(
    tuning: Tuning, at: Iterable[float], seed: int, stderr: float
) -> Reading | GradientReading:
    stream = tuning.estimator(torch.tensor([*at], dtype=torch.float64), seed)
    return EarlyStopping(tolerance=stderr, max_effort=50_000).read(stream)
