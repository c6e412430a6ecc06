"""The linear predictor of any rows, for S sets of parameters at once, and what follows from it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from estimators.distributions import chi_square, standard_normal
from estimators.glmm.formula.values import places_among
from estimators.glmm.inputs import Rows
from estimators.glmm.results.parameters import Study

NewData: TypeAlias = pd.DataFrame | Mapping[str, Any] | None

# Linear predictors that are held at once.
_CHUNK = 2**22


class Predictor:
    """η for some rows.

    Args:
        values: The parameters by their names in the draws, each `S x ...`.
        generator: It draws the effects of new groups. Without it they are zero.

    Attributes:
        is_new: Whether each row is in a group that the model has not seen.
    """

    def __init__(
        self,
        study: Study,
        data: NewData,
        values: Mapping[str, Tensor],
        generator: torch.Generator | None = None,
    ) -> None:
        self._study, self._values, self._generator = study, values, generator
        self.rows = study.rows if data is None else _read(study, data)
        self.is_new, self._parts = np.zeros(len(self.rows.index), bool), []
        for name, block in self.rows.blocks.items():
            if name not in values:  # There is no fixed effect.
                continue
            effects = values[name].reshape(len(values[name]), -1, block.width)
            if block.codes is not None:
                places = torch.tensor(places_among(block.labels, study.rows.blocks[name].labels))
                effects, unseen = effects[:, places], places < 0
                effects[:, unseen] = self._new_effects(name, int(unseen.sum()))
                self.is_new |= unseen.numpy()[block.codes]
            self._parts.append((block.design, effects.flatten(1).T.contiguous().numpy()))

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        """Some rows at a time, with their `S x rows` linear predictors."""
        step = max(1, _CHUNK // self._parts[0][1].shape[1])
        for rows in (slice(i, i + step) for i in range(0, len(self.is_new), step)):
            eta = sum(torch.from_numpy(design[rows] @ effects) for design, effects in self._parts)
            yield rows, (self.rows.offset[rows, None] + eta).T

    def outcome(self, kind: str, rows: slice, eta: Tensor) -> Tensor:
        """η itself, the mean that it gives, or a draw of the response."""
        family, size = self._study.family, self.rows.size[rows]
        dispersion = self._study.dispersion(self._values)
        spread = torch.zeros(()) if dispersion is None else dispersion.exp()[:, None]
        if self._study.response.is_gaussian:
            spread = spread / self.rows.weights[rows]
        if kind == "link":
            return eta
        needs_variance = family == "lognormal" or (family == "normal" and kind == "response")
        if needs_variance and "weights" in self._study.rows.given - self.rows.given:
            raise ValueError("this prediction depends on the weights, so the new rows need them")
        if family == "binomial":
            mean = eta.sigmoid()
        elif family == "lognormal":
            mean = (eta + spread / 2).exp()
        else:
            mean = eta if family == "normal" else size * eta.exp()
        if kind == "mean":
            return mean
        generator = self._generator
        assert generator is not None
        if family == "binomial":
            if "trials" in self._study.rows.given - self.rows.given:
                raise ValueError("to draw successes, the new rows need their trials")
            return torch.binomial(size.expand_as(mean), mean, generator=generator)
        if family in ("normal", "lognormal"):
            y = eta + spread.sqrt() * standard_normal(eta.shape, generator)
            return y if family == "normal" else y.exp()
        if family == "negative_binomial":
            mean = mean * spread * chi_square((2 / spread).expand_as(mean), generator) / 2
        return torch.poisson(mean, generator)

    def _new_effects(self, name: str, count: int) -> Tensor | float:
        kind = self._study.rows.effects[name].covariance
        if count and kind == "full":
            raise ValueError(f"{name} has a full covariance, which says nothing of a new group")
        if not count or self._generator is None:
            return 0.0
        if kind == "iid":
            root = self._values[f"{name}_variance"].sqrt()[:, None, None]
        else:
            sizes, axes = torch.linalg.eigh(self._values[f"{name}_covariance"])
            root = axes * sizes.clamp_min(0).sqrt()[:, None]
        return standard_normal((len(root), count, root.shape[1]), self._generator) @ root.mT


def _read(study: Study, data: pd.DataFrame | Mapping[str, Any]) -> Rows:
    if study.formula is not None:
        arguments = study.formula.arguments(pd.DataFrame(data))
    elif isinstance(data, Mapping) and set(data) <= {
        "fixed",
        "effects",
        "trials",
        "exposure",
        "offset",
        "weights",
    }:
        arguments = {"intercept": study.intercept, **data}
    else:
        raise ValueError(
            "this model has no formula, so give the new rows as a dict of its arguments: fixed, "
            "effects, and any trials, exposure or offset"
        )
    rows = Rows.read(study.family, y=None, **arguments)
    if missing := (study.rows.given - rows.given - {"trials", "weights"}) | (
        study.rows.blocks.keys() - rows.blocks
    ):
        raise ValueError(f"the new rows need {', '.join(sorted(missing))}, as the model's had")
    for name, new in rows.blocks.items():
        old = study.rows.blocks.get(name)
        if old is None or (old.codes is None) != (new.codes is None):
            raise ValueError(f"the model has no such effect as the new rows' {name}")
        wanted, found = (list(b.names) if b.codes is not None else b.labels for b in (old, new))
        if wanted != found:
            raise ValueError(f"the new rows' {name} has the columns {found}, not {wanted}")
    return rows
