"""The k x n coefficients given (Σ, Ψ), without a kn x kn matrix.

Write B = prior mean + diag(a) β, where a_i is the prior sd of a cross lag on regressor i. Were
λ2 = 1, β would be N(0, I) a priori and have posterior precision I + X̃'X̃ ⊗ Σ⁻¹, with
X̃ = X diag(a). The eigenvectors V of X̃'X̃ and U of Σ⁻¹ make that diagonal: 1 + g, with g the
outer product of the eigenvalues. Call this posterior N(μ, C).

Any other λ2 adds δ = λ2² - 1 to the prior precision of the k own lags E'β. By Woodbury's identity
that takes one k x k matrix, P = I + δ E'CE, which is positive definite for every λ2 > 0:

    2 log p(y | Σ, Ψ) = (its value for the Kronecker prior) + k log λ2² - log|P| - δ μ'E P⁻¹ E'μ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from estimators.distributions import half_log_det, standard_normal

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Numbers in the largest temporary. Beyond about a megabyte, page faults cost more than arithmetic.
_CACHE = 2**17


@dataclass(frozen=True)
class MinnesotaPrior:
    """The prior of B in standard units. Row (l - 1) n + j is lag l of series j.

    Attributes:
        mean: ``k x n``.
        cross_sd: a, the sd of the cross lags in each row, ``k x 1``.
        is_own: One at the own lags, zero elsewhere, ``k x n``.
        lambda2: The ratio of a cross lag's sd to an own lag's.
    """

    mean: Tensor
    cross_sd: Tensor
    is_own: Tensor
    lambda2: float

    @classmethod
    def from_lambdas(
        cls, lambdas: tuple[float, float, float], own_lag_mean: Tensor, lags: int
    ) -> MinnesotaPrior:
        """Build the prior around first own lags ``own_lag_mean``, of shape ``n``."""
        lambda1, lambda2, lambda3 = lambdas
        n = len(own_lag_mean)
        lag = own_lag_mean.new_tensor(range(1, lags + 1)).repeat_interleave(n)[:, None]
        is_own = torch.ones_like(own_lag_mean).diag().repeat(lags, 1)
        mean = is_own * (lag == 1) * own_lag_mean
        return cls(mean, lambda1 * lambda2 / lag**lambda3, is_own, lambda2)

    def log_prob(self, coefficients: Tensor) -> Tensor:
        """Map ``batch x k x n`` to ``batch``."""
        sd = torch.where(self.is_own > 0, self.cross_sd / self.lambda2, self.cross_sd)
        white = (coefficients - self.mean) / sd
        return -(white.square() / 2 + sd.log() + math.log(2 * math.pi) / 2).sum((-2, -1))


class CoefficientConditional:
    """p(B | Σ, Ψ, y) and its normaliser p(y | Σ, Ψ), which share all their factorisations.

    Args:
        prior: The prior of B.
        moments: Z'Z at Ψ, ``batch x (n + k) x (n + k)``.
        covariance: Σ, ``batch x n x n``.
        observations: T.

    Attributes:
        log_det_covariance: log|Σ|, ``batch``.
        log_likelihood: log p(y | Σ, Ψ), with B integrated out, ``batch``.
    """

    def __init__(
        self, prior: MinnesotaPrior, moments: Tensor, covariance: Tensor, observations: int
    ) -> None:
        k, n = prior.mean.shape
        a, delta = prior.cross_sd, prior.lambda2**2 - 1
        # R is the residual at the prior mean, which is zero beyond the first own lags.
        first_lag = prior.mean.diagonal()
        z_r = torch.addcmul(moments[..., :n], moments[..., n : 2 * n], first_lag, value=-1)
        r_r = torch.addcmul(z_r[:, :n], z_r[:, n : 2 * n], first_lag[:, None], value=-1)

        e, v = torch.linalg.eigh(moments[:, n:, n:] * (a * a.mT))
        variances, u = torch.linalg.eigh(covariance)
        u_scaled = u / variances[:, None]
        g = e.clamp_min(0)[..., None] / variances[:, None]
        h = v.mT @ (a * z_r[:, n:]) @ u_scaled
        precision = 1 + g
        mean = h / precision

        # Since E'E = I, P needs no subtraction, which would cancel when λ2 is tiny.
        root = torch.linalg.cholesky(_own_lag_block(v, u, (g + prior.lambda2**2) / precision))
        own_mean = (v @ mean @ u.mT * prior.is_own).sum(-1, keepdim=True)
        white_mean = solve_triangular(root, own_mean, upper=False)

        self.log_det_covariance: Tensor = variances.log().sum(-1)
        self.log_likelihood: Tensor = (
            (h * mean - precision.log()).sum((1, 2))
            - (r_r @ u * u_scaled).sum((1, 2))
            - delta * white_mean.square().sum((1, 2))
            - observations * self.log_det_covariance
        ) / 2 - half_log_det(root)
        self.log_likelihood += k * math.log(prior.lambda2) - observations * n * _LOG_ROOT_TWO_PI

        self._prior, self._v, self._u = prior, v, u
        self._mean, self._precision, self._root, self._white = mean, precision, root, white_mean

    def sample(self, generator: torch.Generator) -> Tensor:
        """Draw B, ``batch x k x n``: a draw of N(μ, C), plus C E ξ to correct for δ."""
        prior, v, u, root = self._prior, self._v, self._u, self._root
        delta = prior.lambda2**2 - 1
        rotated = self._mean + standard_normal(self._mean.shape, generator) / self._precision.sqrt()
        noise = math.sqrt(abs(delta)) * standard_normal(self._white.shape, generator)
        if delta <= 0:
            # The own lags' extra variance is a latent shift ξ ~ N(-δ P⁻¹ E'μ, -δ P⁻¹).
            shift = solve_triangular(root.mT, noise - delta * self._white, upper=True)
        else:
            # Their extra precision is a noisy observation that they are zero.
            own = (v @ rotated @ u.mT * prior.is_own).sum(-1, keepdim=True)
            shift = torch.cholesky_solve(noise - delta * own, root)
        rotated += v.mT @ (shift * prior.is_own) @ u / self._precision
        return torch.addcmul(prior.mean, prior.cross_sd, v @ rotated @ u.mT)


def _own_lag_block(v: Tensor, u: Tensor, f: Tensor) -> Tensor:
    """Return E' (V ⊗ U) diag(f) (V ⊗ U)' E, ``batch x k x k``.

    Entry (i, j) is Σ_ab V_ia V_ja f_ab U_rb U_sb, where r and s are the own equations of
    regressors i and j. Summing over b first costs n³k, against k³n for the plain product.
    """
    batch, k, n = f.shape
    size = max(1, _CACHE // (n * k * k))
    if batch > size:
        parts = zip(v.split(size), u.split(size), f.split(size), strict=True)
        return torch.cat([_own_lag_block(*part) for part in parts])
    by_lag = v.contiguous().view(batch, k // n, n, k)
    u = u.contiguous()
    pairs = (u[:, :, None] * u[:, None]).view(batch, n * n, n)
    weights = (pairs @ f.mT).view(batch, n, 1, n, k)
    weighted = (weights * by_lag[:, None]).view(batch, n, k, k)
    return (by_lag.transpose(1, 2) @ weighted.mT).transpose(1, 2).reshape(batch, k, k)
