"""The k x n coefficients given (Σ, Ψ), without a kn x kn matrix.

Write B = prior mean + diag(a) β, where a_i is the prior sd of a cross lag on regressor i. Were
λ2 = 1, β would be N(0, I) a priori and have posterior precision I + X̃'X̃ ⊗ Σ⁻¹, with
X̃ = X diag(a). The eigenvectors V of X̃'X̃ and U of Σ⁻¹ make that diagonal: 1 + g, with g the
outer product of the eigenvalues. Only a few rows of the rotated data depend on Ψ (see `Panel`).
So V is found once, from all the other rows, and each of the few is one Kalman update. Call the
resulting posterior N(μ, C).

Any other λ2 adds δ = λ2² - 1 to the prior precision of the k own lags E'β. By Woodbury's identity
that takes one k x k matrix, P = I + δ E'CE, which is positive definite for every λ2 > 0:

    2 log p(y | Σ, Ψ) = (its value for the Kronecker prior) + k log λ2² - log|P| - δ μ'E P⁻¹ E'μ.

With a λ2 for each series δ is a diagonal matrix, whose signs may differ, and P is not symmetric.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from estimators.bvar.own_lags import ManyRatios, OneRatio
from estimators.distributions import standard_normal

# Numbers in the largest temporary. Beyond about a megabyte, page faults cost more than arithmetic.
_CACHE = 2**17


@dataclass(frozen=True)
class MinnesotaPrior:
    """The prior of B in standard units. Row (l - 1) n + j is lag l of series j.

    Attributes:
        mean: ``k x n``.
        cross_sd: a, the sd of the cross lags in each row, ``k x 1``.
        is_own: One at the own lags, zero elsewhere, ``k x n``.
        lambda2: The ratio of a cross lag's sd to an own lag's: one for all rows, or ``k x 1``.
        rates: The derivatives of the log sds by the d hyperparameters, ``kn x d``.
        free: If some coefficients are held at zero, true at the others, ``k x n``.
    """

    mean: Tensor
    cross_sd: Tensor
    is_own: Tensor
    lambda2: float | Tensor
    rates: Tensor
    free: Tensor | None = None

    @classmethod
    def from_lambdas(
        cls, lambdas: Sequence[float], own_lag_mean: Tensor, lags: int, foreign: Sequence[int] = ()
    ) -> MinnesotaPrior:
        """Build the prior from λ1, one or n of λ2, and λ3, around ``n`` first own lags.

        The equations of the ``foreign`` series have no lags of the others.
        """
        lambda1, *cross, lambda3 = lambdas
        n, tensor = len(own_lag_mean), own_lag_mean.new_tensor
        lag = tensor(range(1, lags + 1)).repeat_interleave(n)[:, None]
        is_own = torch.ones_like(own_lag_mean).diag().repeat(lags, 1)
        mean = is_own * (lag == 1) * own_lag_mean
        lambda2 = cross[0] if len(cross) == 1 else tensor(cross * lags)[:, None]
        governed = torch.ones_like(lag) if len(cross) == 1 else is_own
        by_lambda2 = (1 - is_own)[..., None] * (governed / tensor(cross))[:, None]
        every = torch.ones_like(is_own)[..., None]
        rates = torch.cat([every / lambda1, by_lambda2, -every * lag.log()[..., None]], -1)
        abroad = tensor([j in foreign for j in range(n)]) > 0
        free = (abroad[:, None] | ~abroad).repeat(lags, 1) if foreign else None
        cross_sd = lambda1 * lambda2 / lag**lambda3
        return cls(mean, cross_sd, is_own, lambda2, rates.flatten(0, 1), free)

    @property
    def sd(self) -> Tensor:
        return torch.where(self.is_own > 0, self.cross_sd / self.lambda2, self.cross_sd)

    def log_prob(self, coefficients: Tensor) -> Tensor:
        """Map ``batch x k x n`` to ``batch``."""
        white = (coefficients - self.mean) / self.sd
        terms = white.square() / 2 + self.sd.log() + math.log(2 * math.pi) / 2
        return -(terms if self.free is None else terms * self.free).sum((-2, -1))


class FixedRegression:
    """The rows that do not depend on Ψ, as a regression of R on X̃ V.

    R is the residual at the prior mean.

    Args:
        prior: The prior of B.
        moments: Z'Z of those rows, ``(n + k) x (n + k)``, or a batch of them.
        observations: T, which counts the other rows too.
    """

    def __init__(self, prior: MinnesotaPrior, moments: Tensor, observations: int) -> None:
        n, a = prior.mean.shape[1], prior.cross_sd
        self.prior, self.moments, self.observations = prior, moments, observations
        e, self.v = torch.linalg.eigh(moments[..., n:, n:] * (a * a.mT))
        self.e = e.clamp_min(0)[..., None]
        # These map a row of Z to its row of X̃ V and of R.
        self.to_x = torch.nn.functional.pad(a * self.v, (0, 0, n, 0))
        self.to_r = lag_polynomial(prior.mean)
        self.x_r = self.to_x.mT @ moments @ self.to_r
        self.r_r = self.to_r.mT @ moments @ self.to_r


class CoefficientConditional:
    """p(B | Σ, Ψ, y) and its normaliser p(y | Σ, Ψ), which share all their factorisations.

    Args:
        fixed: The rows that do not depend on Ψ.
        rows: The others, at Ψ: ``batch x rank x (n + k)``.
        covariance: Σ, ``batch x n x n``.

    Attributes:
        log_det_covariance, trace_precision: log|Σ| and tr Σ⁻¹, ``batch``.
        log_likelihood: log p(y | Σ, Ψ), with B integrated out, ``batch``.
    """

    def __init__(self, fixed: FixedRegression, rows: Tensor, covariance: Tensor) -> None:
        prior, v = fixed.prior, fixed.v
        k, n = prior.mean.shape

        variances, u = torch.linalg.eigh(covariance)
        u, variances = u.contiguous(), variances[:, None]
        u_scaled = u / variances
        g = fixed.e / variances
        h = fixed.x_r @ u_scaled
        precision = 1 + g
        mean = h / precision
        twice = (h * mean - precision.log()).sum((1, 2))
        twice -= (fixed.r_r @ u * u_scaled).sum((1, 2))

        # In each rotated equation, C is 1 / precision less the outer products of the gains.
        self._updates: list[tuple[Tensor, Tensor, Tensor]] = []
        regressors, responses = rows @ fixed.to_x, rows @ fixed.to_r @ u
        for x, response in zip(regressors.split(1, 1), responses.split(1, 1), strict=True):
            c_x = x.mT / precision
            for _, gain, _ in self._updates:
                c_x -= gain * (x @ gain)
            sd = (variances + (x @ c_x).clamp_min(0)).sqrt()
            gain, surprise = c_x / sd, (response - x @ mean) / sd
            mean.addcmul_(gain, surprise)
            twice -= (surprise.square() + (sd.square() / variances).log()).sum((1, 2))
            self._updates.append((x, gain, sd))

        own_u = u.repeat(1, k // n, 1)
        self._prior, self._v, self._u, self._own_u, self._variances = prior, v, u, own_u, variances
        self._mean, self._precision = mean, precision
        self._own_gains = [v @ gain * own_u for _, gain, _ in self._updates]
        self._own: OneRatio | ManyRatios
        if isinstance(prior.lambda2, Tensor):
            learnt = self._own_block(g, 1.0)
            self._own = ManyRatios(prior.lambda2, learnt, self._own_part(mean))
        else:
            # Since E'E = I, P needs no subtraction when λ2 is tiny, where it would cancel.
            block = self._own_block(g + prior.lambda2**2, 1 - prior.lambda2**2)
            self._own = OneRatio(prior.lambda2, block, self._own_part(mean))

        self.log_det_covariance: Tensor = variances.log().sum((1, 2))
        self.trace_precision: Tensor = variances.reciprocal().sum((1, 2))
        twice -= fixed.observations * (self.log_det_covariance + n * math.log(2 * math.pi))
        self.log_likelihood: Tensor = twice / 2 + self._own.log_factor

    def sample(self, generator: torch.Generator) -> Tensor:
        """Draw B, ``batch x k x n``: a draw of N(μ, C), plus C E ξ to correct for δ."""
        prior, v = self._prior, self._v
        rotated = standard_normal(self._mean.shape, generator) / self._precision.sqrt()
        for x, gain, sd in self._updates:  # Matheron's rule conditions a draw on one more row.
            shock = self._variances.sqrt() * standard_normal(sd.shape, generator)
            rotated.addcmul_(gain, (shock - x @ rotated) / sd)
        rotated += self._mean

        shift = self._own.shift(lambda: self._own_part(rotated), generator)
        pull = v.mT @ (shift * self._own_u)
        rotated.addcdiv_(pull, self._precision)
        for _, gain, _ in self._updates:
            rotated -= gain * (gain * pull).sum(1, keepdim=True)
        return torch.addcmul(prior.mean, prior.cross_sd, v @ rotated @ self._u.mT)

    def score(self) -> Tensor:
        """The gradient of ``log_likelihood`` by the hyperparameters, ``batch x d``.

        Its derivative by a coefficient's log prior sd is E β² − 1, with β in units of that sd. The
        posterior of β has mean μ − C E M E'μ and covariance C − C E M E'C, where M = P⁻¹ δ.
        """
        prior, v, u, (k, n) = self._prior, self._v, self._u, self._prior.mean.shape
        mean = v @ self._mean @ u.mT
        variance = v.square() @ self._precision.reciprocal() @ u.square().mT
        for _, gain, _ in self._updates:
            variance -= (v @ gain).square() @ u.square().mT
        weights, own_mean = self._own.weights(), self._own_part(self._mean)
        for part in torch.arange(len(u)).split(max(1, 4 * _CACHE // (k * k * n))):
            # Column c of C E, as a k x n matrix, for each of the k own lags.
            own_v, left = (v, v) if v.ndim == 2 else (v[part], v[part, None])
            columns = own_v[..., None] * (self._own_u[part, :, None] / self._precision[part, None])
            for (_, gain, _), own in zip(self._updates, self._own_gains, strict=True):
                columns -= own[part, :, None] * gain[part, None]
            columns = ((left @ columns).flatten(1, 2) @ u[part].mT).view(len(part), k, k * n)
            weighted = weights[part] @ columns
            mean[part] -= (own_mean[part].mT @ weighted).view(-1, k, n)
            variance[part] -= (weighted * columns).sum(1).view(-1, k, n)
        precision = 1 + prior.is_own * (prior.lambda2**2 - 1)
        return (precision * (mean.square() + variance) - 1).flatten(1) @ prior.rates

    def _own_part(self, rotated: Tensor) -> Tensor:
        """E'β, ``batch x k x 1``."""
        return (self._v @ rotated * self._own_u).sum(-1, keepdim=True)

    def _own_block(self, numerator: Tensor, of_gains: float) -> Tensor:
        block = _own_lag_block(self._v, self._u, numerator / self._precision)
        for own_gain in self._own_gains:
            block.baddbmm_(own_gain, own_gain.mT, alpha=of_gains)
        return block


