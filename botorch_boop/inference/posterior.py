"""The posterior and the evidence, for any objective that is a log likelihood."""

from __future__ import annotations

import math
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import torch
from torch import Tensor

from botorch_boop.doubts import warn
from botorch_boop.engine.budget import Budget, effort_of
from botorch_boop.engine.engine import Engine
from botorch_boop.engine.ledger import MOST_EVALUATIONS, Ledger
from botorch_boop.engine.objective import Objective
from botorch_boop.engine.policy import Part
from botorch_boop.engine.pools import Cluster
from botorch_boop.engine.run import run
from botorch_boop.engine.seeds import Use
from botorch_boop.engine.workers import Workers
from botorch_boop.evaluation import Evaluation
from botorch_boop.inference import tuning
from botorch_boop.inference.importance import effective, resample
from botorch_boop.inference.mass import Mass, MassQuestion
from botorch_boop.inference.posterior_doubts import verdict, warn_if_cut_off
from botorch_boop.inference.posterior_planner import PosteriorPlanner
from botorch_boop.inference.prior import LogPrior, Prior
from botorch_boop.inference.rounds import Allowance
from botorch_boop.search.endings import warn_about_estimates
from botorch_boop.search.goal import Goal
from botorch_boop.search.methods import METHODS
from botorch_boop.search.settings import Keywords, Settings
from botorch_boop.search.step import Planner
from botorch_boop.space.bounds import Bounds
from botorch_boop.space.space import Space
from botorch_boop.threads import modelling

if TYPE_CHECKING:
    import pandas as pd

MOST_BY_VALUES, MOST_PARAMETERS, MOST_DRAWS = 20, 50, 1_000_000
_TOO_MANY = (
    f"sample_posterior takes at most {MOST_BY_VALUES} parameters, or {MOST_PARAMETERS} with "
    "gradients, not {}. If the density can be computed exactly, use estimators.imh"
)
# The draws are picked from an importance sample that is effectively `_SURPLUS` times their number,
# but that has no more than `_MOST_PROPOSED` points for each.
_SURPLUS, _MOST_PROPOSED = 2, 25
# Draws whose effective number is less than this share of them repeat enough to be warned of.
_LEAST_WORTH = 0.1
# Draws keep so many sds from an edge beyond which the objective fails.
_SURELY_WORKS = 1.5
# Points that measure how much of the box the constraints allow.
_SHARE_POINTS = 2**15


@dataclass(frozen=True, eq=False)
class Posterior:
    """What `sample_posterior` returns.

    Attributes:
        draws: `n x d` independent, equally weighted draws, in the user's units.
        names: The name of each column.
        log_evidence: The log of the integral of the likelihood times the prior.
        log_evidence_stderr: Its standard error, from the test's fresh evaluations.
        effort: What it spent, without any warm start.
        reason: Why it ended: `"converged"`; `"poor_fit"` if the surrogate kept failing its test;
            or `"max_evaluations"`, `"budget"`, `"failing"` or `"interrupted"`.
        history: The evaluations, those of a warm start first.

    Example:
        >>> def log_likelihood(x, seed):
        ...     return -50 * (x[0] - 2) ** 2, 0.0
        >>> sample_posterior(log_likelihood, {"a": (0, 5)}, seed=0).to_frame().round(1)
           mean   sd  2.5%  50%  97.5%
        a   2.0  0.1   1.8  2.0    2.2
    """

    draws: Tensor = field(repr=False)
    names: tuple[str, ...]
    log_evidence: float
    log_evidence_stderr: float
    effort: float
    reason: str
    history: tuple[Evaluation, ...] = field(repr=False)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row a parameter: its mean, its sd, its median, and a central interval."""
        import pandas as pd

        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}")
        draws = self.draws.cpu().numpy()
        shares = (1 - level) / 2, 0.5, (1 + level) / 2
        quantiles = {f"{100 * p:g}%": np.quantile(draws, p, axis=0) for p in shares}
        return pd.DataFrame({"mean": draws.mean(0), "sd": draws.std(0), **quantiles}, self.names)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own object, in four chains where their number allows.

        ArviZ cannot hold some names. So `chain` becomes `chain_`, `draw` `draw_`, and `k/n` `k_n`.
        """
        import arviz

        names: list[str] = []
        for name in self.names:
            new = name.replace("/", "_")
            while new in ("chain", "draw", *names) or (new != name and new in self.names):
                new += "_"
            names.append(new)
        chains = 1 if len(self.draws) % 4 else 4
        columns = self.draws.cpu().numpy().T.reshape(len(self.names), chains, -1)
        groups: dict[str, Any] = {"posterior": dict(zip(names, columns, strict=True))}
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def __str__(self) -> str:
        return (
            f"log evidence {self.log_evidence:.2f} ± {self.log_evidence_stderr:.2f} "
            f"({self.reason}; {len(self.draws):,} draws, effort {self.effort:,.0f})"
        )


