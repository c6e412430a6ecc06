"""`find_mode`: the start, the iteration cap and the verdict, which all methods share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from estimators._checks import seeded_generator, whole_number
from estimators.density import Constraints, Density, LogDensity, Start
from estimators.distributions import standard_normal
from estimators.modes import newton, swarm

_Options = TypeVar("_Options", bound=newton.Tolerances)
_RUNAWAY = 1e50


class Iteration(NamedTuple):
    """The best point after an iteration, and how many evaluations it has taken."""

    number: int
    x: Any
    value: float
    evaluations: int


@dataclass(frozen=True, eq=False)
class Mode:
    """What `find_mode` found.

    Attributes:
        x: The best point, of shape `d`, on the constrained scale. For named blocks, a dict.
        value: The log density there, with the log Jacobian if that was asked for.
        reason: The tolerance that was met, such as `"tol_rel_grad"`. Otherwise `"iter"`, the cap;
            `"line_search"`, if no step went uphill; `"stalled"`, if a swarm collapsed on a slope;
            or `"no_maximum"`, if the density does not fall beyond `x`.
        iterations, evaluations: What it took. A swarm evaluates each particle every iteration.
        path: With `save_iterations`, each iteration's `number`, `x`, `value` and `evaluations`.

    Example:
        >>> find_mode(lambda x: x.sum(-1), [0.0]).converged
        False
    """

    x: Any
    value: float
    reason: str
    iterations: int
    evaluations: int
    path: tuple[Iteration, ...] = field(default=(), repr=False)

    @property
    def converged(self) -> bool:
        """Whether a convergence test ended the run."""
        return self.reason.startswith("tol_")


@torch.no_grad()
def find_mode(
    log_density: LogDensity,
    start: Start,
    *,
    method: str = "lbfgs",
    constraints: Constraints = None,
    jacobian: bool = False,
    iter: int = 2000,
    save_iterations: bool = False,
    callback: Callable[[Iteration], object] | None = None,
    seed: int = 0,
    **options: Any,
) -> Mode:
    """Maximise a log density.

    Args:
        log_density: Maps `... x d` float64 tensors to `...`. Steps back off where it is not finite.
        start: `d` numbers; or the whole number d, for a random unconstrained start in (−2, 2).
            Or a dict of named blocks of any shapes, and then the density gets such dicts.
        method: `"lbfgs"`, `"bfgs"` or `"newton"`; or a swarm, which needs no gradient: `"pso"`,
            `"di-pso"`, `"at-pso"`, `"bbpso-mc"`, `"bbpsoxp-mc"`, `"at-bbpso-mc"` or
            `"at-bbpsoxp-mc"`.
        constraints: From `torch.distributions.constraints`: one for the whole vector, or a list
            with one, or None, for each coordinate. For named blocks, a dict.
        jacobian: Whether to find the mode of the unconstrained parameters' density instead.
        iter: The most iterations.
        save_iterations: Whether to keep them in `path`.
        callback: Called with each iteration as it ends, as in `callback=print`.
        seed: For a random start, and for swarms.
        **options: Stan's `tol_obj`, `tol_rel_obj`, `tol_param`, `tol_grad`, `tol_rel_grad`,
            `init_alpha` and `history_size`. Swarms take the first three, and `particles`, `ring`,
            `spread`, `max_velocity`, `target_rate`, `adaptation`, `df` and `bfgs_first`.

    Example:
        >>> from torch.distributions import Beta, constraints
        >>> beta = lambda x: Beta(3.0, 7.0).log_prob(x[..., 0])
        >>> mode = find_mode(beta, [0.5], constraints=constraints.unit_interval)
        >>> round(mode.x.item(), 3), mode.converged
        (0.25, True)
    """
    whole_number("iter", iter, 1)
    device = start.device if isinstance(start, Tensor) else torch.device("cpu")
    density, generator = (
        Density(log_density, constraints, jacobian, start),
        seeded_generator(seed, device),
    )
    u = first = density.start(start, generator)
    value, previous, path = float(density(u)), u, []
    run = _run(density, u, method, options, iter, generator)
    number, reason = 0, "iter"
    while number < iter:
        try:
            new, value = next(run)
        except StopIteration as end:
            reason = end.value
            break
        number, previous, u = number + 1, previous if torch.equal(new, u) else u, new
        iteration = Iteration(number, density.constrain(u), value, density.evaluations)
        if save_iterations:
            path.append(iteration)
        if callback is not None:
            callback(iteration)
        if u.abs().max() > _RUNAWAY:
            break
    if u.abs().max() > _RUNAWAY or _never_falls(
        density, u, value, u - previous, u - first, generator
    ):
        reason = "no_maximum"
    return Mode(density.constrain(u), value, reason, number, density.evaluations, tuple(path))


def _run(
    density: Density,
    start: Tensor,
    method: str,
    options: dict[str, Any],
    iterations: int,
    generator: torch.Generator,
) -> newton.Run:
    if method in newton.RULES:
        return newton.ascend(density, start, method, _read(newton.NewtonOptions, options, method))
    if method not in swarm.RULES:
        known = ", ".join([*newton.RULES, *swarm.RULES])
        raise ValueError(f"method must be one of {known}, not {method!r}")
    settings = _read(swarm.SwarmOptions, options, method)
    if settings.bfgs_first:
        start = find_mode(density, start, method="bfgs").x
    return swarm.swarm(density, start, swarm.RULES[method], settings, iterations, generator)


def _read(kind: type[_Options], options: dict[str, Any], method: str) -> _Options:
    known = [each.name for each in fields(kind)]
    if unknown := set(options) - set(known):
        raise TypeError(f"{method} has no option {min(unknown)}; it has {', '.join(known)}")
    return kind(**options)


def _never_falls(
    density: Density,
    u: Tensor,
    value: float,
    last: Tensor,
    whole: Tensor,
    generator: torch.Generator,
) -> bool:
    """Whether the density holds up far along the `last` step, the `whole` way, or at random.

    Stan's tests also pass on a plateau, as that of a logit on separable data, and at a minimum.
    """
    # Often only a few coordinates run away, while the others have settled.
    furthest = whole.abs().topk(min(3, len(u))).indices
    axes = [torch.zeros_like(u).index_copy(0, i, whole[i]) for i in furthest.split(1)]
    headings = [
        h / h.norm() for h in [last, whole, *axes, standard_normal(u.shape, generator)] if h.any()
    ]
    lengths = (1 + u.norm()) * u.new_tensor([1e-3, 0.1, 1.0, 10.0])
    floor = value - 1e-15 * abs(value)
    # One point at a time, so that a density written without batches serves Stan's optimisers.
    return any(all(density(u + t * h) >= floor for t in lengths.flip(0)) for h in headings)
