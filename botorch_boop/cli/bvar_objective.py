"""What `boop bvar` maximises, and over which box."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_boop.cli.model_file import ModelSpec
from botorch_boop.cli.running import fingerprint
from botorch_boop.search.trial import Objective
from estimators.bvar import SteadyStateBVAR
from estimators.bvar.inputs import read_lambdas
from estimators.estimate import GradientEstimate, Stream

CUSTOMARY = (0.1, 0.5, 1.0)
BOUNDS = {"lambda1": (0.01, 5.0, "log"), "lambda2": (0.01, 1.0, "log"), "lambda3": (0.0, 5.0)}
# The paper's box is linear, and open at zero.
PAPER_BOUNDS = {"lambda1": (1e-3, 5.0), "lambda2": (1e-3, 1.0), "lambda3": (0.0, 5.0)}
PAPER_ESTIMATOR: dict[str, Any] = {
    "method": "chib",
    "chains": 1,
    "burn_in": 2500,
    "first_batch": 500,
    "batch_size": 200,
}


class Tuning:
    """The hyperparameters that the options call for.

    Attributes:
        estimator: Their log marginal likelihood or log score.
        objective: The same, with any hyperprior.
        bounds: Their names and their box.
        customary, at: Their usual values, and any that the user gave.
        label: What identifies all this in a journal.
    """

    def __init__(self, model: SteadyStateBVAR, spec: ModelSpec, args: Namespace) -> None:
        self._series = model.names if args.shrinkage == "series" else ()
        if self._series and (len(self._series) < 2 or args.method == "paper"):
            raise ValueError("--shrinkage series needs two series or more, and --method boop")
        if args.hyperprior is not None and not self._series:
            raise ValueError("--hyperprior goes with --shrinkage series")
        self.estimator = self.objective = _estimator(model, args)
        if args.hyperprior is not None:
            self.objective = WithHyperprior(self.estimator, len(self._series), args.hyperprior)

        usual: dict[str, Any] = PAPER_BOUNDS if args.method == "paper" else BOUNDS
        box = {name: (*spec.bounds.get(name, side[:2]), *side[2:]) for name, side in usual.items()}
        self.bounds = self._spread(box)
        for end in (0, 1):
            read_lambdas([side[end] for side in self.bounds.values()], len(self._series))
        self.customary = self._point(CUSTOMARY)
        self.at = None if args.at is None else self._point(args.at)
        # A stream checks its arguments when it is made.
        self.estimator(torch.tensor(self.at or self.customary, dtype=torch.float64), args.seed)

        name = f"bvar, {args.objective}, {model.lags} lags"
        name += ", a lambda2 for each series" if self._series else ""
        name += "" if args.hyperprior is None else f", hyperprior {args.hyperprior:g}"
        priors = model.steady_state_mean, model.steady_state_sd, model.own_lag_mean
        self.label = fingerprint(name, model.data, model.deterministic, *priors, args.holdout or 0)

    def penalty(self, x: Tensor) -> float:
        """How much the objective is below the estimator at `x`."""
        return self.objective.penalty(x)[0] if isinstance(self.objective, WithHyperprior) else 0.0

    def _spread(self, three: Mapping[str, Any]) -> dict[str, Any]:
        names = [f"lambda2[{name}]" for name in self._series] or ["lambda2"]
        each = dict.fromkeys(names, three["lambda2"])
        return {"lambda1": three["lambda1"], **each, "lambda3": three["lambda3"]}

    def _point(self, numbers: tuple[float, ...]) -> tuple[float, ...]:
        if len(numbers) == 3:
            return tuple(self._spread(dict(zip(BOUNDS, numbers, strict=True))).values())
        if len(numbers) != len(self.bounds):
            raise ValueError(f"--at needs {', '.join(self.bounds)}, not {len(numbers)} numbers")
        return numbers


@dataclass(frozen=True)
class WithHyperprior:
    """An objective plus a normal log prior, with this `sd`, for each log λ2 about their mean."""

    estimator: Any
    series: int
    sd: float

    def __call__(self, x: Tensor, seed: int) -> Stream:
        stream, (penalty, slope) = self.estimator(x, seed), self.penalty(x)

        def lowered(items: Iterator[Any]) -> Iterator[Any]:
            for item in items:
                if isinstance(item, GradientEstimate):
                    item = item._replace(gradient=item.gradient - slope)
                yield item._replace(value=item.value - penalty)

        return Stream(lambda: lowered(stream), lambda: lowered(stream.with_gradients()))

    def penalty(self, x: Tensor) -> tuple[float, Tensor]:
        """Minus the log prior but for a constant, and its gradient."""
        cross, slope = x[1 : 1 + self.series], torch.zeros_like(x)
        white = (cross.log() - cross.log().mean()) / self.sd
        slope[1 : 1 + self.series] = white / (self.sd * cross)
        return float(white @ white) / 2, slope


def _estimator(model: SteadyStateBVAR, args: Namespace) -> Objective:
    if args.objective == "score":
        return partial(model.log_score, holdout=args.holdout)
    if args.holdout is not None:
        raise ValueError("--holdout goes with --objective score")
    return partial(model.log_evidence, **(PAPER_ESTIMATOR if args.method == "paper" else {}))
