"""The proposal for any density: a t at each mode that can be found, refitted to weighted draws."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.density import Density
from estimators.distributions import StudentT, standard_normal
from estimators.imh.laplace import Laplace, approximate
from estimators.imh.weights import efficiency, tail_index
from estimators.modes.find import find_mode

_DEGREES = (1.0, 2.0, 4.0, 8.0, 16.0, 50.0)
_REFITS = 4
# A mode with less than exp(−15) of the best one's mass is left out.
_NEGLIGIBLE = 15.0
_SCOUTS = 512


@dataclass(frozen=True)
class Mixture:
    """Multivariate t `parts`, with `shares` that sum to one, for a density with so many `modes`."""

    parts: tuple[StudentT, ...]
    shares: Tensor
    modes: int = 1

    @classmethod
    def of(cls, part: StudentT) -> Mixture:
        return cls((part,), part.location.new_ones(1))

    def draw(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        which = self.shares.multinomial(n, replacement=True, generator=generator)
        x = self.shares.new_empty(n, len(self.parts[0].location))
        for i, part in enumerate(self.parts):
            x[which == i] = part.sample(generator, (int((which == i).sum()),))
        return x, self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        return self._joint(x).logsumexp(0)

    def refit(self, x: Tensor, weights: Tensor) -> Mixture:
        """One EM step on `n x d` weighted draws, and then the tails that suit them best."""
        parts, owned = [], self._joint(x).softmax(0) * weights
        for part, w in zip(self.parts, owned, strict=True):
            d, count = x.shape[1], float((w.sum() ** 2 / w.square().sum()).nan_to_num(0.0))
            if count < 10:
                parts.append(part)
                continue
            pull = w * (part.df + d) / (part.df + part.distance2(x))
            location = pull @ x / pull.sum()
            scale = (x - location).T * pull @ (x - location) / pull.sum()
            old, trust = part.scale_root @ part.scale_root.T, count / (count + d)
            root = torch.linalg.cholesky(trust * scale + (1 - trust) * old)
            options = [StudentT(x.new_tensor(df), location, root) for df in _DEGREES]
            best = int(torch.stack([w @ option.log_prob(x) for option in options]).argmax())
            parts.append(options[max(best - 1, 0)])  # Err on the side of heavy tails.
        shares = owned.sum(1) / owned.sum() + 0.02
        return Mixture(tuple(parts), shares / shares.sum(), self.modes)

    def _joint(self, x: Tensor) -> Tensor:
        return torch.stack([part.log_prob(x) for part in self.parts]) + self.shares.log()[:, None]


def fit_mixture(
    density: Density, start: Tensor, restarts: int, generator: torch.Generator
) -> Mixture:
    """Find the modes, put a t on each, and improve that for as long as the weights gain by it."""
    modes = _find_modes(density, start, restarts, generator)
    shares = start.new_tensor([mode.log_evidence for mode in modes]).softmax(0) + 0.02
    parts = [mode.student(8 + len(start) / 2) for mode in modes]
    # A wide part finds mass that the curvature at the modes does not hint at.
    parts.append(StudentT(start.new_tensor(1.0), modes[0].mode, 5 * modes[0].root))
    shares = torch.cat([0.9 * shares / shares.sum(), shares.new_tensor([0.1])])
    proposal = Mixture(tuple(parts), shares, len(modes))
    best, most = proposal, -1.0
    for _ in range(_REFITS):
        x, log_q = proposal.draw(500 + 20 * len(start), generator)
        log_weights = density(x) - log_q
        quality = efficiency(log_weights) - max(tail_index(log_weights) - 0.2, 0.0) / 2
        if quality > most:
            best, most = proposal, quality
        if quality > 0.7 or efficiency(log_weights) * len(x) < 10:
            break
        proposal = proposal.refit(x, log_weights.softmax(0))
    return best


def _find_modes(
    density: Density, start: Tensor, restarts: int, generator: torch.Generator
) -> list[Laplace]:
    found = find_mode(density, start)
    if found.reason == "no_maximum":
        raise ValueError(
            f"the log density has no maximum: it is still {found.value:.6g} at {found.x.tolist()}, "
            "and does not fall beyond. Is the posterior proper? Declare any bounds as constraints"
        )
    modes = [first := approximate(density, found.x)]
    root = first.root
    for point in _other_starts(density, first, restarts, generator):
        if not density.with_gradient(point)[0].isfinite():
            continue
        # In the first mode's own units a run that leads back to it takes only a few steps.
        white = torch.linalg.solve_triangular(root, (point - found.x)[:, None], upper=False)[:, 0]
        run = find_mode(lambda z: density(found.x + z @ root.T), white, iter=60, tol_grad=0.01)
        x = found.x + root @ run.x
        if run.converged and all(mode.student(1.0).distance2(x) > 4 for mode in modes):
            other = approximate(density, x)
            modes += [] if other.repaired else [other]
    top = max(mode.log_evidence for mode in modes)
    return [mode for mode in modes if mode.log_evidence > top - _NEGLIGIBLE]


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
