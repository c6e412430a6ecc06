"""Sign restrictions, by the rejection sampler of Rubio-Ramírez, Waggoner and Zha (2010).

Every draw gets the same number of uniform rotations, and each pair that meets the restrictions is
kept. So a draw counts by how easily it meets them, as the posterior requires.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from estimators.bvar import paths
from estimators.bvar.parameters import Identification, Parameters
from estimators.distributions import standard_normal
from estimators.estimate import DoubtfulEstimateWarning

Signs = Mapping[str, Mapping[str, str | int]]
_SIGNS = {"+": 1, "-": -1, "−": -1, 1: 1, -1: -1}
# Rotations of each draw, at most; and the fewest distinct draws that give bands worth having.
_MOST_TRIES, _FEWEST = 300, 40
# This share of the draws should be distinct. For that, at most so many times as many are made.
_ENOUGH, _MOST_MORE = 0.25, 25
# So many times more are made than seem needed, since a count of few distinct draws is rough.
_SURPLUS = 1.5
_ADVICE = "Drop a restriction, or hold them for fewer periods"


def rotations(
    draws: Parameters, signs: Signs, periods: int, generator: torch.Generator, most: int
) -> tuple[Tensor, Identification]:
    """At `most` so many rows of the draws, with a rotation for each."""
    model, count = draws.model, len(draws.covariance)
    wanted = _read(signs, model.names).to(draws.covariance)
    abroad = torch.tensor([name in model.foreign for name in model.names], device=wanted.device)
    # A shock that must move a foreign series is foreign. The two kinds never mix.
    foreign = wanted[abroad].any(0)
    if foreign.sum() > abroad.sum() or (~foreign).sum() > (~abroad).sum():
        raise ValueError("there are more shocks than series, in the model or in its foreign block")
    used = wanted.any(1)
    responses = paths.responses(draws.coefficients, draws.impact, periods)[:, used].movedim(-1, 1)

    rows: list[Tensor] = []
    columns, tries = [], 0
    while sum(map(len, rows)) < most and tries < _MOST_TRIES:
        tries += 1
        Q = _orthonormal(
            standard_normal((count, *wanted.shape), generator) * (abroad[:, None] == foreign)
        )
        signed = ((responses @ Q[:, None]) * wanted[used]).flatten(1, 2)
        up, down = (signed >= 0).all(1), (signed <= 0).all(1)
        rows.append(kept := (up | down).all(1).nonzero()[:, 0])
        columns.append((Q * torch.where(up, 1, -1)[:, None])[kept])
    found = sum(map(len, rows))
    if not found:
        raise ValueError(
            f"none of {count * tries:,} rotations meet the sign restrictions. {_ADVICE}"
        )
    chosen = torch.randperm(found, generator=generator, device=wanted.device)[:most]
    named = torch.cat(columns)[chosen]
    rest = standard_normal((*named.shape[:2], len(model.names) - len(signs)), generator)
    firsts = {name: next(iter(each)) for name, each in signs.items()}
    rotation = _orthonormal(torch.cat([named, rest], -1))
    kept = torch.cat(rows)[chosen]
    return kept, Identification(rotation, firsts, found / (count * tries), _distinct(kept))


def draws_needed(rows: Tensor, count: int) -> int:
    """How many it would take, if these rows of `count` draws are mostly copies.

    A lone foreign shock has nothing to rotate, so a draw meets its signs always or never.
    """
    if (distinct := _distinct(rows)) >= _ENOUGH * len(rows):
        return count
    return math.ceil(count * min(_MOST_MORE, _SURPLUS * _ENOUGH * count / distinct))


def require_enough(found: Identification, kept: int, count: int) -> None:
    fact = f"only {found.distinct} distinct draws are left, as {found.accepted:.2%} of"
    if kept < min(_FEWEST, count) or found.distinct < min(_FEWEST, _ENOUGH * count):
        raise ValueError(f"{fact} the rotations meet the sign restrictions. {_ADVICE}")
    if found.distinct < _ENOUGH * count:
        message = f"{fact} the rotations meet the signs, so the bands are rough"
        warnings.warn(message, DoubtfulEstimateWarning, stacklevel=3)


def _distinct(rows: Tensor) -> int:
    return round(len(rows) ** 2 / int(rows.bincount().square().sum()))


def _read(signs: Signs, names: tuple[str, ...]) -> Tensor:
    """``n x shocks``: 1, −1, or 0 where a response is free."""
    if not signs or not all(isinstance(each, Mapping) and each for each in signs.values()):
        raise ValueError('signs must be like {"policy": {"rate": "+", "inflation": "-"}}')
    wanted = torch.zeros(len(names), len(signs))
    for k, (shock, each) in enumerate(signs.items()):
        for name, sign in each.items():
            if name not in names:
                raise ValueError(
                    f"the shock {shock} restricts {name}, which is not among {', '.join(names)}"
                )
            if sign not in _SIGNS:
                raise ValueError(f'the sign of {name} must be "+" or "-", not {sign!r}')
            wanted[names.index(name), k] = _SIGNS[sign]
    return wanted


def _orthonormal(columns: Tensor) -> Tensor:
    """Gram and Schmidt's, which makes independent normal columns uniform."""
    Q, R = torch.linalg.qr(columns)
    return Q * R.diagonal(dim1=-2, dim2=-1).sign()[:, None]
