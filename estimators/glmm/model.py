"""A mixed model as its user sees it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import torch
from torch import Tensor

from estimators._checks import (
    Numbers,
    as_tensor,
    require_choice,
    require_positive,
    seeded_generator,
)
from estimators.density import Density
from estimators.draws.draws import Draws
from estimators.estimate import DoubtfulEstimateWarning, Stream
from estimators.evidence import check_method, evidence_stream
from estimators.glmm.effects import Effect
from estimators.glmm.inputs import read_blocks, read_response, require_one_index
from estimators.glmm.layout import Layout
from estimators.glmm.posterior.collapsed import Collapsed
from estimators.glmm.posterior.families import Counts, Gaussian
from estimators.glmm.posterior.joint import FullCovariance, Joint
from estimators.glmm.posterior.latent import Latent
from estimators.glmm.posterior.nested import NestedProposal
from estimators.imh.gibbs import MOVES, sample_within_gibbs
from estimators.imh.sample import Run, check_size, from_laplace, from_proposal
from estimators.modes.find import find_mode
from estimators.proposals.laplace import laplace

_CPU = torch.device("cpu")
_SAMPLERS = ("nested", "imh", *MOVES, "gibbs")
_GIBBS_BURN_IN = 200
# Every draw factorises a matrix with a row for each coefficient that is not integrated out.
_MOST_COEFFICIENTS = 2000


class MixedModel:
    """Data whose linear predictor is X β + Σ_j S_j δ_j, with normal β and random effects δ_j.

    Args:
        y: n responses: successes, counts, or measurements.
        fixed: X, `n x p`, as an array or a DataFrame, without the intercept.
        effects: By name, an `Effect`, or just its group labels or basis.
        family: `"binomial"` (logit link; Bernoulli without `trials`), `"poisson"` (log link),
            `"normal"` or `"lognormal"`.
        trials, exposure: n numbers, for binomial and for Poisson data. They are 1 by default.
        intercept: Whether X gets a column of ones.
        fixed_sd: The prior sd of each entry of β, whose mean is zero. Scale X to suit it.
        residual_prior: The inverse gamma's shape and scale for a residual variance.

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
        family: Literal["binomial", "poisson", "lognormal", "normal"],
        trials: Numbers | None = None,
        exposure: Numbers | None = None,
        intercept: bool = True,
        fixed_sd: float = 10.0,
        residual_prior: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        require_positive(fixed_sd=fixed_sd, residual_prior=min(residual_prior))
        self._effects = {
            name: each if isinstance(each, Effect) else Effect(each)
            for name, each in (effects or {}).items()
        }
        require_one_index(
            y=y,
            fixed=fixed,
            trials=trials,
            exposure=exposure,
            **{f"the slope of {k}": e.slope for k, e in self._effects.items()},
            **{f"effect {k}": e.design for k, e in self._effects.items()},
        )
        self._response = read_response(family, y, {"trials": trials, "exposure": exposure})
        blocks = read_blocks(len(self._response.y), fixed, intercept, self._effects)
        residual = residual_prior if self._response.is_gaussian else None
        self._layout = layout = Layout(blocks, self._effects, fixed_sd, residual)
        _require_size(
            len(layout.prior.owner) - sum(layout.places[k].numel() for k in layout.local),
            "besides those of one grouping",
        )
        self._full = {
            name: FullCovariance(layout.slots[name][0], r, r - 1 + 2 * effect.shape, effect.scale)
            for name, effect in self._effects.items()
            if effect.covariance == "full" and (r := len(blocks[name].labels))
        }
        self.dimension = len(layout.prior.owner) + int(layout.prior.free.sum())
        self.dimension += sum(each.dimension - 1 for each in self._full.values())

    def log_density(self, x: Tensor) -> Tensor:
        """The log joint density of the data and all parameters: `... x dimension` to `...`.

        The order is β; each δ; the log variances of iid effects (for a correlated one, the slots of
        `estimators.glmm.prior`), and then of a residual; and
        the lower Cholesky factor of each full precision, by rows, with the logs of
        its diagonal.
        """
        return self._joint.log_density(x)

    def log_evidence(
        self,
        variances: Numbers | Mapping[str, float] | None = None,
        seed: int = 0,
        *,
        method: str = "importance",
    ) -> Stream:
        """An endless stream of estimates of the log marginal likelihood, by the nested proposal.

        The bound method is an objective for `botorch_boop.maximize`, over the variances. The
        stream's `with_gradients()` gives the gradient by those that are held, in the order given.

        Args:
            variances: Values at which to hold iid effects' variances: all of them in order, or
                some by name. Those that are not given are integrated out.
            seed, method: As for `estimators.log_evidence`.
        """
        check_method(method)
        known, held = self._holding({} if variances is None else variances)
        latent, proposal = self._fit(known) if held else self._fitted
        scorer = latent.likelihood if isinstance(latent.likelihood, Collapsed) else latent
        density = Density(latent.log_density)
        density.evaluations = proposal.effort
        score = partial(scorer.score, held) if held else None
        return evidence_stream(density, proposal, method, seeded_generator(seed, _CPU), 500, score)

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
    ) -> Draws:
        """Draw from the posterior.

        Args:
            seed, draws, chains, df: As for `estimators.imh.sample`.
            method: `"nested"`; or one of the paper's samplers: `"imh"`, `"imh-gibbs"`,
                `"rw-gibbs"`, `"block-rw-gibbs"`, or for Gaussian data the conjugate `"gibbs"`.
            mode: The joint mode for the paper's Metropolis samplers. By default it is found.

        Returns:
            `fixed`; each effect by its name, with `<name>_variance` or `<name>_covariance`; and for
            Gaussian data `residual_variance`. A correlated effect has a last axis, intercept first.
        """
        require_choice("method", method, _SAMPLERS)
        check_size(draws, chains)
        generator, prior = seeded_generator(seed, _CPU), self._layout.prior
        size = len(prior.owner)
        if "gibbs" in method and prior.links.numel():
            raise ValueError(f"{method} cannot draw correlated effects; use the default method")
        if method in ("nested", "gibbs"):
            if method == "gibbs":
                latent, run = self._latent, self._conjugate(draws, chains, generator)
            else:
                latent, proposal = self._fitted
                run = from_proposal(Density(latent.log_density), proposal, draws, chains, generator)
            if isinstance(latent.likelihood, Collapsed):
                whole = latent.likelihood.complete(run.x.flatten(0, 1), generator)
                u, slots = (each.unflatten(0, (chains, draws)) for each in whole)
            else:
                u, slots = run.x[..., :size], prior.slots(run.x[..., size:])
            matrices = [
                f.draw(u[..., prior.owner == f.variance], generator) for f in self._full.values()
            ]
            name = "nested" if run.method == "imh" else run.method
            return self._named(u, slots, matrices, run.acceptance, name)._checked(run.doubt)

        if mode is None:
            mode = find_mode(self.log_density, torch.zeros(self.dimension), method="bfgs").x
            mode = find_mode(self.log_density, mode, method="newton", iter=50).x
        around = laplace(self.log_density, mode)
        if method == "imh":
            x, acceptance, *_ = from_laplace(
                Density(self.log_density), around, df, draws, chains, generator
            )
        else:
            plain = sample_within_gibbs(
                self.log_density, around, range(size, self.dimension), self._joint.draw_variances,
                seed=seed, method=method, draws=draws, chains=chains, df=df,
            )  # fmt: skip
            x, acceptance = torch.from_numpy(plain.posterior["x"]), plain.acceptance
        u, theta, packed = self._joint.split(x)
        matrices = [f.covariance(p) for f, p in zip(self._joint.full, packed, strict=True)]
        named = self._named(u, prior.slots(theta), matrices, acceptance, method)
        return named._checked() if method == "imh" else named

    @cached_property
    def _latent(self) -> Latent:
        """The model with no effect integrated out."""
        _require_size(len(self._layout.prior.owner), "for log_density and the paper's samplers")
        kind = Gaussian if self._response.is_gaussian else Counts
        return Latent(
            **vars(self._layout.prior), likelihood=kind(self._response, self._layout.design)
        )

    @cached_property
    def _joint(self) -> Joint:
        return Joint(self._latent, list(self._full.values()))

    @cached_property
    def _fitted(self) -> tuple[Latent, NestedProposal]:
        return self._fit(self._layout.prior.known)

    @torch.no_grad()
    def _fit(self, known: Tensor) -> tuple[Latent, NestedProposal]:
        if not self._layout.local:
            return (latent := replace(self._latent, known=known)), NestedProposal(latent)
        collapsed = Collapsed(self._layout, self._response, known)
        proposal = NestedProposal(collapsed.latent)
        collapsed.calibrate(proposal.draw(16, seeded_generator(0, _CPU))[0])
        if collapsed.doubt:
            warnings.warn(collapsed.doubt, DoubtfulEstimateWarning, stacklevel=4)
        return collapsed.latent, proposal

    def _conjugate(self, draws: int, chains: int, generator: torch.Generator) -> Run:
        if not self._response.is_gaussian:
            raise ValueError("the conjugate Gibbs sampler needs normal or lognormal data")
        theta, kept = self._latent.known.new_zeros(chains, int(self._latent.free.sum())), []
        conditional = NestedProposal(self._latent).effects
        for _ in range(_GIBBS_BURN_IN + draws):
            u = conditional(theta).sample(generator)
            theta = self._latent.draw_theta(u, generator)
            kept.append(torch.cat([u, theta], 1))
        return Run(torch.stack(kept[_GIBBS_BURN_IN:], 1), 1.0, "gibbs")

    def _holding(self, variances: Numbers | Mapping[str, float]) -> tuple[Tensor, list[int]]:
        """The prior's known slots with these variances among them, and which slots they are."""
        iid = [name for name, effect in self._effects.items() if effect.covariance == "iid"]
        if not isinstance(variances, Mapping):
            values = as_tensor("variances", variances).flatten().tolist()
            if len(values) != len(iid):
                raise ValueError(f"variances must be {len(iid)} numbers, for {', '.join(iid)}")
            variances = dict(zip(iid, values, strict=True))
        known, held = self._layout.prior.known.clone(), []
        for name, value in variances.items():
            if name not in iid:
                raise ValueError(f"{name} is none of the iid effects: {', '.join(iid)}")
            if not 0 < value < math.inf:
                raise ValueError(f"the variance of {name} must be positive and finite, not {value}")
            held.append(self._layout.slots[name][0])
            known[held[-1]] = math.log(value)
        return known, held

    def _named(
        self, u: Tensor, slots: Tensor, matrices: list[Tensor], acceptance: float, method: str
    ) -> Draws:
        layout = self._layout
        parts = u.split([places.numel() for places in layout.places.values()], -1)
        named = {
            name: part.unflatten(-1, places.shape).squeeze(-1)
            for (name, places), part in zip(layout.places.items(), parts, strict=True)
        }
        for name, effect in self._effects.items():
            if effect.covariance == "iid":
                named[f"{name}_variance"] = slots[..., layout.slots[name][0]].exp()
            else:
                full = effect.covariance == "full"
                named[f"{name}_covariance"] = (
                    matrices.pop(0) if full else layout.covariance(name, slots)
                )
        if self._response.is_gaussian:
            named["residual_variance"] = slots[..., -1].exp()
        posterior = {name: values.numpy() for name, values in named.items() if values.numel()}
        return Draws(posterior, acceptance, method, {k: b.labels for k, b in layout.blocks.items()})


def _require_size(coefficients: int, which: str) -> None:
    if coefficients > _MOST_COEFFICIENTS:
        raise ValueError(
            f"the limit is {_MOST_COEFFICIENTS} coefficients {which}, not {coefficients}"
        )
