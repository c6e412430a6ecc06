"""What `boop bvar` maximises, and over which box."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from functools import partial

import torch

from botorch_boop.cli.bvar.model_file import ModelSpec
from botorch_boop.engine.journal.fingerprint import Fingerprint
from botorch_boop.engine.objective import Objective
from botorch_boop.inference.posterior import require_size
from botorch_boop.tables.names import among
from estimators.bvar import SteadyStateBVAR
from estimators.bvar.choice import PAPER_ESTIMATOR, Candidate
from estimators.bvar.errors import ERRORS
from estimators.bvar.hyperparameters import BOUNDS, ERROR_BOUNDS, WithHyperprior


class Tuning(Candidate):
    """The candidate that the options call for, and the `label` that identifies it in a journal."""

    def __init__(self, model: SteadyStateBVAR, spec: ModelSpec, args: Namespace) -> None:
        each_series, paper = _each_series(spec, args), args.method == "paper"
        if each_series and (len(model.names) < 2 or paper):
            raise ValueError("--shrinkage series needs two series or more, and --method boop")
        if args.hyperprior is not None and not each_series:
            raise ValueError("--hyperprior goes with --shrinkage series")
        estimator = _estimator(model, args)
        super().__init__(model, estimator, spec.bounds, each_series, args.hyperprior, paper)
        self.hold(self._held(args.at, spec, args.fix))
        if args.integrate:
            if args.objective == "score" or paper:
                raise ValueError("--integrate goes with --objective evidence and --method boop")
            require_size(len(self.free), gradients=True)
        for end in (0, 1):  # A stream checks its arguments when it is made.
            corner = [side[end] for side in self.bounds.values()]
            self.estimator(torch.tensor(corner, dtype=torch.float64), args.seed)

        # What the first release lacked leaves the label alone unless it is used.
        name = f"bvar, {args.objective}, {model.lags} lags"
        name += ", a lambda2 for each series" if each_series else ""
        name += "" if args.hyperprior is None else f", hyperprior {args.hyperprior:g}"
        name += "" if model.errors == "normal" else f", {model.errors} errors"
        name += ", proper prior" if model.sigma_prior == "proper" else ""
        name += "".join(f", foreign {each}" for each in model.foreign)
        priors = model.steady_state_mean, model.steady_state_sd, model.own_lag_mean
        parts = model.data, model.deterministic, *priors, args.holdout or 0
        self.label = Fingerprint.of(
            name, *parts, scales={2: priors[1].numpy(), 3: priors[1].numpy()}
        )

    @property
    def hyperprior(self) -> str:
        """What `--integrate` assumes, in words."""
        sides = {name.partition("[")[0]: self.bounds[name] for name in self.free}
        parts = (f"{'log ' * (len(s) > 2)}{k} ({s[0]:g} to {s[1]:g})" for k, s in sides.items())
        pulled = isinstance(self.objective, WithHyperprior)
        return f"flat in {', '.join(parts)}" + pulled * ", times the --hyperprior"

    def _held(
        self, at: tuple[float, ...] | None, spec: ModelSpec, options: Mapping[str, float]
    ) -> dict[str, float]:
        held, short = {}, [*BOUNDS, *ERRORS[self.model.errors]]
        if at is not None:
            forms = [[*BOUNDS], [*self.customary[0]], [*self.bounds], short]
            if not (fitting := [names for names in forms if len(names) == len(at)]):
                raise ValueError(f"--at needs {', '.join(self.bounds)}, not {len(at)} numbers")
            held = self.spread(dict(zip(fitting[0], at, strict=True)))
        # `--at` overrides a model file's values, but not `--fix`.
        fixed = {k: v for k, v in self.spread(spec.fix).items() if k not in held}
        for name, value in (fixed | self.spread(options)).items():
            if name in ERROR_BOUNDS and name not in self.bounds:
                if spec.errors != "auto":
                    raise ValueError(
                        f"{self.model.errors} errors have no {name} to fix; pass --errors t-sv"
                    )
            else:
                held[among(name, self.bounds, "--fix", whole=True)] = float(value)
        return held


def _each_series(spec: ModelSpec, args: Namespace) -> bool:
    """A saved model holds a λ2 for each series, if they were tuned so."""
    saved = all(f"lambda2[{name}]" in spec.fix for name in spec.series or [""])
    return args.shrinkage == "series" or saved


def _estimator(model: SteadyStateBVAR, args: Namespace) -> Objective:
    if args.objective == "score":
        return partial(model.log_score, holdout=args.holdout, burn_in=args.burn_in)
    if args.holdout is not None:
        raise ValueError("--holdout goes with --objective score")
    settings = PAPER_ESTIMATOR if args.method == "paper" else {}
    return partial(
        model.log_evidence, **settings | ({"burn_in": args.burn_in} if args.burn_in else {})
    )
