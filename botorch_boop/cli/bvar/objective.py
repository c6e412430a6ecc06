"""What `boop bvar` maximises, and over which box."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp
from scipy.stats import norm
from torch import Tensor

from botorch_boop.cli.bvar.model_file import ModelSpec
from botorch_boop.engine.journal.fingerprint import Fingerprint
from botorch_boop.engine.objective import Objective
from botorch_boop.inference.posterior import require_size
from botorch_boop.tables.names import among
from estimators.bvar import SteadyStateBVAR
from estimators.bvar.errors import ERRORS
from estimators.bvar.hyperparameters import BOUNDS, CUSTOMARY, ERROR_BOUNDS, WithHyperprior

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
        bounds: Their names and their box. One that is held has equal bounds.
        free: The names of those that are searched.
        customary: Each usual set of λs.
        label: What identifies all this in a journal.
    """

    def __init__(self, model: SteadyStateBVAR, spec: ModelSpec, args: Namespace) -> None:
        self.model, self._series = model, model.names if _each_series(spec, args) else ()
        if self._series and (len(self._series) < 2 or args.method == "paper"):
            raise ValueError("--shrinkage series needs two series or more, and --method boop")
        if args.hyperprior is not None and not self._series:
            raise ValueError("--hyperprior goes with --shrinkage series")
        self.estimator = self.objective = _estimator(model, args)
        if args.hyperprior is not None:
            self.objective = WithHyperprior(self.estimator, len(self._series), args.hyperprior)

        usual: dict[str, Any] = {**(PAPER_BOUNDS if args.method == "paper" else BOUNDS)}
        usual |= {name: ERROR_BOUNDS[name] for name in ERRORS[model.errors]}
        box = {name: (*spec.bounds.get(name, side[:2]), *side[2:]) for name, side in usual.items()}
        self.bounds = self._spread(box)
        self.customary = [self._spread(dict(zip(BOUNDS, at, strict=True))) for at in CUSTOMARY]
        held = self._held(args.at, spec, args.fix)
        self.bounds |= {name: (value, value) for name, value in held.items()}
        self.free = [name for name in self.bounds if name not in held]
        if args.integrate:
            if args.objective == "score" or args.method == "paper":
                raise ValueError("--integrate goes with --objective evidence and --method boop")
            require_size(len(self.free), gradients=True)
        for end in (0, 1):  # A stream checks its arguments when it is made.
            corner = [side[end] for side in self.bounds.values()]
            self.estimator(torch.tensor(corner, dtype=torch.float64), args.seed)

        # What the first release lacked leaves the label alone unless it is used.
        name = f"bvar, {args.objective}, {model.lags} lags"
        name += ", a lambda2 for each series" if self._series else ""
        name += "" if args.hyperprior is None else f", hyperprior {args.hyperprior:g}"
        name += "" if model.errors == "normal" else f", {model.errors} errors"
        name += ", proper prior" if model.sigma_prior == "proper" else ""
        name += "".join(f", foreign {each}" for each in model.foreign)
        priors = model.steady_state_mean, model.steady_state_sd, model.own_lag_mean
        parts = model.data, model.deterministic, *priors, args.holdout or 0
        self.label = Fingerprint.of(
            name, *parts, scales={2: priors[1].numpy(), 3: priors[1].numpy()}
        )

    def penalty(self, x: Tensor) -> float:
        """How much the objective is below the estimator at `x`."""
        return self.objective.penalty(x)[0] if isinstance(self.objective, WithHyperprior) else 0.0

    @property
    def hyperprior(self) -> str:
        """What `--integrate` assumes, in words."""
        sides = {name.partition("[")[0]: self.bounds[name] for name in self.free}
        parts = (f"{'log ' * (len(s) > 2)}{k} ({s[0]:g} to {s[1]:g})" for k, s in sides.items())
        pulled = isinstance(self.objective, WithHyperprior)
        return f"flat in {', '.join(parts)}" + pulled * ", times the --hyperprior"

    def log_hyperprior_mass(self) -> float:
        """The log of the mean of exp(−penalty) over the box, by which an evidence is too high.

        The penalty is that of normals about a common mean, which is integrated out last.
        """
        if not isinstance(self.objective, WithHyperprior):
            return 0.0
        sd, n = self.objective.sd, self.objective.series
        low, high = np.log([side[:2] for side in self.bounds.values()][1 : 1 + n]).T[..., None]
        mean = np.linspace(low.min() - 6 * sd, high.max() + 6 * sd, 20_001)
        spread = (norm.cdf(high, mean, sd) - norm.cdf(low, mean, sd)) / (high - low).clip(1e-300)
        each = np.where(high > low, np.log(spread.clip(1e-300)), norm.logpdf(low, mean, sd))
        step = (mean[1] - mean[0]) * math.sqrt(n / 2 / math.pi) / sd
        return float(logsumexp((math.log(math.sqrt(2 * math.pi) * sd) + each).sum(0), b=step))

    def _spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With lambda2 standing for that of each series, if they have their own."""
        names = [f"lambda2[{name}]" for name in self._series] or ["lambda2"]
        return {
            each: value
            for name, value in values.items()
            for each in (names if name == "lambda2" else [name])
        }

    def _held(
        self, at: tuple[float, ...] | None, spec: ModelSpec, options: Mapping[str, float]
    ) -> dict[str, float]:
        held, short = {}, [*BOUNDS, *ERRORS[self.model.errors]]
        if at is not None:
            forms = [[*BOUNDS], [*self.customary[0]], [*self.bounds], short]
            if not (fitting := [names for names in forms if len(names) == len(at)]):
                raise ValueError(f"--at needs {', '.join(self.bounds)}, not {len(at)} numbers")
            held = self._spread(dict(zip(fitting[0], at, strict=True)))
        # `--at` overrides a model file's values, but not `--fix`.
        fixed = {k: v for k, v in self._spread(spec.fix).items() if k not in held}
        for name, value in (fixed | self._spread(options)).items():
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
