"""A model in working units: its design, its prior, and the way back to the user's units.

A prior that the user did not choose is the same in working units for all data. There y has an sd
of one, and each block's columns are uncorrelated and of unit size, as with rstanarm's `QR = TRUE`.
So no change of units, or of a covariate's origin, changes the answer.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from estimators.glmm.covariance import Term
from estimators.glmm.effects import Block, has_own_prior
from estimators.glmm.inputs import Rows, redundant_columns
from estimators.glmm.prior import Prior
from estimators.glmm.response import Response

# The prior sd of a fixed effect in working units. It is rstanarm's.
_FIXED_SD = 2.5


@dataclass(frozen=True)
class Priors:
    """The priors that are given in the user's units. The others follow the data's scale."""

    fixed_sd: float | None = None
    residual: tuple[float, float] | None = None
    effects: Mapping[str, tuple[float, float]] | None = None

    @classmethod
    def of(
        cls, rows: Rows, scaled: bool, fixed_sd: float | None, residual: tuple[float, float] | None
    ) -> Priors:
        effects = {
            name: (effect.shape, effect.scale / (2 if effect.covariance == "full" else 1))
            for name, effect in rows.effects.items()
            if not scaled or has_own_prior(effect)
        }
        if scaled:
            return cls(fixed_sd, residual, effects)
        return cls(fixed_sd or 10.0, residual or (1.0, 1.0), effects)


class Layout:
    """The blocks side by side, in working units.

    Args:
        apart: The correlated effects of which some parameters are held, each with the order in
            which to take its columns. They are scaled, but not mixed.

    Attributes:
        response, blocks: In working units.
        unit: The user's size of one working unit of y. For counts it is 1.
        to_user: For each block, the matrix that turns working coefficients into the user's.
        center: The fixed effects' prior mean, in the user's units.
        largest: The effects on the grouping that has the most coefficients.
    """

    def __init__(
        self,
        response: Response,
        rows: Rows,
        priors: Priors,
        apart: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        apart, own = apart or {}, priors.effects or {}
        fixed = rows.blocks["fixed"]
        p, scaled = len(fixed.labels), priors.fixed_sd is None
        columns = fixed.design.toarray()
        whitening = _whitening(columns, fixed.labels, "fixed") if scaled else np.eye(p)
        self.center = torch.zeros(p, dtype=torch.float64)
        if scaled:  # The coefficients that come nearest to giving every row the overall level.
            level = _level(response) * (columns @ whitening).mean(0)
            self.center = torch.from_numpy(whitening @ level)
        offset = response.offset + torch.from_numpy(fixed.design @ self.center.numpy())
        self.response, self.unit = replace(response, offset=offset), 1.0
        self._residual_unit = 1.0
        if response.is_gaussian:
            y = response.y - offset
            if scaled or priors.residual is None or len(own) < len(rows.effects):
                self.unit = _spread(y if scaled else y - y.mean(), response.y)
            usual = float(response.size.mean())  # Working weights have a mean of one.
            self._residual_unit = self.unit * usual**0.5
            constants = response.constants - math.log(self._residual_unit)
            self.response = Response(
                "normal", y / self.unit, response.size / usual, 0 * y, constants
            )

        to_user = {"fixed": whitening * self.unit if scaled else whitening}
        terms = {"fixed": Term(p, 1, 0)}
        for name in rows.effects:
            block = rows.blocks[name]
            matrix = np.eye(block.width)
            if name not in own:
                mixed = block.values is not None and block.width > 1 and name not in apart
                matrix = self.unit * (
                    _whitening(np.asarray(block.values), block.names, name)
                    if mixed
                    else np.diag(1 / typical_sizes(block))
                )
            to_user[name] = matrix[:, list(apart.get(name, range(block.width)))]
            wishart = name in own and block.width > 1 and name not in apart
            first = [*terms.values()][-1].slots.stop
            terms[name] = Term(len(block.labels), block.width, first, own.get(name), wishart)
        residual = None
        if response.is_gaussian and priors.residual is not None:
            residual = priors.residual[0], priors.residual[1] / self._residual_unit**2
        terms["residual"] = Term(0, 1, last := [*terms.values()][-1].slots.stop, residual)

        known = self.center.new_full((last + 1,), math.nan)
        known[0] = 2 * math.log(priors.fixed_sd or _FIXED_SD)
        known[-1] = math.nan if response.has_dispersion else 0.0
        self.prior = Prior(terms, known)
        self.blocks = {k: block.times(to_user[k] / self.unit) for k, block in rows.blocks.items()}
        self.to_user = {name: torch.from_numpy(matrix) for name, matrix in to_user.items()}
        self.largest = _largest_grouping(self.blocks)

    def design(self, names: Sequence[str] | None = None) -> sparse.csr_array:
        """The columns of these blocks, or of all."""
        blocks = [self.blocks[name].design for name in (self.blocks if names is None else names)]
        return sparse.hstack([sparse.csr_array((len(self.response.y), 0)), *blocks], "csr")

    def grouping(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's group in the largest grouping, and the `n x r` values of its effects."""
        blocks = [self.blocks[name] for name in self.largest]
        return np.asarray(blocks[0].codes), np.hstack([np.asarray(b.values) for b in blocks])

    def coefficients(self, parts: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Blocks' `... x count x width` coefficients in the user's units, less a width of 1."""
        named = {k: (parts[k] @ self.to_user[k].T).squeeze(-1) for k in parts if k in self.random}
        if "fixed" not in parts:
            return named
        return {"fixed": self.center + parts["fixed"][..., 0] @ self.to_user["fixed"].T, **named}

    def covariances(self, roots: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """From the terms' roots to their `... x r x r` covariances in the user's units."""
        scaled = {name: self.to_user[name] @ roots[name] for name in self.random}
        if self.response.has_dispersion:
            scaled["residual"] = self._residual_unit * roots["residual"]
        return {name: root @ root.mT for name, root in scaled.items()}

    def working(self, name: str, covariance: Tensor) -> Tensor:
        """A term's covariance, from the user's units to working ones."""
        if name == "residual":
            return covariance / self._residual_unit**2
        inverse: Tensor = torch.linalg.inv(self.to_user[name])
        return inverse @ covariance @ inverse.T

    @property
    def random(self) -> list[str]:
        return list(self.blocks)[1:]


def typical_sizes(block: Block) -> np.ndarray:
    """The root mean square that each of a block's effects adds to η, at unit variance."""
    if block.values is None:
        sizes = np.sqrt([block.design.power(2).sum() / block.design.shape[0]])
    else:
        sizes = np.sqrt(np.square(block.values).mean(0))
    return np.where(sizes > 0, sizes, 1.0)


def _whitening(columns: np.ndarray, labels: Sequence[str], name: str) -> np.ndarray:
    """The triangular matrix that makes the columns uncorrelated, with a mean square of one."""
    if redundant := redundant_columns(columns):
        raise ValueError(
            f"{labels[redundant[0]]} is a combination of the other columns of {name}, so the "
            "data cannot tell their effects apart; leave it out"
        )
    triangle = np.asarray(np.linalg.qr(columns, mode="r")) / math.sqrt(len(columns))
    triangle *= np.sign(triangle.diagonal())[:, None]
    return linalg.solve_triangular(triangle, np.eye(len(triangle)))


def _level(response: Response) -> float:
    """The constant η that fits the data's total. Half a count keeps it finite."""
    y, size, offset = response.y, response.size, response.offset
    if response.is_gaussian:
        return float((y - offset).mean())
    if response.family == "binomial":
        return float(((y.sum() + 0.5) / ((size - y).sum() + 0.5)).log() - offset.mean())
    return float((y.sum() + 0.5).log() - (size.log() + offset).logsumexp(0))


def _spread(deviations: Tensor, y: Tensor) -> float:
    spread = float(deviations.square().mean().sqrt())
    if not spread > 1e-14 * float(y.abs().max()):
        raise ValueError("y is constant, so it has no scale")
    return spread


def _largest_grouping(blocks: Mapping[str, Block]) -> list[str]:
    groupings: dict[bytes, list[str]] = {}
    for name, block in blocks.items():
        if block.codes is not None:
            groupings.setdefault(block.codes.tobytes(), []).append(name)
    return max(
        groupings.values(),
        key=lambda names: sum(blocks[name].design.shape[1] for name in names),
        default=[],
    )
