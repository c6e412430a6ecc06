"""The transition density on the Lamperti scale, where the diffusion is 1.

With y = ∫ dx / σ, the drift is a = μ / σ − σ′ / 2. Let A = ∫ a dy and φ = (a² + da/dy) / 2. By
Girsanov's theorem (Dacunha-Castelle and Florens-Zmirou's formula),

    p(x1 | x0) = N(y1 − y0; 0, Δ) exp(A(y1) − A(y0)) E[exp(−∫ φ(B) dt)] / σ(x1),

where B is a Brownian bridge from y0 to y1. Only the expectation is simulated, and it is near 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from estimators.distributions import standard_normal
from estimators.smc.diffusion import Diffusion
from estimators.smc.parameters import Theta, describe
from estimators.smc.transitions import Transitions, normal_log_density

_CELLS = 2048
# Gauss and Legendre's two points, on [0, 1].
_NODES = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


class Grid:
    """States at which φ is tabulated: dense among the data, and ever sparser far beyond them."""

    def __init__(self, support: tuple[float, float], data: Tensor) -> None:
        to_line, from_line = _line(*support)
        u = to_line(data)
        least, low, center, high, most = u.quantile(torch.linspace(0, 1, 5).to(u)).tolist()
        width = max(high - low, (most - least) * 1e-4) or max(abs(center), 1.0)
        margin = 1000 * width if support == (-math.inf, math.inf) else 30.0
        a, b = [math.asinh((end - center) / width) for end in (least - margin, most + margin)]
        x = from_line(center + width * torch.linspace(a, b, _CELLS + 1, dtype=u.dtype).sinh())
        x = x.to(data.device).unique()  # Nodes next to a bound may round to the same number.
        self.x = x[(x > support[0]) & (x < support[1])]
        self.cell = (torch.searchsorted(self.x, data, right=True) - 1).clamp(0, len(self.x) - 2)


class LampertiSampler:
    """Weights whose mean is the expectation above, with ∫ φ by the midpoint rule.

    The scale, A and φ come from the drift and diffusion by quadrature and differences on a grid.
    So any model has them, and a path costs a table look-up a step, however costly the model is.
    """

    order = 2

    def __init__(self, model: Diffusion, data: Transitions, theta: Theta, grid: Grid) -> None:
        self._dt = data.dt
        dy, dA = _integrals(model, theta, grid.x[:-1], grid.x[1:])
        first, last = _usable_cells((dy > 0) & (dA / dy).square().isfinite(), grid, theta)
        dy, dA, cell = dy[first:last], dA[first:last], grid.cell - first
        self._y = _accumulate(dy, int(cell[0]))
        rest_y, rest_A = _integrals(model, theta, grid.x[grid.cell], data.x)
        y = self._y[cell] + rest_y
        A = _accumulate(dA, int(cell[0]))[cell] + rest_A
        self._start, self._rise = y[:-1], y.diff()

        gaussian = normal_log_density(self._rise, 0.0, data.dt.sqrt())
        jacobian = model.coefficients(data.end, theta)[1].log()
        self.constant = float((gaussian - jacobian).sum() + A[-1] - A[0])

        a, span = dA / dy, dy[:-1] + dy[1:]  # `a` belongs to cells, the rest to nodes between them.
        at_node, rise = (a[:-1] * dy[1:] + a[1:] * dy[:-1]) / span, 2 * a.diff() / span
        self._jumps = a.diff()[max(int(cell.min()) - 4, 0) : int(cell.max()) + 4].abs()
        at_node, rise = (torch.cat([part[:1], part, part[-1:]]) for part in (at_node, rise))
        # With `a` and its slope linear in a cell, φ is a parabola there. A chord would be too high.
        slope = at_node.diff() / dy
        linear = at_node[:-1] * slope + rise.diff() / dy / 2
        parabola = [(at_node.square() + rise)[:-1] / 2, linear, slope.square() / 2]
        rows = torch.stack([self._y[:-1], *parabola]).nan_to_num(0.0)
        # Row j serves y between nodes j − 1 and j. Paths that leave the table get φ = ∞.
        outside = rows.new_tensor([[0.0], [math.inf], [0.0], [0.0]])
        self._nodes, self._phi, self._slope, self._bend = torch.cat([outside, rows, outside], dim=1)

    @property
    def smooth(self) -> bool:
        """Whether `a` is continuous among the data. A jump adds local time, which φ misses."""
        jumps = self._jumps
        around = torch.maximum(jumps[:-6], jumps[6:])
        return not (jumps[3:-3] > 20 * around + 1e-3 / self._dt.max().sqrt()).any()

    def log_weights(self, draws: int, substeps: int, generator: torch.Generator) -> Tensor:
        """`draws x N` independent log weights, each from a bridge and its mirror image."""
        h, scale = self._dt / substeps, self._dt.sqrt()
        bridge = h.new_zeros(draws, len(h))
        integral = h.new_zeros(2, draws, len(h))
        before = 0.0
        for t in ((k + 0.5) / substeps for k in range(substeps)):
            keep = (1 - t) / (1 - before)
            noise = standard_normal(bridge.shape, generator)
            bridge = (keep * bridge).addcmul_(noise, math.sqrt((t - before) * keep) * scale)
            line, before = self._start + t * self._rise, t
            y = torch.stack([line + bridge, line - bridge])
            j = torch.searchsorted(self._y, y)
            y -= self._nodes.take(j)
            phi = self._phi.take(j).addcmul_(y, self._slope.take(j).addcmul_(y, self._bend.take(j)))
            # φ can tend to −∞ at a boundary, where one point would get unbounded weight.
            integral += phi.mul_(h).clamp_min_(-1.0)
        return torch.logaddexp(-integral[0], -integral[1]) - math.log(2)


def _integrals(model: Diffusion, theta: Theta, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """How much y and A grow between the states `low` and `high`."""
    width = high - low
    x = torch.stack([*(low + node * width for node in _NODES), low, high])
    drift, diffusion = model.coefficients(x, theta)
    dy = width * diffusion[:2].reciprocal().mean(0)
    dA = width * (drift[:2] / diffusion[:2] / diffusion[:2]).mean(0)
    dA = dA - (diffusion[3] / diffusion[2]).log() / 2
    if model.lamperti is None:
        return dy, dA
    given = torch.as_tensor(model.lamperti(x[2:], theta)).diff(dim=0)[0]
    if not (given / dy - 1).abs().nanmedian() < 1e-3:
        raise ValueError(f"lamperti is no antiderivative of 1 / diffusion, with {describe(theta)}")
    # Far out, the difference of two nearly equal values has fewer digits than the quadrature.
    return torch.where((given / dy - 1).abs() < 1e-6, given, dy), dA


def _usable_cells(valid: Tensor, grid: Grid, theta: Theta) -> tuple[int, int]:
    """The range of cells around the data in which the model is defined."""
    broken = (~valid).nonzero()[:, 0]
    low, high = grid.cell.min(), grid.cell.max()
    if len(among := broken[(broken >= low) & (broken <= high)]):
        raise ValueError(
            f"the drift must be finite and the diffusion positive throughout the data's range, "
            f"but are not near x = {float(grid.x[among[0]]):.4g}, with {describe(theta)}"
        )
    below, above = broken[broken < low].tolist(), broken[broken > high].tolist()
    return below[-1] + 1 if below else 0, above[0] if above else len(valid)


def _accumulate(steps: Tensor, origin: int) -> Tensor:
    """Running sums outward from the node `origin`, so that huge far cells cost no digits."""
    below = -steps[:origin].flip(0).cumsum(0).flip(0)
    return torch.cat([below, steps.new_zeros(1), steps[origin:].cumsum(0)])


def _line(low: float, high: float) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """An increasing map from the support to the real line, and its inverse."""
    if low == -math.inf and high == math.inf:
        return (lambda x: x), (lambda u: u)
    if high == math.inf:
        return (lambda x: (x - low).log()), (lambda u: low + u.exp())
    if low == -math.inf:
        return (lambda x: -(high - x).log()), (lambda u: high - (-u).exp())
    return (lambda x: ((x - low) / (high - x)).log()), (lambda u: low + (high - low) * u.sigmoid())
