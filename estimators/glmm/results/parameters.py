"""A model's parameters under the names by which users know them, in the users' units."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from estimators.glmm.formula.formula import Formula
from estimators.glmm.inputs import Rows
from estimators.glmm.response import Response


class Named(NamedTuple):
    """Arrays by name, and the labels along the first of an array's own axes."""

    values: dict[str, Tensor]
    labels: dict[str, list[str]]


@dataclass(frozen=True)
class Study:
    """The data and the model as the user gave them, for tables and predictions."""

    family: str
    intercept: bool
    rows: Rows
    response: Response
    formula: Formula | None = None

    def variances(self, covariances: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Each term's `... x r x r` covariance under its name in the draws."""
        named = {}
        for name, matrix in covariances.items():
            if name == "residual" and self.response.is_negative_binomial:
                named["size"] = 1 / matrix[..., 0, 0]
            elif name == "residual" or self.rows.effects[name].covariance == "iid":
                named[f"{name}_variance"] = matrix[..., 0, 0]
            else:
                named[f"{name}_covariance"] = matrix
        return named

    def as_sds(self, values: Mapping[str, Tensor]) -> Named:
        """The same parameters, with sds and correlations for variances and covariances."""
        named = Named(dict(values), self.labels)
        for name in [*self.rows.effects, "residual"]:
            if (variance := named.values.pop(f"{name}_variance", None)) is not None:
                named.values[f"{name}_sd"] = variance.sqrt()
            elif (matrix := named.values.pop(f"{name}_covariance", None)) is not None:
                block, sds = self.rows.blocks[name], matrix.diagonal(dim1=-2, dim2=-1).sqrt()
                full = self.rows.effects[name].covariance == "full"
                labels = block.labels if full else list(block.names)
                named.values[f"{name}_sd"], named.labels[f"{name}_sd"] = sds, labels
                i, j = torch.triu_indices(len(labels), len(labels), 1)
                named.values[f"{name}_correlation"] = matrix[..., i, j] / sds[..., i] / sds[..., j]
                pairs = itertools.combinations(labels, 2)
                named.labels[f"{name}_correlation"] = [", ".join(pair) for pair in pairs]
        return named

    def dispersion(self, values: Mapping[str, Tensor]) -> Tensor | None:
        """The log of the residual variance or of 1 / size, if the family has one."""
        if self.response.is_gaussian:
            return values["residual_variance"].log()
        return -values["size"].log() if self.response.is_negative_binomial else None

    @property
    def labels(self) -> dict[str, list[str]]:
        return {name: block.labels for name, block in self.rows.blocks.items()}

    def heading(self, title: str) -> list[str]:
        """The first lines of a summary."""
        links = {"binomial": " (logit)", "poisson": " (log)", "negative_binomial": " (log)"}
        lines = [title, f" Family: {self.family}{links.get(self.family, '')}"]
        if self.formula is not None:
            lines += [f"Formula: {self.formula.text}"]
            if self.formula.success is not None:
                lines += [f"Success: {self.formula.success}"]
            lines += [f"   Note: {note}" for note in self.formula.notes + self.formula.remarks]
        return lines

    def counts(self) -> str:
        """A summary's line on the rows and the groups."""
        groups = [f"{k}, {len(self.rows.blocks[k].labels)}" for k in self.rows.effects]
        return (
            f"Number of rows: {len(self.rows.index)}"
            + "; groups: " * bool(groups)
            + "; ".join(groups)
        )
