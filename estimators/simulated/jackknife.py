"""A function of the mean and covariance of simulated rows, with its bias removed and its error."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from estimators.simulated.normals import inflation

# The rows are dealt into so many groups, each of which is left out in turn.
_GROUPS = 32
# So many rows are kept, to show their shape.
_SAMPLE = 2**12
# This share of each variance is added to it, so that collinear rows still have a density.
_RIDGE = 1e-10
# An sd rests on one group if less than this share of it is left without that.
_COLLAPSED = 0.1


class Jackknife:
    """Each group's sum of z z', where z is a 1 and then a row; and that sum's gradient.

    Attributes:
        count: The rows so far.
        sample: The first of them.
    """

    count = 0

    def add(self, rows: Tensor, slopes: Tensor | None) -> None:
        """Take in `n x k` rows, and any `n x k x d` gradients of them."""
        n, k = rows.shape
        slopes = rows.new_zeros(n, k, 0) if slopes is None else slopes.reshape(n, k, -1)
        if not self.count:
            # About a row, sums lose no digits to a large mean, and those of equal rows are 0.
            self.sample, self._origin = rows[:0], rows.median(0).values
            self._sums = rows.new_zeros(_GROUPS, k + 1, k + 1)
            self._slopes = rows.new_zeros(_GROUPS, k + 1, k + 1, slopes.shape[-1])
        z = _dealt(torch.cat([rows.new_ones(n, 1), rows - self._origin], 1), self.count)
        self._sums += z.mT @ z
        dealt = _dealt(slopes, self.count)
        cross = torch.einsum("gni,gnjd->gijd", z, dealt)
        self._slopes[:, :, 1:] += cross
        self._slopes[:, 1:] += cross.transpose(1, 2)
        self.sample, self.count = torch.cat([self.sample, rows])[:_SAMPLE], self.count + n

    def constant(self) -> list[int]:
        """The columns that have not varied."""
        return (self._sums.sum(0).diagonal()[1:] == 0).nonzero()[:, 0].tolist()

    def rests_on_one_group(self) -> bool:
        """Whether some direction has hardly varied but in one group, as a rare count does."""
        roots = torch.linalg.cholesky(self._moments(_with_each_left_out(self._sums))[1])
        sds = roots.diagonal(dim1=1, dim2=2)
        return bool((sds < _COLLAPSED * sds[0]).any())

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of all rows."""
        return self._moments(self._sums.sum(0))

    @torch.enable_grad()
    def estimate(self, function: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """`function(mean, covariance)` and then its gradient, in one vector; and their covariance.

        The function must take batches.
        """
        groups = min(self.count, _GROUPS)
        sums = _with_each_left_out(self._sums[:groups]).requires_grad_(bool(self._slopes.numel()))
        found = function(*self._moments(sums))[:, None]
        if sums.requires_grad:
            (by_sums,) = torch.autograd.grad(found.sum(), sums)
            slopes = _with_each_left_out(self._slopes[:groups])
            found = torch.cat([found.detach(), torch.einsum("gij,gijd->gd", by_sums, slopes)], 1)
        whole, others = found[0], found[1:].mean(0)
        centred = found[1:] - others
        covariance = inflation(groups - 1) * (groups - 1) / groups * centred.T @ centred
        return whole + (groups - 1) * (whole - others), covariance

    def _moments(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        n, totals = sums[..., :1, :1], sums[..., 1:, :1]
        covariance = (sums[..., 1:, 1:] - totals @ totals.mT / n) / (n - 1)
        ridge = _RIDGE * self._sums.sum(0).diagonal()[1:] / self.count + 1e-200
        return self._origin + (totals / n)[..., 0], covariance + ridge.diag()


def _dealt(rows: Tensor, before: int) -> Tensor:
    """`groups x each x ...`: the rows in turn, after so many earlier ones. Zeros fill the gaps."""
    gaps = before % _GROUPS, -(before + len(rows)) % _GROUPS
    first, last = (rows.new_zeros(size, *rows.shape[1:]) for size in gaps)
    return torch.cat([first, rows, last]).unflatten(0, (-1, _GROUPS)).transpose(0, 1)


def _with_each_left_out(parts: Tensor) -> Tensor:
    total = parts.sum(0, keepdim=True)
    return torch.cat([total, total - parts])
