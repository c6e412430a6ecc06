"""The data in standard units, reduced once to the moments that the sampler needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# Cross-products square this, which leaves a few digits of float64 to work with.
_EXACT_FIT = 1e-6


@dataclass(frozen=True)
class Panel:
    """Series centred on their least-squares steady state and divided by their scale s.

    In these units the Minnesota prior is the same for every equation, and neither the level nor
    the unit of a series costs precision. Write row t of Z for (z_t, z_t-1, ..., z_t-p), where
    z_t = y_t - Ψ x_t. After a rotation of the T rows only as many depend on Ψ as the rank of x and
    its lags, which is 1 for a constant. So

        Z'Z = fixed_moments + H'H,   H = rotated_series - rotated_terms · Ψ'.

    Attributes:
        observations: T.
        centre: The least-squares steady state, in the data's units, ``n x q``.
        scale: s, the residual sd of each series' own autoregression, ``n``.
        rotated_terms: ``rank x (p + 1) x q``.
        rotated_series: ``rank x (p + 1) n``.
        fixed_moments: ``(p + 1) n x (p + 1) n``.
        own_lags: The coefficients of those autoregressions, ``p x n``.
    """

    observations: int
    centre: Tensor
    scale: Tensor
    rotated_terms: Tensor
    rotated_series: Tensor
    fixed_moments: Tensor
    own_lags: Tensor

    @classmethod
    def from_data(
        cls, y: Tensor, x: Tensor, lags: int, names: Sequence[str], scale: Tensor | None = None
    ) -> Panel:
        """Reduce series ``y`` (``rows x n``) and deterministic terms ``x`` (``rows x q``).

        With another sample's ``scale``, the Minnesota prior is that sample's.
        """
        _require_enough_rows(y, x, lags)
        own_lags, own_scale = _own_autoregressions(y, lags, names)
        scale = own_scale if scale is None else scale
        centre = least_squares(x, y).mT
        series, terms = windows((y - x @ centre.mT) / scale, lags), windows(x, lags)
        _require_independent_shocks(series, terms, names)

        basis = _basis(terms.flatten(1))
        rotated = basis.mT @ series.flatten(1)
        rest = series.flatten(1) - basis @ rotated
        return cls(
            observations=len(series),
            centre=centre,
            scale=scale,
            rotated_terms=(basis.mT @ terms.flatten(1)).unflatten(1, (lags + 1, -1)),
            rotated_series=rotated,
            fixed_moments=rest.mT @ rest,
            own_lags=own_lags,
        )

    def moving_rows(self, steady_state: Tensor) -> Tensor:
        """Return H, ``batch x rank x (p + 1) n``, given Ψ, ``batch x n x q``."""
        fitted = self.rotated_terms.flatten(0, 1) @ steady_state.mT
        return self.rotated_series - fitted.reshape(-1, *self.rotated_series.shape)


def _basis(columns: Tensor) -> Tensor:
    """Return orthonormal columns, at least one, that span these."""
    left, sizes, _ = torch.linalg.svd(
        columns / columns.norm(dim=0).clamp_min(1e-300), full_matrices=False
    )
    return left[:, : max(1, int((sizes > 1e-12).sum()))]


def windows(values: Tensor, lags: int) -> Tensor:
    """Map ``rows x d`` to ``T x (lags + 1) x d``, with lag l at position l."""
    return values.unfold(0, lags + 1, 1).flip(-1).mT


def least_squares(regressors: Tensor, responses: Tensor) -> Tensor:
    """Solve a regression whose columns may be redundant, as the lags of a constant are."""
    norms = regressors.square().sum(-2, keepdim=True).sqrt()
    norms = torch.where(norms > 0, norms, 1.0)
    solution: Tensor = torch.linalg.pinv(regressors / norms) @ responses
    return solution / norms.mT


def _require_enough_rows(y: Tensor, x: Tensor, lags: int) -> None:
    # With fewer rows some coefficients fit a combination of the series exactly. Under the
    # improper prior on Σ the marginal likelihood is then infinite.
    (rows, n), q = y.shape, x.shape[1]
    needed = lags + (lags + 1) * (n + q)
    if rows < needed:
        raise ValueError(
            f"too few rows: {n} series with {lags} lags need at least {needed}, but the data has "
            f"{rows}; use fewer lags or series, or a longer sample"
        )


def _own_autoregressions(y: Tensor, lags: int, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Fit an AR(lags) with intercept to each series; return coefficients and residual sds."""
    rows = windows(y, lags).permute(2, 0, 1)
    rows = rows - rows.mean(1, keepdim=True)
    now, past = rows[..., :1], rows[..., 1:]
    coefficients = least_squares(past, now)
    squares = (now - past @ coefficients).square().sum((1, 2))
    scale = (squares / (rows.shape[1] - lags - 1)).sqrt()
    for name, series, residual_sd in zip(names, y[lags:].mT, scale, strict=True):
        if series.std() <= 1e-14 * series.abs().max():
            raise ValueError(f"{name} is constant; drop it")
        if residual_sd <= _EXACT_FIT * series.std():
            raise ValueError(
                f"{name} is an exact function of its own lags, as a trend is; drop it, or pass it "
                "as a deterministic term"
            )
    return coefficients[..., 0].mT, scale


def _require_independent_shocks(series: Tensor, terms: Tensor, names: Sequence[str]) -> None:
    now = series[:, 0]
    regressors = torch.cat([series[:, 1:].flatten(1), terms.flatten(1)], 1)
    shocks = now - regressors @ least_squares(regressors, now)
    _, sizes, directions = torch.linalg.svd(shocks / len(now) ** 0.5, full_matrices=False)
    weights = directions[sizes < _EXACT_FIT].square().sum(0)
    involved = [name for name, weight in zip(names, weights, strict=True) if weight > 1e-8]
    if len(involved) == 1:
        raise ValueError(
            f"{involved[0]} is collinear with the lagged series and deterministic terms; drop it"
        )
    if involved:
        raise ValueError(
            f"{', '.join(involved)} are collinear: a combination of them has no shock of its own; "
            "drop one"
        )
