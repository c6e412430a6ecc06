"""The data in standard units, reduced once to the moments that the sampler needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from estimators.advice import advise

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
        own_lags: The coefficients of those autoregressions, ``p x n``.
        series, terms: y in standard units, with a guess in each missing cell, and x.
        missing: The row and the series of each of the M missing cells, ``2 x M``.
        basis: Orthonormal columns that span x and its lags, ``T x rank``.
        rotated_terms: ``rank x (p + 1) x q``.
        rotated_series: ``rank x (p + 1) n``.
        fixed_moments: ``(p + 1) n x (p + 1) n``.
    """

    observations: int
    centre: Tensor
    scale: Tensor
    own_lags: Tensor
    series: Tensor
    terms: Tensor
    missing: Tensor
    basis: Tensor
    rotated_terms: Tensor
    rotated_series: Tensor
    fixed_moments: Tensor

    @classmethod
    def from_data(
        cls,
        y: Tensor,
        x: Tensor,
        lags: int,
        names: Sequence[str],
        proper: bool = False,
        scale: Tensor | None = None,
    ) -> Panel:
        """Reduce series ``y`` (``rows x n``) and deterministic terms ``x`` (``rows x q``).

        A ``proper`` prior of Σ needs fewer rows. With another sample's ``scale``, the priors are
        that sample's.
        """
        shortage = too_few_rows(y, x.shape[1], lags, proper)
        if shortage:
            raise ValueError(shortage)
        own_lags, own_scale = _own_autoregressions(y, lags, names)
        scale = own_scale if scale is None else scale
        filled = interpolated(y)
        centre = least_squares(x, filled).mT
        standard = (filled - x @ centre.mT) / scale
        series, terms = windows(standard, lags), windows(x, lags)
        if not too_few_rows(y, x.shape[1], lags):
            complete = ~y[lags:].isnan().any(1)
            _require_independent_shocks(series[complete], terms[complete], names)

        basis, missing = _basis(terms.flatten(1)), y.isnan().nonzero().T
        moments = _reduce(series.flatten(1), terms, basis)
        return cls(len(series), centre, scale, own_lags, standard, x, missing, basis, **moments)

    def weighted(self, weights: Tensor, fills: Tensor) -> Panel:
        """A batch of panels, whose rows have precisions in proportion to ``weights``."""
        root = weights.sqrt()[..., None]
        terms = windows(self.terms, len(self.own_lags)) * root[..., None]
        basis = torch.linalg.qr(self.basis * root).Q
        return replace(self, **_reduce(self.all_rows(fills) * root, terms, basis))

    def all_rows(self, fills: Tensor, steady_state: Tensor | None = None) -> Tensor:
        """Return Z, with ``batch x M`` ``fills`` added to the guesses, at Ψ or at the centre."""
        z, lags = self.series.expand(len(fills), -1, -1).clone(), len(self.own_lags)
        z[:, self.missing[0], self.missing[1]] += fills
        if steady_state is not None:
            z -= self.terms @ steady_state.view(-1, *self.centre.shape).mT
        return torch.cat([z[:, lags - lag :][:, : self.observations] for lag in range(lags + 1)], 2)

    def moving_rows(self, steady_state: Tensor) -> Tensor:
        """Return H, ``batch x rank x (p + 1) n``, given Ψ, ``batch x n x q``."""
        fitted = self.rotated_terms.flatten(-3, -2) @ steady_state.mT
        return self.rotated_series - fitted.reshape(-1, *self.rotated_series.shape[-2:])


def _reduce(series: Tensor, terms: Tensor, basis: Tensor) -> dict[str, Any]:
    rotated = basis.mT @ series
    rest = series - basis @ rotated
    return {
        "rotated_terms": (basis.mT @ terms.flatten(-2)).unflatten(-1, terms.shape[-2:]),
        "rotated_series": rotated,
        "fixed_moments": rest.mT @ rest,
    }


def interpolated(y: Tensor) -> Tensor:
    """With a straight line through each gap."""
    if not y.isnan().any():
        return y
    frame = pd.DataFrame(y.cpu().numpy()).interpolate(limit_direction="both")
    return y.new_tensor(frame.to_numpy())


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


def too_few_rows(y: Tensor, terms: int, lags: int, proper: bool = False) -> str | None:
    """Say so, if the sample is too short."""
    # With fewer rows some coefficients fit a combination of the series exactly. Under the
    # improper prior on Σ the marginal likelihood is then infinite. A missing cell fits one more.
    (rows, n), missing = y.shape, int(y.isnan().sum())
    least = 2 * lags + 3
    needed = least if proper else lags + (lags + 1) * (n + terms) + missing
    if rows >= needed:
        return None
    return advise(
        f"too few rows: {n} series with {lags} lags need at least {needed}, but the data "
        f"has {rows}",
        lags_or_series="use fewer lags or series",
        sample="a longer sample",
        **({"sigma_prior": 'sigma_prior="proper"'} if rows >= least else {}),
    )


def _own_autoregressions(y: Tensor, lags: int, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Fit an AR(lags) with intercept to each series; return coefficients and residual sds."""
    rows = windows(y, lags).permute(2, 0, 1)
    complete = ~rows.isnan().any(2, keepdim=True)
    rows = rows.where(complete, torch.nan)
    rows = (rows - rows.nanmean(1, keepdim=True)).nan_to_num()
    now, past = rows[..., :1], rows[..., 1:]
    coefficients = least_squares(past, now)
    squares = (now - past @ coefficients).square().sum((1, 2))
    spare = complete.sum((1, 2)) - lags - 1
    scale = (squares / spare).sqrt()
    for name, column, residual_sd, left in zip(names, y[lags:].mT, scale, spare, strict=True):
        if left < 1:
            raise ValueError(
                advise(
                    f"{name} has too few runs of {lags + 1} values without a gap",
                    drop="drop it",
                    lags="use fewer lags",
                )
            )
        series = column[~column.isnan()]
        if series.std() <= 1e-14 * series.abs().max():
            raise ValueError(advise(f"{name} is constant", drop="drop it"))
        if residual_sd <= _EXACT_FIT * series.std():
            raise ValueError(
                advise(
                    f"{name} is an exact function of its own lags, as a trend is",
                    drop="drop it",
                    deterministic="pass it as a deterministic term",
                )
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
            advise(
                f"{involved[0]} is collinear with the lagged series and deterministic terms",
                drop="drop it",
            )
        )
    if involved:
        raise ValueError(
            advise(
                f"{', '.join(involved)} are collinear: a combination of them has no shock of "
                "its own",
                drop_one="drop one",
            )
        )
