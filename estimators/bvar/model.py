"""The steady-state BVAR as its user sees it."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import pandas as pd
import torch

from estimators._checks import (
    Numbers,
    as_tensor,
    read_table,
    require_choice,
    seeded_generator,
    seeded_starts,
    whole_number,
)
from estimators.advice import within
from estimators.bvar import gradients
from estimators.bvar.coefficients import MinnesotaPrior
from estimators.bvar.draws import PosteriorDraws, Source
from estimators.bvar.errors import ERRORS, Errors
from estimators.bvar.evidence import (
    Target,
    bridge_stream,
    chains_of,
    chib_stream,
    difference_stream,
)
from estimators.bvar.hyperparameters import BOUNDS, ERROR_BOUNDS
from estimators.bvar.inputs import (
    Prior,
    read_foreign,
    read_hyperparameters,
    read_prior,
    read_transforms,
    require_few_gaps,
    require_size,
    transformed_table,
)
from estimators.bvar.latent import LatentPosterior
from estimators.bvar.limits import require_draw_size
from estimators.bvar.outliers import describe_outliers, outlying_rows
from estimators.bvar.panel import Panel
from estimators.bvar.parameters import Latent
from estimators.bvar.posterior import Posterior
from estimators.bvar.rows import with_every_period
from estimators.bvar.units import Timeline
from estimators.distributions import Normal
from estimators.estimate import DoubtfulEstimateWarning, Estimate, GradientEstimate, Stream

# Draws are averaged over at most this many rows of hyperparameters. Each needs its own burn-in.
_MOST_ROWS = 32


class SteadyStateBVAR:
    """Villani's (2009) VAR in deviations from a steady state, with a Minnesota prior.

        y_t - Ψ x_t = Σ_l Π_l (y_t-l - Ψ x_t-l) + ε_t,   ε_t ~ N(0, Σ)

    The prior sd of lag l of series j in equation r is λ1 / l^λ3 if j = r, and otherwise
    λ1 λ2 s_r / (l^λ3 s_j), where s is the residual sd of a series' own autoregression. Entries of
    Ψ are independent normals. Marginal likelihoods compare only between models of the same
    series, the same T rows and the same kind of prior for Σ.

    Args:
        data: ``rows x n``, oldest row first: a tensor, an array or a DataFrame. The likelihood
            conditions on the first ``lags`` rows. After them a NaN is an unknown, and so is a
            month, a quarter or a year that the dates skip. Work is done on a tensor's device.
        lags: The order of the VAR.
        steady_state_mean: Prior means of Ψ, ``n x q``; or ``n`` if q = 1; or one number for all.
            A dict, a Series or a DataFrame goes by the series' names.
        steady_state_sd: Its prior standard deviations, likewise.
        own_lag_mean: Prior mean of each series' own first lag, ``n`` or one number. All other
            coefficients have mean zero.
        deterministic: x, ``rows x q``, such as a constant and regime dummies. By default a
            constant. A table with dates goes by them, and may cover more than the data.
        names: The series' names. By default a DataFrame's columns, or y1, y2, and so on.
        errors: ``"t"`` gives ε fat tails, ``"sv"`` a common stochastic volatility, and ``"t-sv"``
            both. Their hyperparameters follow the λs: ν; ρ and σ; or ν, ρ and σ.
        sigma_prior: ``"improper"`` is ``|Σ|^(-(n + 1) / 2)``. ``"proper"``, which a short sample
            needs, is inverse Wishart with n + 2 degrees of freedom and mean diag(s²).
        foreign: Names of series whose equations have no lags of the other series.

    Each argument can be read back as an attribute of the same name, the arrays as float64 tensors
    of their full shapes. To change one, build a new model.

    Attributes:
        observations: T, the rows after the first ``lags``.
        index, terms: The labels of the rows, and the names of the deterministic terms.
        transforms, levels: See ``from_levels``. Otherwise the data are their own levels.

    Raises:
        ValueError: For too few rows, constant or collinear series, or a bad prior.

    Example:
        >>> data = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
        >>> model = SteadyStateBVAR(data, lags=2, steady_state_mean=[0, 0], steady_state_sd=[1, 1])
        >>> model.names, model.observations
        (('y1', 'y2'), 78)
    """

    def __init__(
        self,
        data: Numbers,
        *,
        lags: int,
        steady_state_mean: Prior,
        steady_state_sd: Prior,
        own_lag_mean: Prior = 0.0,
        deterministic: Numbers | None = None,
        names: Sequence[str] | None = None,
        errors: str = "normal",
        sigma_prior: str = "improper",
        foreign: Sequence[str] = (),
    ) -> None:
        self.lags = whole_number("lags", lags, 1)
        data, deterministic = with_every_period(data, deterministic)
        y, self.names = read_table("data", data, prefix="y", names=names, gaps_from=self.lags)
        require_size(y.shape[1], self.lags)
        require_few_gaps(y, self.names)
        require_choice("errors", errors, ERRORS)
        require_choice("sigma_prior", sigma_prior, ("improper", "proper"))
        self.errors, self.sigma_prior = errors, sigma_prior
        self.foreign = read_foreign(foreign, self.names, self.lags)
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(y))
        if deterministic is None:
            deterministic = pd.DataFrame({"constant": [1.0] * len(y)})
        x, self.terms = read_table("deterministic", deterministic, prefix="x", device=y.device)
        if len(x) != len(y):
            raise ValueError(f"deterministic has {len(x)} rows, but data has {len(y)}")
        terms, device = self.terms, y.device
        mean = read_prior("steady_state_mean", steady_state_mean, self.names, terms, device)
        sd = read_prior(
            "steady_state_sd", steady_state_sd, self.names, terms, device, positive=True
        )
        own_lag_mean = read_prior("own_lag_mean", own_lag_mean, self.names, ["lag"], device)
        self.own_lag_mean = own_lag_mean[:, 0]
        self.data, self.deterministic, self.levels = y, x, y
        self.transforms: Mapping[str, str] = read_transforms(None, self.names)
        self.steady_state_mean, self.steady_state_sd = mean, sd

        self._panel = self._reduce(len(y))
        self.observations = self._panel.observations

    @classmethod
    def from_levels(
        cls, levels: pd.DataFrame, transforms: Mapping[str, str], **settings: Any
    ) -> SteadyStateBVAR:
        """A model of transformed series, whose forecasts can be turned back into levels.

        Args:
            levels: The series as they are published.
            transforms: For some of them, ``"diff"``; ``"log"``; ``"dlog"``, which is 100 times the
                log difference; or ``"growth"``, which is that at a yearly rate.
            settings: The other arguments, for the transformed series. A difference costs the first
                row, of ``deterministic`` too.

        Example:
            >>> noise = torch.randn(40, generator=torch.Generator().manual_seed(0)).numpy()
            >>> dates = pd.period_range("2000Q1", periods=40, freq="Q")
            >>> levels = pd.DataFrame({"gdp": 100 + (0.5 + noise).cumsum()}, dates)
            >>> priors = {"lags": 1, "steady_state_mean": 2, "steady_state_sd": 1}
            >>> SteadyStateBVAR.from_levels(levels, {"gdp": "growth"}, **priors).observations
            38
        """
        whole, terms = with_every_period(levels, settings.pop("deterministic", None))
        levels = pd.DataFrame(whole).rename(columns=str)
        data = transformed_table(levels, read_transforms(transforms, list(levels.columns)))
        if terms is not None and len(terms) == len(levels):  # type: ignore[arg-type]
            terms = terms[len(levels) - len(data) :]  # type: ignore[index]
        return with_levels(cls(data, deterministic=terms, **settings), levels, transforms)

    @property
    def bounds(self) -> dict[str, tuple[Any, ...]]:
        """A box in which to tune the hyperparameters, as ``botorch_boop.maximize`` takes it."""
        return {**BOUNDS, **{name: ERROR_BOUNDS[name] for name in ERRORS[self.errors]}}

    def parameter_names(self, given: Sequence[str]) -> tuple[str, ...]:
        """The order in which an objective reads the hyperparameters that some bounds name.

        They are those of ``bounds``. If more are ``given``, each series has its own λ2, which is
        called ``lambda2[NAME]`` or just ``NAME``.
        """
        first, _, *rest = usual = tuple(self.bounds)
        each = first, *(k if k in given else f"lambda2[{k}]" for k in self.names), *rest
        return each if len(given) == len(each) > len(usual) else usual

    def history(self, units: str = "model") -> pd.DataFrame:
        """The data in the ``units`` of ``PosteriorDraws.forecast``, as a fan chart takes them."""
        timeline = Timeline(self.index, len(self.data), self.data, self.levels, self.transforms)
        columns = [timeline.view(self.data[:0, j], j, units) for j in range(len(self.names))]
        return pd.DataFrame(
            torch.stack(columns, 1).cpu().numpy(), timeline.labels(units), self.names
        )

    def until(self, rows: int) -> SteadyStateBVAR:
        """The same model and priors, on the first so many rows."""
        other = copy.copy(self)
        vars(other).pop("outliers", None)
        for name in ("data", "levels", "deterministic", "index"):
            setattr(other, name, getattr(self, name)[:rows])
        other._panel = self._reduce(rows)
        other.observations = other._panel.observations
        return other

    def with_errors(self, errors: str) -> SteadyStateBVAR:
        """The same data and priors, with other ``errors``."""
        require_choice("errors", errors, ERRORS)
        other = copy.copy(self)
        other.errors = errors
        return other

    @cached_property
    def outliers(self) -> pd.Index:
        """The labels of rows that are so far out that normal errors would distort the fit."""
        return self.index[[self.lags + row for row in outlying_rows(self._panel)]]

    def log_evidence(
        self,
        lambdas: Numbers,
        seed: int,
        *,
        method: Literal["bridge", "chib"] = "bridge",
        chains: int = 16,
        burn_in: int | None = None,
        first_batch: int | None = None,
        batch_size: int | None = None,
    ) -> Stream:
        """Return an endless stream of estimates of the log marginal likelihood.

        The bound method is an objective for ``botorch_boop.maximize`` as it stands. The stream's
        ``with_gradients()`` adds the gradient by ``lambdas``, and starts with far cheaper items.

        Args:
            lambdas: Overall tightness λ1 > 0, cross-lag tightness λ2 > 0 and lag decay λ3 ≥ 0.
                In place of λ2 may stand n: one for each series' lags in the other equations. Those
                of the ``errors`` come last.
            seed: The same seed gives the same stream.
            method: ``"bridge"`` integrates the coefficients out and bridges to a fitted proposal.
                ``"chib"`` is Algorithm 2 of Gustafsson, Villani and Stockhammar (2021); it is
                biased upward when there are hundreds of coefficients.
            chains: Gibbs chains, run as one batch. The bridge needs at least two.
            burn_in: Sweeps per chain before any estimate. By default the bridge takes as many as
                the chains' mixing demands, and Chib's method 50.
            first_batch: Sweeps per chain behind the first estimate. By default two thirds of the
                burn-in for the bridge, and 50 for Chib's method.
            batch_size: Sweeps per chain added for each later estimate. By default the effort
                grows by about 30%.

        Returns:
            Estimates whose effort is the sweeps of all chains, with burn-in and reduced runs. A
            proposal draw costs nearly as much as a sweep, and counts as one.

        Warns:
            DoubtfulEstimateWarning: If the chains disagree, or few draws carry the estimate.

        Example:
            >>> data = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
            >>> model = SteadyStateBVAR(data, lags=2, steady_state_mean=0, steady_state_sd=1)
            >>> stream = model.log_evidence((0.2, 0.5, 1.0), seed=0)
            >>> next(estimate for estimate in stream if estimate.stderr < 0.01).effort < 5000
            True
        """
        if method not in ("bridge", "chib"):
            raise ValueError(f"method must be 'bridge' or 'chib', not {method!r}")
        posterior = self._posterior(lambdas)
        if method == "chib" and isinstance(posterior, LatentPosterior):
            raise ValueError("the paper's estimator needs normal errors, and no missing cell")
        whole_number("chains", chains, 2 if method == "bridge" else 1)
        for name, value, minimum in (
            ("burn_in", burn_in, 4),
            ("first_batch", first_batch, 2),
            ("batch_size", batch_size, 1),
        ):
            if value is not None:
                whole_number(name, value, minimum)
        start = seeded_starts(seed, self.data.device)

        def values() -> Iterator[Estimate]:
            if method == "bridge" or isinstance(posterior, LatentPosterior):
                return bridge_stream(posterior, start(), chains, burn_in, first_batch, batch_size)
            sizes = burn_in or 50, first_batch or 50, batch_size
            return chib_stream(posterior, start(), chains, *sizes)

        def with_gradients() -> Iterator[GradientEstimate]:
            if method == "chib":
                other = seeded_generator(seed + 1, self.data.device)
                return gradients.beside(values(), gradients.previewed(posterior, other))
            generator = start()
            full = bridge_stream(
                posterior, generator, chains, burn_in, first_batch, batch_size, True
            )
            # Whoever sets the lengths of the runs does not want shorter ones.
            return (
                full if burn_in or first_batch else gradients.previewed(posterior, generator, full)
            )

        return Stream(values, with_gradients)

    def log_score(
        self, lambdas: Numbers, seed: int, *, holdout: int | None = None, burn_in: int | None = None
    ) -> Stream:
        """Return an endless stream of estimates of the rolling log predictive score.

        It is the sum of log p(y_t | all earlier rows) over the last ``holdout`` rows, by default
        a quarter of them. The sum telescopes into a difference of two log marginal likelihoods,
        so it costs two runs however many origins there are. The prior's scales s come from the
        rows before the first origin. The bound method is an objective, like ``log_evidence``,
        whose other arguments these are.

        Example:
            >>> data = torch.randn(80, 2, generator=torch.Generator().manual_seed(0))
            >>> model = SteadyStateBVAR(data, lags=1, steady_state_mean=0, steady_state_sd=1)
            >>> -4 < next(model.log_score((0.2, 0.5, 1.0), seed=0, holdout=20)).value / 20 < -2
            True
        """
        y = self.data
        holdout = whole_number("holdout", len(y) // 4 if holdout is None else holdout, 1)
        if burn_in is not None:
            whole_number("burn_in", burn_in, 4)
        try:
            before = self._reduce(-holdout)
        except ValueError as error:
            raise ValueError(within(f"without the last {holdout} rows", error)) from None
        whole = self._reduce(len(y), before.scale)
        start = seeded_starts(seed, y.device)
        first, second = (self._posterior(lambdas, panel) for panel in (whole, before))
        return Stream(
            lambda: difference_stream(first, second, start(), burn_in),
            lambda: gradients.difference(first, second, start(), burn_in),
        )

    def sample(
        self,
        lambdas: Numbers,
        seed: int,
        *,
        draws: int = 4000,
        chains: int = 16,
        burn_in: int | None = None,
    ) -> PosteriorDraws:
        """Draw from the posterior by Gibbs sampling. Explosive draws are kept.

        Args:
            lambdas: The hyperparameters, as for ``log_evidence``. Or rows of them, such as the
                ``draws`` of ``sample_posterior``. Each of the first 32 rows then gets two chains,
                so the result is averaged over them.
            seed: The same seed gives the same draws.
            draws: How many to return, over all chains.
            chains: Gibbs chains, run as one batch.
            burn_in: Sweeps discarded per chain. By default, as many as their mixing demands.

        Warns:
            DoubtfulEstimateWarning: If the errors are normal, and there are ``outliers``.

        Example:
            >>> data = torch.randn(80, 3, generator=torch.Generator().manual_seed(0))
            >>> model = SteadyStateBVAR(data, lags=2, steady_state_mean=0, steady_state_sd=1)
            >>> model.sample((0.2, 0.5, 1.0), seed=0, draws=100).coefficients.shape
            torch.Size([100, 2, 3, 3])
        """
        draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
        require_draw_size(whole_number("draws", draws, 1), len(self.names), self.lags)
        if burn_in is not None:
            whole_number("burn_in", burn_in, 4)
        given = as_tensor("lambdas", lambdas)
        rows, chains = (
            (given[:_MOST_ROWS], 2) if given.ndim == 2 and len(given) else ([given], chains)
        )
        posteriors = [self._posterior(row) for row in rows]
        generator = seeded_generator(seed, self.data.device)
        if self.errors == "normal" and len(self.outliers):
            warnings.warn(describe_outliers(self.outliers), DoubtfulEstimateWarning, stacklevel=2)
        steps, runs = math.ceil(draws / chains / len(rows)), []
        for posterior in posteriors:
            sampler = chains_of(posterior, chains, generator)
            sampler.warm_up(burn_in)
            kept = [(*r[:3], r.fills, r.log_volatility, r.log_tail) for r in sampler.run(steps)]
            runs.append([torch.cat(each).flatten(0, 1) for each in zip(*kept, strict=True)])
        coefficients, covariance, steady_state, fills, h, log_tail = (
            torch.stack(each, 1).flatten(0, 1)[:draws] for each in zip(*runs, strict=True)
        )
        panel, latent = self._panel, None
        scale, (row, series) = panel.scale[:, None], panel.missing
        if laws := [each.errors for each in posteriors if isinstance(each, LatentPosterior)]:
            errors = Errors.joined(laws, steps * chains, scale).of_draws(slice(draws))
            guesses = (panel.series * panel.scale + panel.terms @ panel.centre.mT)[row, series]
            latent = Latent(errors, guesses + fills * panel.scale[series], h, log_tail)
        return PosteriorDraws(
            coefficients.reshape(draws, self.lags, len(scale), -1).mT * scale / scale.mT,
            covariance * scale * scale.mT,
            panel.centre + scale * steady_state.view(draws, *panel.centre.shape),
            self,
            latent,
            _source=Source(partial(self.sample, given, chains=chains, burn_in=burn_in), seed),
        )

    def _reduce(self, rows: int, scale: torch.Tensor | None = None) -> Panel:
        y, x, proper = self.data[:rows], self.deterministic[:rows], self.sigma_prior == "proper"
        return Panel.from_data(y, x, self.lags, self.names, proper, scale)

    def _posterior(self, lambdas: Numbers, panel: Panel | None = None) -> Target:
        panel = panel or self._panel
        scale = panel.scale[:, None]
        mean, root = (self.steady_state_mean - panel.centre) / scale, scale / self.steady_state_sd
        values, errors = read_hyperparameters(lambdas, len(self.names), self.errors)
        abroad = [self.names.index(name) for name in self.foreign]
        constant = Posterior(
            panel,
            MinnesotaPrior.from_lambdas(values, self.own_lag_mean, self.lags, abroad),
            Normal(mean.flatten(), root.flatten().diag()),
            self.sigma_prior == "proper",
        )
        plain = errors == Errors() and not panel.missing.numel()
        return constant if plain else LatentPosterior(constant, errors)


def with_levels(
    model: SteadyStateBVAR, levels: pd.DataFrame, transforms: Mapping[str, str]
) -> SteadyStateBVAR:
    """Tell a new model what its data were made from."""
    model.transforms = read_transforms(transforms, model.names)
    model.levels = as_tensor(
        "levels", levels.reindex(model.index)[list(model.names)], model.data.device
    )
    return model