def sample_posterior(
    objective: Objective,
    bounds: Bounds,
    log_prior: LogPrior | None = None,
    *,
    draws: int = 4000,
    minimize: bool = False,
    executor: Executor | Cluster | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **settings: Unpack[Keywords],
) -> Posterior:
    """Draws from the posterior, and the log evidence, when the log likelihood is an estimate.

    It finds the mode, and fits a surrogate wherever the mass lies. Fresh evaluations at the
    surrogate's own draws then test it, and give the evidence its standard error.

    Args:
        objective: The log likelihood in nats, in any form that `maximize` takes.
        bounds: As in `maximize`, with at most 20 free parameters, or 50 with gradients.
        log_prior: `log_prior(x)` is a log density in the user's units. It is cut off at the bounds,
            and not normalised again. The default is flat, on the scale searched, over the part of
            the box that any constraints allow. Open bounds have no default.
        draws: How many to return.
        minimize: Whether the objective is minus the log likelihood.
        settings: Those of `maximize`. `warm_start=result.history` goes on from a search, whose
            journal may be shared too. Here `tolerance` is the Kolmogorov distance of each marginal
            that will do (0.05), and `final_stderr` the log evidence's standard error (0.12). By
            default the history may grow to 5,000 evaluations.

    Warns:
        SearchWarning: If the surrogate fits poorly, a limit cut the work short, or a bound cuts
            off a posterior whose prior goes on beyond it.

    Example:
        >>> def log_likelihood(x, seed):  # 30 successes in 100 trials.
        ...     return 30 * x[0].log() + 70 * (1 - x[0]).log(), 0.0
        >>> posterior = sample_posterior(log_likelihood, {"p": (0.001, 0.999)}, seed=0)
        >>> round(posterior.draws.mean().item(), 1), round(posterior.log_evidence)
        (0.3, -63)
    """
    given = Settings.of(settings, -1 if minimize else 1).of_objective(objective)
    given = replace(given, own_scale=None).of_bounds(bounds)
    space = given.space(bounds)
    require_continuous(space)
    _check(given, space.dimension, draws)
    # A prior that is broken, or zero throughout, is refused before any effort is spent.
    given = replace(given, x0=Prior(log_prior, space).start(given.start(space), given.warm_start))
    pool = Workers(objective, executor, workers)
    pool.require_names(space.names)  # Before a journal is begun
    # By default the history may fill up, since one noisy value can only be asked for again.
    ledger = given.ledger(space, Part("posterior", Use.POSTERIOR, evaluations=MOST_EVALUATIONS))
    return run(Engine(ledger, partial(Draws, log_prior, draws, given)), pool, progress)


