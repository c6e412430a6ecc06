"""A mixed model as its user sees it."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import pandas as pd
import torch
from torch import Tensor

from estimators._checks import Numbers, require_choice, require_positive, seeded_generator
from estimators.density import Density
from estimators.effort import Charge
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate, Stream
from estimators.evidence import check_method, evidence_stream
from estimators.glmm import conflict, holding
from estimators.glmm.formula.formula import Formula
from estimators.glmm.inputs import Rows, read_column, read_family
from estimators.glmm.layout import Layout, Priors
from estimators.glmm.maximum.estimate import Maximum
from estimators.glmm.posterior import paper
from estimators.glmm.posterior.base import Posterior
from estimators.glmm.posterior.choice import fit_posterior, require_size
from estimators.glmm.posterior.joint import FullCovariance, Joint
from estimators.glmm.posterior.stepwise import stepwise
from estimators.glmm.prior import Prior
from estimators.glmm.response import Response
from estimators.glmm.results.draws import MixedDraws
from estimators.glmm.results.fit import MixedFit
from estimators.glmm.results.parameters import Study
from estimators.imh.sample import check_size, from_proposal
from estimators.progress import expect, showing

Family = Literal["normal", "lognormal", "binomial", "poisson", "negative_binomial"]

_FIRST_DRAWS = 500


class MixedModel:
    """Data whose linear predictor is X β + Σ_j S_j δ_j, with normal β and random effects δ_j.

    Most users want `from_formula`. This constructor takes arrays, and by default the priors of
    Simpson's paper, which suit only data of about unit scale.

    Args:
        y: n responses: successes, counts, or measurements.
        fixed: X, `n x p`, as an array or a DataFrame, without the intercept.
        effects: By name, an `Effect`, or just its group labels or basis.
        family: `"binomial"` (logit link; Bernoulli without `trials`), `"poisson"` or
            `"negative_binomial"` (log link), `"normal"` or `"lognormal"`.
        trials, exposure: n numbers, for binomial data and for other counts. They are 1 by default.
        offset: n numbers that are added to the linear predictor.
        weights: As in lme4, n numbers that divide a normal response's variance, or that multiply
            a count's log likelihood.
        intercept: Whether X gets a column of ones.
        priors: `"paper"`; or `"scaled"`, for weak priors that follow the data's scale. Either
            gives way to a prior that you set yourself.
        fixed_sd: The prior sd of each entry of β, whose mean is then zero. The paper's is 10.
        residual_prior: The inverse gamma's shape and scale for a residual variance. The paper's
            are 1 and 1.

    Attributes:
        dimension: The length of the vectors that `log_density` takes.

    Example:
        >>> model = MixedModel([3, 5, 9, 12], effects={"site": list("aabb")}, family="poisson")
        >>> list(model.sample(seed=0).to_frame().index)
        ['fixed[intercept]', 'site[a]', 'site[b]', 'site_variance']
    """

    def __init__(
        self,
        y: Numbers,
        fixed: Numbers | None = None,
        effects: Mapping[str, Any] | None = None,
        *,
        family: Family,
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        offset: Numbers | None = None,
        weights: Numbers | None = None,
        intercept: bool = True,
        priors: Literal["paper", "scaled"] = "paper",
        fixed_sd: float | None = None,
        residual_prior: tuple[float, float] | None = None,
    ) -> None:
        require_choice("priors", priors, ("paper", "scaled"))
        if residual_prior is not None:
            residual_prior = float(residual_prior[0]), float(residual_prior[1])
            require_positive(residual_prior=min(residual_prior))
        if fixed_sd is not None:
            require_positive(fixed_sd=fixed_sd)
        name, values = read_family(family), read_column("y", y)
        columns = {"trials": trials, "exposure": exposure, "offset": offset, "weights": weights}
        rows = Rows.read(name, intercept, y, fixed=fixed, effects=effects, **columns)
        response = Response.checked(name, values, rows.size, rows.offset, rows.index)
        response = response.weighted(rows.weights, rows.index)
        self._study, self._scaled = Study(name, intercept, rows, response), priors == "scaled"
        self._priors = Priors.of(rows, self._scaled, fixed_sd, residual_prior)
        self._layout = Layout(response, rows, self._priors)
        require_size(self._layout)
        self._full = FullCovariance.among(rows.effects, self._layout.prior)
        self.dimension = self._layout.prior.size + int(self._layout.prior.free.sum())
        self.dimension += sum(each.dimension - 1 for each in self._full.values())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any],
        family: Family = "normal",
        *,
        trials: str | None = None,
        exposure: str | None = None,
        weights: str | None = None,
        priors: Literal["paper", "scaled"] = "scaled",
        fixed_sd: float | None = None,
        residual_prior: tuple[float, float] | None = None,
    ) -> MixedModel:
        """A model from one of lme4's formulas, with priors that follow the data's scale.

        Args:
            formula: Such as `"y ~ x * factor(f) + offset(log(t)) + (x | a) + (1 | b / c)"`. The
                response may be `cbind(successes, failures)`, or for a binomial two labels, of
                which the later is the success.
            data: A table with the formula's columns.
            trials, exposure, weights: The name of a column. If a binomial response holds shares,
                its `weights` are its trials, as in lme4.
            family, priors, fixed_sd, residual_prior: As for the constructor.

        Warns:
            UserWarning: If it drops rows with missing values, or columns that others make up.
        """
        columns = {"trials": trials, "exposure": exposure, "weights": weights}
        for name, column in columns.items():
            if not isinstance(column, str | None):
                raise ValueError(f"{name} must be the name of a column of the data")
        read = Formula(formula, data, read_family(family), {k: v for k, v in columns.items() if v})
        for note in read.notes:
            warnings.warn(note, stacklevel=2)
        options: dict[str, Any] = {"fixed_sd": fixed_sd, "residual_prior": residual_prior}
        model = cls(**read.training, family=family, priors=priors, **options)
        model._study = replace(model._study, formula=read)
        return model

    @torch.no_grad()
    def fit(
        self, *, reml: bool = False, quadrature: bool = True, progress: bool | None = None
    ) -> MixedFit:
        """Maximum likelihood, which uses no prior.

        For normal data the likelihood is exact. For counts in one grouping it is found by
        adaptive quadrature, and in several by Laplace's approximation.

        Args:
            reml: For normal data, maximise the restricted likelihood, as lme4 does by default.
            quadrature: False keeps to Laplace's approximation, as lme4 and glmmTMB do by default.
            progress: Whether to show a progress bar. The default shows one in a terminal.

        Warns:
            DoubtfulEstimateWarning: If the fit is singular, is not identified, or has no maximum.
        """
        if self._full:
            raise ValueError(
                f"{next(iter(self._full))} has a full covariance, which one vector of effects "
                "cannot estimate; use sample()"
            )
        if reml and not self._study.response.is_gaussian:
            raise ValueError("REML is for normal and lognormal data; for counts, leave reml out")
        with showing("fitting", progress):
            maximum = Maximum(self._study.response, self._study.rows, quadrature, reml)
        for doubt in maximum.doubts:
            warnings.warn(doubt, DoubtfulEstimateWarning, stacklevel=3)
        return MixedFit(self._study, maximum)

    @torch.no_grad()
    def sample(
        self,
        seed: int,
        *,
        draws: int = 1000,
        chains: int = 4,
        method: str = "nested",
        mode: Numbers | None = None,
        df: float = 10.0,
        progress: bool | None = None,
    ) -> MixedDraws:
        """Draw from the posterior.

        Args:
            seed, draws, chains, df, progress: As for `estimators.imh.sample`.
            method: `"nested"`; or one of the paper's samplers: `"imh"`, `"imh-gibbs"`,
                `"rw-gibbs"`, `"block-rw-gibbs"`, or for Gaussian data the conjugate `"gibbs"`.
            mode: The joint mode for the paper's Metropolis samplers. By default it is found.

        Returns:
            `fixed`; each effect by its name, with `<name>_variance` or `<name>_covariance`; and
            `residual_variance` or a negative binomial's `size`. A correlated effect has a last
            axis, intercept first.

        Warns:
            UserWarning: If a prior decides the answer.
        """
        require_choice("method", method, ("nested", *paper.SAMPLERS))
        check_size(draws, chains)
        if "gibbs" in method:
            paper.require_conjugacy(self._layout, method)
        generator, layout, doubt = seeded_generator(seed, "cpu"), self._layout, None
        with showing("sampling", progress):
            if method == "nested":
                found, method, doubt = self._nested(draws, chains, generator)
            elif method == "gibbs":
                found = paper.conjugate(layout, self._joint, draws, chains, generator)
            else:
                mode = paper.joint_mode(self._joint, self.dimension) if mode is None else mode
                found = paper.around_mode(
                    layout, self._joint, method, mode, seed, draws, chains, df
                )
            self._warn_of_priors()
        matrices = found.matrices or {
            name: full.draw(found.parts[name][..., 0], generator)
            for name, full in self._full.items()
        }
        named = layout.coefficients({name: found.parts[name] for name in layout.blocks})
        named |= self._study.variances(
            layout.covariances(layout.prior.roots(found.slots)) | matrices
        )
        posterior = {name: values.numpy() for name, values in named.items() if values.numel()}
        result = MixedDraws(
            posterior, found.acceptance, method, self._study.labels, _study=self._study
        )
        # The samplers within Gibbs have checked their own draws.
        return result if method.endswith("-gibbs") else result._checked(doubt)

    def log_evidence(
        self,
        variances: Numbers | Mapping[str, float] | None = None,
        seed: int = 0,
        *,
        method: str = "importance",
    ) -> Stream:
        """A stream of estimates of the log marginal likelihood, by the nested proposal.

        The bound method is an objective for `botorch_boop.maximize`, over `variance_bounds()`.
        The stream's `with_gradients()` gives the gradient by the held values, in the order given.
        For normal data with everything held, its one item is exact.

        Args:
            variances: Values at which to hold variances and correlations. The rest, and the
                coefficients, are integrated out. Give a dict with some of the names in
                `variance_bounds()`, where `_sd` may stand for `_variance`. Or give numbers, for
                all of those names in order, or for the iid effects alone.
            seed, method: As for `estimators.log_evidence`.

        Warns:
            UserWarning: If a prior decides the answer.
        """
        check_method(method)
        generator, study = seeded_generator(seed, "cpu"), self._study
        known = holding.parameters(study.rows, study.response)
        held = holding.Held({} if variances is None else variances, known)
        posterior, score = self._hold(held) if held.terms else (self._posterior, None)
        with Charge(lambda: posterior.effort):
            self._warn_of_priors(held.terms)
        if posterior.proposal is None:
            exact = partial(_exact, posterior)
            return Stream(lambda: exact(None), lambda: exact(score))
        density = Density(posterior.log_density)
        density.evaluations = posterior.effort
        return evidence_stream(density, posterior.proposal, method, generator, _FIRST_DRAWS, score)

    def variance_bounds(self) -> dict[str, tuple[float, float] | tuple[float, float, str]]:
        """A wide box, in the data's units, for all that `log_evidence` can hold."""
        return holding.box(self._study.rows, self._study.response)

    def parameter_names(self, given: Sequence[str]) -> tuple[str, ...]:
        """The order in which `log_evidence` reads the variances that some bounds name.

        They are those of `variance_bounds()`, or the iid effects' alone. `site_variance` may also
        be `given` as `site`.
        """
        return holding.in_order(given, holding.parameters(self._study.rows, self._study.response))

    def log_density(self, x: Tensor) -> Tensor:
        """The log joint density of the data and all parameters: `... x dimension` to `...`.

        The order is β; each δ; the log variances of iid effects (for a correlated one, the slots
        of `estimators.glmm.posterior.joint`), and then of a residual; and the lower Cholesky factor
        of each full precision, by rows, with the logs of its diagonal. With `priors="scaled"` they
        are in working units, in which the data have unit scale.
        """
        return self._joint.log_density(x)

    @cached_property
    def _joint(self) -> Joint:
        require_size(self._layout, joint=True)
        # The first call may be within torch.func, where torch 2.4 lets no tensor become an array.
        # Its transforms do not reach another thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(Joint, self._layout, self._full).result()

    @cached_property
    def _posterior(self) -> Posterior:
        return _fitted(self._layout, self._layout.prior)

    @cached_property
    def _conflicts(self) -> dict[str, str]:
        return conflict.find(self._study.response, self._study.rows, self._layout, self._posterior)

    def _warn_of_priors(self, held: Collection[str] = ()) -> None:
        if found := [text for name, text in self._conflicts.items() if name not in held]:
            warnings.warn(conflict.warning(found, self._scaled), stacklevel=4)

    def _nested(
        self, draws: int, chains: int, generator: torch.Generator
    ) -> tuple[paper.Chains, str, str | None]:
        posterior = self._posterior
        assert posterior.proposal is not None
        expect(2 * draws * chains)  # Each is weighed, and then completed.
        density, proposal = Density(posterior.log_density), posterior.proposal
        second = partial(stepwise, density, proposal, draws, chains, generator)
        run = from_proposal(density, proposal, draws, chains, generator, second)
        parts, slots = posterior.complete(run.x.flatten(0, 1), generator)
        parts = {name: part.unflatten(0, (chains, draws)) for name, part in parts.items()}
        found = paper.Chains(parts, slots.unflatten(0, (chains, draws)), run.acceptance)
        return found, "nested" if run.method == "imh" else run.method, run.doubt

    def _hold(self, held: holding.Held) -> tuple[Posterior, Any]:
        """The posterior of the rest, and each draw's gradient by the held values."""
        layout = self._layout
        if held.orders:
            layout = Layout(self._study.response, self._study.rows, self._priors, held.orders)
        known = partial(held.known, layout)
        posterior = _fitted(layout, Prior(layout.prior.terms, known(held.values)))
        slopes = torch.autograd.functional.jacobian(known, held.values)
        return posterior, lambda x: posterior.score(x) @ slopes


def _fitted(layout: Layout, prior: Prior) -> Posterior:
    posterior = fit_posterior(layout, prior)
    if posterior.doubt:
        with Charge(lambda: posterior.effort):
            warnings.warn(posterior.doubt, DoubtfulEstimateWarning, stacklevel=4)
    return posterior


def _exact(posterior: Posterior, score: Any) -> Iterator[Any]:
    nothing = torch.zeros(1, 0, dtype=torch.float64)
    with Charge(lambda: 1):
        estimate = Estimate(float(posterior.log_density(nothing)), 0.0, 1)
    if score is None:
        yield estimate
    else:
        gradient = score(nothing)[0]
        yield GradientEstimate(*estimate, gradient, torch.zeros_like(gradient).diag())
