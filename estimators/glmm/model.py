"""A mixed model as its user sees it."""

from __future__ import annotations

import math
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
from estimators.estimate import Stream
from estimators.glmm.effects import Effect
from estimators.glmm.families import LogNormal
from estimators.glmm.inputs import read_column, read_design, read_likelihood, require_one_index
from estimators.glmm.joint import FullCovariance, Joint
from estimators.glmm.latent import Latent
from estimators.glmm.nested import NestedProposal
from estimators.imh.draws import Draws
from estimators.imh.evidence import check_method, evidence_stream
from estimators.imh.gibbs import MOVES, sample_within_gibbs
from estimators.imh.laplace import laplace
from estimators.imh.sample import Run, check_size, from_laplace, from_proposal
from estimators.modes.find import find_mode

_CPU = torch.device("cpu")
_SAMPLERS = ("nested", "imh", *MOVES, "gibbs")
_GIBBS_BURN_IN = 200


class MixedModel:
    """Data whose linear predictor is X β + Σ_j S_j δ_j, with normal β and random effects δ_j.

    Args:
        y: n responses: successes, counts, or positive values.
        fixed: X, `n x p`, as an array or a DataFrame, without the intercept.
        effects: By name, an `Effect`, or just its group labels or basis.
        family: `"binomial"` (logit link; Bernoulli without `trials`), `"poisson"` (log link), or
            `"lognormal"`.
        trials, exposure: n numbers, for binomial and for Poisson data. They are 1 by default.
        intercept: Whether X gets a column of ones.
        fixed_sd: The prior sd of each entry of β, whose mean is zero. Scale X to suit it.
        residual_prior: The inverse gamma's shape and scale for a lognormal's variance.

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
        family: Literal["binomial", "poisson", "lognormal"],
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
        design, owner, self._labels = read_design(
            len(read_column("y", y)), fixed, intercept, self._effects
        )
        likelihood = read_likelihood(family, y, design, {"trials": trials, "exposure": exposure})

        priors, full = [(1.0, 1.0)], []
        for number, (name, effect) in enumerate(self._effects.items(), start=1):
            priors.append((effect.shape, effect.scale / (1 if effect.covariance == "iid" else 2)))
            if effect.covariance == "full":
                r = len(self._labels[name])
                full.append(FullCovariance(number, r, r - 1 + 2 * effect.shape, effect.scale))
        priors += [residual_prior] if family == "lognormal" else []
        known = design.new_full((len(priors),), math.nan)
        known[0] = 2 * math.log(fixed_sd)
        self._latent = Latent(likelihood, owner, known, *design.new_tensor(priors).T)
        self._joint = Joint(self._latent, full)
        self.dimension = self._joint.dimension

    def log_density(self, x: Tensor) -> Tensor:
        """The log joint density of the data and all parameters: `... x dimension` to `...`.

        The order is β; each δ; the log variances of iid effects, and then of a lognormal's
        residual; and the lower Cholesky factor of each full precision, by rows, with the logs of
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
        latent, held = (self._latent, []) if variances is None else self._holding(variances)
        with torch.no_grad():
            proposal = self._proposal if variances is None else NestedProposal(latent)
        density = Density(latent.log_density)
        density.evaluations = proposal.effort
        score = partial(latent.score, held) if held else None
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
                `"rw-gibbs"`, `"block-rw-gibbs"`, or for lognormal data the conjugate `"gibbs"`.
            mode: The joint mode for the paper's Metropolis samplers. By default it is found.

        Returns:
            `fixed`; each effect by its name, with `<name>_variance` or `<name>_covariance`; and for
            lognormal data `residual_variance`.
        """
        require_choice("method", method, _SAMPLERS)
        check_size(draws, chains)
        generator, size = seeded_generator(seed, _CPU), len(self._latent.owner)
        if method in ("nested", "gibbs"):
            if method == "gibbs":
                run = self._conjugate(draws, chains, generator)
            else:
                density = Density(self._latent.log_density)
                run = from_proposal(density, self._proposal, draws, chains, generator)
            u, theta = run.x[..., :size], run.x[..., size:]
            owner = self._latent.owner
            matrices = [f.draw(u[..., owner == f.variance], generator) for f in self._joint.full]
            name = "nested" if run.method == "imh" else run.method
            return self._named(u, theta, matrices, run.acceptance, name)._checked(run.doubt)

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
        named = self._named(u, theta, matrices, acceptance, method)
        return named._checked() if method == "imh" else named

    @cached_property
    def _proposal(self) -> NestedProposal:
        return NestedProposal(self._latent)

    def _conjugate(self, draws: int, chains: int, generator: torch.Generator) -> Run:
        if not isinstance(self._latent.likelihood, LogNormal):
            raise ValueError("the conjugate Gibbs sampler needs lognormal data")
        theta, kept = self._latent.known.new_zeros(chains, int(self._latent.free.sum())), []
        for _ in range(_GIBBS_BURN_IN + draws):
            u = self._proposal.effects(theta).sample(generator)
            theta = self._latent.draw_theta(u, generator)
            kept.append(torch.cat([u, theta], 1))
        return Run(torch.stack(kept[_GIBBS_BURN_IN:], 1), 1.0, "gibbs")

    def _holding(self, variances: Numbers | Mapping[str, float]) -> tuple[Latent, list[int]]:
        """The model with these variances known, and their places among all the variances."""
        iid = [name for name, effect in self._effects.items() if effect.covariance == "iid"]
        if not isinstance(variances, Mapping):
            values = as_tensor("variances", variances).flatten().tolist()
            if len(values) != len(iid):
                raise ValueError(f"variances must be {len(iid)} numbers, for {', '.join(iid)}")
            variances = dict(zip(iid, values, strict=True))
        known, held = self._latent.known.clone(), []
        for name, value in variances.items():
            if name not in iid:
                raise ValueError(f"{name} is none of the iid effects: {', '.join(iid)}")
            if not 0 < value < math.inf:
                raise ValueError(f"the variance of {name} must be positive and finite, not {value}")
            held.append(1 + list(self._effects).index(name))
            known[held[-1]] = math.log(value)
        return replace(self._latent, known=known), held

    def _named(
        self, u: Tensor, theta: Tensor, matrices: list[Tensor], acceptance: float, method: str
    ) -> Draws:
        named = {name: u[..., self._latent.owner == i] for i, name in enumerate(self._labels)}
        for i, (name, effect) in enumerate(self._effects.items()):
            if effect.covariance == "iid":
                named[f"{name}_variance"] = theta[..., i].exp()
            else:
                named[f"{name}_covariance"] = matrices.pop(0)
        if isinstance(self._latent.likelihood, LogNormal):
            named["residual_variance"] = theta[..., -1].exp()
        posterior = {name: values.numpy() for name, values in named.items() if values.numel()}
        return Draws(posterior, acceptance, method, self._labels)