class Draws(Goal[Posterior]):
    """The goal of `sample_posterior`."""

    most_by_values, too_many = MOST_BY_VALUES, _TOO_MANY

    def __init__(
        self, log_prior: LogPrior | None, count: int, settings: Settings, ledger: Ledger
    ) -> None:
        self._log_prior, self._count = log_prior, count
        super().__init__(settings, ledger)

    def planner(self) -> Planner:
        given, space = self.settings, self.ledger.space
        self._prior = prior = Prior(self._log_prior, space)
        aims = given.tolerance or tuning.DISTANCE, given.final_stderr or tuning.EVIDENCE_STDERR
        question = MassQuestion(space.dimension, *aims, prior.allows)
        allowance = Allowance.of(self.ledger.terms)
        shares = bool(given.common_seeds)
        self._stages = PosteriorPlanner(question, prior, allowance, self.ledger.seeds, shares)
        return self._stages

    def finish(self, ending: str, workers: Workers | None, budget: Budget) -> Posterior:
        if ending == "gradients":
            d = self.ledger.space.dimension
            raise ValueError(f"the gradients cannot be used, and {_TOO_MANY.format(d)}")
        return self._posterior(ending)

    def salvage(self, cause: BaseException) -> Posterior:
        """Its warning is that of any posterior which ends early."""
        if not self.ledger.snapshot.data.has_value.any():
            raise cause
        if isinstance(cause, BrokenExecutor):
            warn(f"the posterior was interrupted ({cause})")
        return self._posterior("interrupted")

    def _posterior(self, ending: str) -> Posterior:
        ledger, space = self.ledger, self.ledger.space
        with modelling():
            last = self._stages.current(ledger.snapshot, whole=True)
            self.notices.give(last.errors)
            warn_about_estimates(
                ledger.snapshot.data, last.errors.understatement, self.settings.sign
            )
            reason, evidence, stderr = verdict(last, ending, ledger.room > 0)
            U = _draws(last.findings, self._prior, self._count, ledger.seeds.rng(Use.DRAW))
        if last.tested is not None and not self._stages.surveyed:
            warn(
                "the posterior may lack a mode, since its look for other modes was cut short; "
                "start again with higher limits, and with a new journal if you use one"
            )
        if self._log_prior is not None:
            warn_if_cut_off(U, self._prior, space)
        elif space.constraints is not None:  # The flat prior has all its mass within them.
            log_share, error = space.constraints.share(_SHARE_POINTS)
            evidence, stderr = evidence - log_share, math.hypot(stderr, error)
        X, history = space.from_unit(torch.from_numpy(U)), tuple(ledger.history)
        return Posterior(X, space.names, evidence, stderr, effort_of(history), reason, history)


def require_continuous(space: Space) -> None:
    if names := ", ".join(space.discrete_names):
        raise ValueError(
            f"a posterior takes no integer or choice, such as {names}. Hold each at one value, "
            "with equal bounds or a list of one string"
        )


def require_size(d: int, gradients: bool) -> None:
    if d > (MOST_PARAMETERS if gradients else MOST_BY_VALUES):
        raise ValueError(_TOO_MANY.format(d))


def _check(settings: Settings, d: int, draws: int) -> None:
    require_size(d, settings.uses_gradients)
    if settings.method is not METHODS["boop"]:
        raise ValueError("the published methods only maximise, so leave method out")
    if not (isinstance(draws, int | np.integer) and 1 <= draws <= MOST_DRAWS):
        raise ValueError(f"draws must be a whole number from 1 to {MOST_DRAWS:,}, not {draws!r}")
    if (settings.tolerance or 0) >= 1:
        raise ValueError("here tolerance is a difference between probabilities, so it is below 1")


def _draws(mass: Mass, prior: Prior, n: int, rng: np.random.Generator) -> np.ndarray:
    cloud = mass.test_cloud
    size = _SURPLUS * n * tuning.TEST_CLOUD / effective(cloud.weights)
    if size > tuning.TEST_CLOUD:
        cloud = mass.proposal.cloud(mass.surface, math.ceil(min(size, _MOST_PROPOSED * n)), rng)
    # An impossible draw does more harm than a sliver that is left out.
    is_thin = (
        cloud.weights @ (cloud.works & (cloud.side < _SURELY_WORKS)) < mass.question.distance / 2
    )
    weights = cloud.weights * (cloud.side > _SURELY_WORKS * is_thin)
    rows = resample(weights, n, rng)
    if np.isneginf(prior(cloud.X[rows])).any():
        weights = np.where(np.isneginf(prior(cloud.X)), 0.0, weights)
        rows = resample(weights, n, rng)
    if (worth := effective(weights)) < _LEAST_WORTH * n:
        warn(
            f"the {n:,} draws are worth only {worth:.0f}, since the posterior is hard to draw from"
        )
    return cloud.X[rows]