def lag_polynomial(coefficients: Tensor) -> Tensor:
    """Stack I on -B, so that Z times the result is the residuals."""
    polynomial = torch.nn.functional.pad(-coefficients, (0, 0, coefficients.shape[-1], 0))
    polynomial.diagonal(dim1=-2, dim2=-1).fill_(1)
    return polynomial


def _own_lag_block(v: Tensor, u: Tensor, f: Tensor) -> Tensor:
    """Return E' (V ⊗ U) diag(f) (V ⊗ U)' E, ``batch x k x k``.

    Entry (i, j) is Σ_ab V_ia V_ja f_ab U_rb U_sb, where r and s are the own equations of
    regressors i and j. Summing over b first costs n³k, against k³n for the plain product.
    """
    batch, k, n = f.shape
    size = max(1, _CACHE // (n * k * k))
    if batch > size:
        parts = (slice(i, i + size) for i in range(0, batch, size))
        return torch.cat([_own_lag_block(v if v.ndim == 2 else v[i], u[i], f[i]) for i in parts])
    by_lag = v.contiguous().view(-1, k // n, n, k)
    pairs = (u[:, :, None] * u[:, None]).view(batch, n * n, n)
    weights = (pairs @ f.mT).view(batch, n, 1, n, k)
    weighted = (weights * by_lag[:, None]).view(batch, n, k, k)
    return (by_lag.transpose(1, 2) @ weighted.mT).transpose(1, 2).reshape(batch, k, k)
