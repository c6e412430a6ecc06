"""`--evaluate`: the same round from past origins, with everything chosen from the past alone."""

from __future__ import annotations

import copy
import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any

from botorch_boop.cli.bvar.model import build_model
from botorch_boop.cli.bvar.model_file import ModelSpec, format_model
from botorch_boop.cli.bvar.objective import Tuning
from botorch_boop.cli.bvar.options import ESTIMATION
from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import Rows, finite, note, report
from botorch_boop.cli.running import search_options
from botorch_boop.doubts import SearchWarning
from botorch_boop.engine.pools import ClosedPoolError, Pool
from botorch_boop.search.run import maximize
from botorch_boop.tables import Table
from botorch_boop.tables.names import show
from botorch_boop.threads import limited_threads
from estimators.bvar import SteadyStateBVAR, evaluate
from estimators.bvar.evaluation import TUNED, ForecastEvaluation

HORIZON, DRAWS = 8, 500
# A difference is starred at this p-value.
_STARRED = 0.05


@dataclass(frozen=True)
class Past:
    """Builds and tunes the model as it would have been. `spec` has no default filled in yet."""

    table: Table
    spec: ModelSpec
    whole: SteadyStateBVAR
    args: Namespace

    def rebuild(self, rows: int) -> SteadyStateBVAR:
        spec, table = copy.deepcopy(self.spec), replace(self.table, notes=[])
        spec.end = show(self.whole.index[rows - 1])
        return build_model(table, spec, checked=False)

    def tune(self, model: SteadyStateBVAR) -> list[float]:
        tuning = Tuning(model, self.spec, self.args)
        if not tuning.free:
            return [side[0] for side in tuning.bounds.values()]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the optimum lies on", SearchWarning)
            settings = {"seed": self.args.seed, "max_evaluations": self.args.max_evaluations}
            return maximize(tuning.objective, tuning.bounds, progress=False, **settings).x.tolist()


class _OneThreadEach:
    """An executor whose jobs keep to one thread, as its workers share the cores."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    @property
    def status(self) -> str:
        """As a Dask client has it."""
        try:
            self._pool.require_open()
        except ClosedPoolError:
            return "closed"
        return "running"

    def submit(self, job: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._pool.submit(_in_one_thread, job, *arguments)


def _in_one_thread(job: Callable[..., Any], *arguments: Any) -> Any:
    with limited_threads():
        return job(*arguments)


def run(past: Past, folder: Folder | None) -> str:
    args, spec = past.args, past.spec
    if spec.errors == "auto" or args.integrate or args.method == "paper":
        raise ValueError("--evaluate takes neither --errors auto, --integrate nor --method paper")
    if args.model is not None:
        note("every origin takes the model file as it is, so none of it may come from later data")
    if spec.fix and not args.fix:
        note(
            f"boop: warning: the model file holds {', '.join(spec.fix)}. If they were tuned on the "
            "whole sample, these scores are too good; delete its fix"
        )
    if spec.stationary or args.burn_in:
        note("an evaluation keeps the explosive draws, and chooses its own burn-in")
    if args.condition or spec.conditions or any(each.path for each in spec.series.values()):
        note("an evaluation scores forecasts without the conditions")
    options = (
        args.objective,
        args.holdout,
        args.shrinkage,
        args.hyperprior,
        args.at,
        args.max_evaluations,
    )
    with search_options(args) as shared, limited_threads():
        found = evaluate(
            past.whole,
            past.tune,
            origins=args.evaluate,
            horizon=spec.horizon or HORIZON,
            retune=args.retune,
            rebuild=past.rebuild,
            draws=spec.draws or DRAWS,
            seed=args.seed,
            executor=shared["executor"] and _OneThreadEach(Pool(shared["executor"])),
            journal=args.journal,
            label=f"{options} {format_model(_without_later_keys(spec))}",
        )
    scores = found.scores()
    records = scores.map(finite).astype(object).where(scores.notna(), None).reset_index()
    summary = {
        "origins": args.evaluate,
        "retune": args.retune,
        "scores": records.to_dict("records"),
    }
    report(summary, _rows(found, args), as_json=args.json)
    if folder is not None:
        from botorch_boop import plots

        folder.summary(summary)
        folder.table("scores", scores)
        folder.table("past_forecasts", found.forecasts)
        folder.table("past_hyperparameters", found.hyperparameters)
        folder.figure("calibration", plots.calibration(found.forecasts, title=args.title))
    return "evaluated"


def _without_later_keys(spec: ModelSpec) -> ModelSpec:
    """They would change a journal's label. What they do is in the options, or in the data."""
    series = {name: replace(each, title=None) for name, each in spec.series.items()}
    later: dict[str, Any] = dict.fromkeys(ESTIMATION)
    return replace(spec, series=series, reading={}, **later)


def _rows(found: ForecastEvaluation, args: Namespace) -> Rows:
    scores, origins = found.scores(), found.forecasts.index.unique("origin")
    rivals, horizons = scores.index.unique(0)[1:], scores.index.unique(2)
    varied = len(found.hyperparameters.drop_duplicates()) > 1
    retuned = f", retuned every {args.retune}" * varied
    rows = [("origins", f"{show(origins.min())} to {show(origins.max())}{retuned}")]
    for horizon in sorted({horizons.min(), horizons.max()}):
        heads = "".join(f"{each:<15}" for each in rivals)
        rows += [("", ""), (f"horizon {horizon}", f"{'RMSE':<9}{'90% band':<10}{heads}")]
        for series, own in scores.loc[TUNED].xs(horizon, level=1).iterrows():
            cells = ""
            for other in (scores.loc[rival, series, horizon] for rival in rivals):
                ratio = f"{other['rmse'] / own['rmse']:.2f}{'*' * bool(other['p_rmse'] < _STARRED)}"
                cells += f"{ratio:<6}{other['log_score'] - own['log_score']:<+9.2f}"
            rows.append((series, f"{own['rmse']:<9.3g}{own['coverage_90']:<10.0%}{cells}"))
    legend = f"rivals: RMSE over the tuned model's (* if p < {_STARRED}), and gain in log score"
    return [*rows, ("", ""), ("", legend)]
