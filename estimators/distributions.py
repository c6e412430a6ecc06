"""Batched distributions that draw from an explicit generator, as torch's own cannot.

Each has ``sample(generator, shape)``, which returns ``shape x batch x event``, and ``log_prob``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular


def standard_normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draw independent N(0, 1) numbers in float64 on the generator's device.

    Example:
        >>> standard_normal((2, 3), torch.Generator()).shape
        torch.Size([2, 3])
    """
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)


def chi_square(df: Tensor, generator: torch.Generator) -> Tensor:
    """Draw one chi-square number for each entry of ``df``, which need not be whole.

    Example:
        >>> chi_square(torch.tensor([0.5, 7.0]).double(), torch.Generator()).shape
        torch.Size([2])
    """
    # This is what torch.distributions.Gamma calls, and torch's only gamma draw with a generator.
    return 2 * torch._standard_gamma(df / 2, generator)


def half_log_det(root: Tensor) -> Tensor:
    """Return log|A| / 2 from the Cholesky factor of A: ``... x d x d`` to ``...``.

    Example:
        >>> float(half_log_det(torch.eye(3)))
        0.0
    """
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def log_student(distance2: Tensor, df: Tensor, d: int) -> Tensor:
    """The log density of a standard d-variate t, at squared distances from its centre."""
    constant = ((df + d) / 2).lgamma() - (df / 2).lgamma() - d / 2 * (df * math.pi).log()
    return constant - (df + d) / 2 * (distance2 / df).log1p()


@dataclass(frozen=True)
class Normal:
    """A multivariate normal, given as full conditionals are: by its precision.

    Attributes:
        mean: ``batch x d``.
        precision_root: Lower Cholesky factor of the precision, ``batch x d x d``.

    Example:
        >>> normal = Normal(torch.zeros(2).double(), torch.eye(2).double())
        >>> normal.log_prob(normal.sample(torch.Generator(), (5,))).shape
        torch.Size([5])
    """

    mean: Tensor
    precision_root: Tensor

    def sample(self, generator: torch.Generator, shape: tuple[int, ...] = ()) -> Tensor:
        """Draw ``shape x batch x d``."""
        noise = standard_normal((*shape, *self.mean.shape, 1), generator)
        deviation: Tensor = solve_triangular(self.precision_root.mT, noise, upper=True)
        return self.mean + deviation[..., 0]

    def log_prob(self, value: Tensor) -> Tensor:
        """Map ``... x batch x d`` to ``... x batch``."""
        white = (value - self.mean).unsqueeze(-2) @ self.precision_root
        kernel = (white.square() + math.log(2 * math.pi)).sum((-2, -1))
        return half_log_det(self.precision_root) - kernel / 2


@dataclass(frozen=True)
class StudentT:
    """A multivariate t distribution.

    Attributes:
        df: Degrees of freedom, ``batch``.
        location: ``batch x d``.
        scale_root: Lower Cholesky factor of the scale matrix, ``batch x d x d``.

    Example:
        >>> t = StudentT(torch.tensor(5.0).double(), torch.zeros(2).double(), torch.eye(2).double())
        >>> t.log_prob(t.sample(torch.Generator(), (5,))).shape
        torch.Size([5])
    """

    df: Tensor
    location: Tensor
    scale_root: Tensor

    def sample(self, generator: torch.Generator, shape: tuple[int, ...] = ()) -> Tensor:
        """Draw ``shape x batch x d``."""
        noise = standard_normal((*shape, *self.location.shape, 1), generator)
        df = self.df.expand(noise.shape[:-2])
        stretch = (df / chi_square(df, generator)).sqrt()
        return self.location + stretch[..., None] * (noise.mT @ self.scale_root.mT)[..., 0, :]

    def log_prob(self, value: Tensor) -> Tensor:
        """Map ``... x batch x d`` to ``... x batch``."""
        standard = log_student(self.distance2(value), self.df, self.location.shape[-1])
        return standard - half_log_det(self.scale_root)

    def distance2(self, value: Tensor) -> Tensor:
        """Squared Mahalanobis distances: ``... x batch x d`` to ``... x batch``."""
        root, deviation = self.scale_root, value - self.location
        if root.ndim == deviation.ndim == 2:  # One solve, and not a copy of the root for each row.
            return solve_triangular(root, deviation.mT, upper=False).square().sum(0)
        return solve_triangular(root, deviation[..., None], upper=False).square().sum((-2, -1))


@dataclass(frozen=True)
class InverseWishart:
    """The distribution with density proportional to |X|^(-(df + n + 1) / 2) exp(-tr(S X⁻¹) / 2).

    Attributes:
        df: Degrees of freedom, above n - 1; ``batch``.
        scale_root: Lower Cholesky factor of S, ``batch x n x n``.

    Example:
        >>> wishart = InverseWishart(torch.tensor(6.5).double(), torch.eye(3).double())
        >>> wishart.sample(torch.Generator(), (5,)).shape
        torch.Size([5, 3, 3])
    """

    df: Tensor
    scale_root: Tensor

    def sample(self, generator: torch.Generator, shape: tuple[int, ...] = ()) -> Tensor:
        """Draw ``shape x batch x n x n`` by Bartlett's decomposition."""
        bartlett = standard_normal((*shape, *self.scale_root.shape), generator).tril_(-1)
        diagonal = bartlett.diagonal(dim1=-2, dim2=-1)
        df = self.df[..., None] - torch.arange(diagonal.shape[-1], device=self.df.device)
        diagonal.copy_(chi_square(df.expand_as(diagonal), generator).sqrt())
        root: Tensor = solve_triangular(bartlett, self.scale_root.mT, upper=False)
        return root.mT @ root

    def log_prob(self, value: Tensor) -> Tensor:
        """Map ``... x batch x n x n`` to ``... x batch``."""
        return self.log_prob_of_root(torch.linalg.cholesky(value))

    def log_prob_of_root(self, root: Tensor) -> Tensor:
        """The same, given the matrices' lower Cholesky factors."""
        df, n = self.df, root.shape[-1]
        trace: Tensor = solve_triangular(root, self.scale_root, upper=False).square().sum((-2, -1))
        constant = df * (half_log_det(self.scale_root) - n / 2 * math.log(2)) - (df / 2).mvlgamma(n)
        return constant - (df + n + 1) * half_log_det(root) - trace / 2
