"""Where a density's mass is: a normal at each mode that can be found."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from estimators.density import Density
from estimators.distributions import standard_normal
from estimators.modes.find import Mode, find_mode
from estimators.proposals.laplace import Laplace, approximate

# A mode is left out if its mass is under exp(−15) of the best one's. That mass is only a guess, so
# one of like height stays all the same.
_NEGLIGIBLE = 15.0
# Two spikes are distinct if a valley of this many nats parts their masses.
_DEEP = 10.0
_SCOUTS, _FAR = 512, 1e30
_STAGES = (0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9)


def find_modes(
    density: Density, start: Tensor, restarts: int, generator: torch.Generator
) -> tuple[list[Laplace], bool]:
    """The modes, from the one that `start` leads to; and whether any lies below a spike."""
    found = find_mode(density, start, save_iterations=True)
    top = _at_top(density, found, generator)
    first = top or _below_spike(density, start, found, generator)
    modes, center, root = [first], first.mode, first.root
    tops, spikes = [found.x], [top is None]
    for point in _other_starts(density, first, restarts, generator):
        if not density.with_gradient(point)[0].isfinite():
            continue
        # In the first mode's own units a run that leads back to it takes only a few steps.
        white = torch.linalg.solve_triangular(root, (point - center)[:, None], upper=False)[:, 0]
        run = find_mode(
            lambda z: density(center + z @ root.T),
            white,
            iter=60,
            tol_grad=0.01,
            tol_rel_grad=2e7,
            save_iterations=True,
        )
        x = center + root @ run.x
        if not _is_apart(density, x, [*tops, center]):
            continue
        way, other = tuple(each._replace(x=center + root @ each.x) for each in run.path), None
        # Where there is a spike, a run that has not ended is on its way up one.
        if top or run.converged:
            found = find_mode(density, x, iter=300, save_iterations=True)
            if not _is_apart(density, found.x, tops):
                continue
            tops.append(found.x)
            other = _at_top(density, replace(found, path=(way := way + found.path)), generator)
        if other is None:
            # Two ways up one spike seem apart, so it is known by where its mass lies.
            wide = _widest(density, [each.x for each in way], generator)
            if wide and all(_is_distinct(density, wide, each) for each in modes):
                modes, spikes = [*modes, wide], [*spikes, True]
        else:
            modes, spikes = [*modes, other], [*spikes, False]

    best = max(modes, key=lambda mode: mode.log_evidence)
    floor, height, kept = best.log_evidence - _NEGLIGIBLE, density(best.mode), []
    for mode, spike in zip(modes, spikes, strict=True):
        rise = float(density(mode.mode) - height)
        if mode.log_evidence > floor or abs(rise) < _NEGLIGIBLE:
            kept.append((mode, spike))
        elif rise > 0:
            below = _down_from(density, mode, generator)
            if below.log_evidence > floor and _is_distinct(density, below, best):
                kept.append((below, True))
    return [mode for mode, _ in kept], any(spike for _, spike in kept)


def _is_apart(density: Density, x: Tensor, others: list[Tensor]) -> bool:
    """Whether a valley parts `x` from every one of the others."""
    shares = x.new_tensor([0, 1, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97])[:, None]
    lines = (density(x.lerp(other, shares)) for other in others)
    return all(line[2:].min() < line[:2].min() - 0.01 for line in lines)


def _is_distinct(density: Density, one: Laplace, other: Laplace) -> bool:
    """Whether a deep valley parts their centres, both on the straight way and on a staircase.

    A straight line can leave a funnel's neck. The stairs stay in it: from the narrower end, they
    first move the coordinates that it has not narrowed, such as the log variance.
    """
    narrow, wide = sorted((one, other), key=lambda normal: float(normal.covariance.logdet()))
    turn = (wide.covariance.diagonal() / narrow.covariance.diagonal()).argsort().argsort()
    clock = torch.linspace(0, len(turn), 4 * len(turn) + 1).to(wide.mode)[:, None]
    ways = clock / len(turn), (clock - turn).clamp(0, 1)
    lines = (density(narrow.mode.lerp(wide.mode, shares)) for shares in ways)
    return all(line.min() < line[[0, -1]].min() - _DEEP for line in lines)


def _at_top(density: Density, found: Mode, generator: torch.Generator) -> Laplace | None:
    """The normal at a mode, or None if that is the tip of a spike, or no mode at all.

    The top of a centred hierarchical density is a spike, perhaps an endless one, with no mass.
    """
    if found.reason == "no_maximum" or not found.x.abs().max() < _FAR:
        return None
    top = approximate(density, found.x)
    # At a kink the curvature is far too large, and one sd away the density has hardly fallen.
    fall = found.value - density(found.x + torch.cat([top.root.T, -top.root.T])).median()
    if not top.repaired and fall > 0.1 and _log_weights(density, top, generator).std() < 3:
        return top
    normals = [_weighed(density, each, generator) for each in (top, _by_falls(density, found.x))]
    best = max(normals, key=lambda normal: normal.log_evidence)
    # Draws about a true top are d / 2 below it, while a spike's mass lies far further down.
    lower = [each.x for each in found.path if each.value < found.value - len(found.x)]
    wide = _widest(density, lower, generator)
    return None if wide and wide.log_evidence > best.log_evidence + 1 else best


def _below_spike(
    density: Density, start: Tensor, found: Mode, generator: torch.Generator
) -> Laplace:
    """The normal that holds the most mass, of those on the way up."""
    wide = _widest(density, [start, *(each.x for each in found.path)], generator)
    if wide and found.reason != "no_maximum":
        return wide
    if wide and found.x.abs().max() < _FAR:
        # The mass is finite only if the density narrows faster than it rises.
        end, before = (density.hessian(x).diagonal().abs() for x in (found.x, wide.mode))
        narrowing = (end / before).nan_to_num(1.0, 1.0).clamp_min(1).log().sum() / 2
        if narrowing > max(found.value - float(density(wide.mode)), 3):
            return wide
    raise ValueError(
        f"the log density has no maximum: it is still {found.value:.6g} at {found.x.tolist()}, "
        "and does not fall beyond. Is the posterior proper? Declare any bounds as constraints"
    )


def _down_from(density: Density, tip: Laplace, generator: torch.Generator) -> Laplace:
    """The normal that holds the most mass, along the two widest axes of a high and narrow top."""
    variances, axes = torch.linalg.eigh(tip.covariance)
    sds = 1.3 ** torch.arange(14).to(axes)
    moves = torch.cat([sds, -sds])[:, None, None] * (axes * variances.sqrt()).T[-2:]
    points = tip.mode + moves.flatten(0, 1)
    normals = [_by_falls(density, x) for x in points[density(points).isfinite()]]
    weighed = (_weighed(density, each, generator) for each in normals)
    return max(weighed, key=lambda normal: normal.log_evidence, default=tip)


def _widest(density: Density, path: list[Tensor], generator: torch.Generator) -> Laplace | None:
    path = [x for x in path if x.abs().max() < _FAR]
    points = [path[i - 1] for i in sorted({round(len(path) ** share) for share in _STAGES}) if path]
    normals = (fit(density, x) for x in points for fit in (approximate, _by_falls))
    weighed = (_weighed(density, each, generator) for each in normals)
    return max(weighed, key=lambda normal: normal.log_evidence, default=None)


def _by_falls(density: Density, x: Tensor) -> Laplace:
    """A normal from how soon the density bends along each axis. It needs no curvature."""
    steps = 2 ** torch.arange(-30.0, 30.0).to(x)
    moves = (torch.eye(len(x)).to(x)[:, None] * steps[:, None]).flatten(0, 1)
    falls = torch.stack([density(x) - density(x + side * moves) for side in (1, -1)])
    falls = falls.where(falls.isfinite(), falls.flip(0)).mean(0).view(len(x), -1)
    reach = (falls.abs() < 1).cumprod(1).sum(1).clamp_min(1) - 1
    return Laplace(x, steps[reach].square().diag(), -math.inf, True)


def _weighed(density: Density, normal: Laplace, generator: torch.Generator) -> Laplace:
    """With a rough lower bound on the mass that it covers."""
    return replace(normal, log_evidence=float(_log_weights(density, normal, generator).median()))


def _log_weights(density: Density, normal: Laplace, generator: torch.Generator) -> Tensor:
    x = (t := normal.student(50.0)).sample(generator, (32,))
    logs = density(x) - t.log_prob(x)
    return logs[logs.isfinite()] if logs.isfinite().sum() > 1 else logs


def _other_starts(
    density: Density, known: Laplace, count: int, generator: torch.Generator
) -> Tensor:
    """The mode's mirror image, the best scouts that a valley parts from it, and random ones."""
    mode = known.mode
    noise = standard_normal((2, _SCOUTS // 2, len(mode)), generator)
    noise *= torch.empty_like(noise[..., :1]).uniform_(0, 2.5, generator=generator).exp()
    around, anywhere = mode + 3 * noise[0] @ known.root.T, (1 + mode.abs() / 2) * noise[1]
    scouts = torch.stack([around, anywhere], 1).flatten(0, 1)
    heights = density(scouts)
    parted = torch.stack([density(scouts.lerp(mode, t)) for t in (0.1, 0.5)]).amin(0) < heights
    best = scouts[parted][heights[parted].argsort(descending=True)[: count // 2]]
    return torch.cat([-mode[None], best, scouts[:count]])[:count]
