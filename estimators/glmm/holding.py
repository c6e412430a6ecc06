"""Variances and correlations that the user holds at given values, by name."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from estimators._checks import Numbers, as_tensor
from estimators.glmm.covariance import partial_correlation
from estimators.glmm.inputs import Rows
from estimators.glmm.layout import Layout, Priors
from estimators.glmm.response import Response

# The default box for a search. Variances are in working units.
_VARIANCES, _LARGEST_CORRELATION = (1e-5, 100.0), 0.999


class Parameter(NamedTuple):
    """The variance of effect i in a `term`, or its correlation with effect j.

    The user's number is the variance to the `power`: a half for an sd, and −1 for a size.
    """

    term: str
    i: int = 0
    j: int = 0
    power: float = 1.0


def parameters(rows: Rows, response: Response) -> dict[str, Parameter]:
    """All that can be held, once each: the iid effects first, and then the rest in order."""
    found = {}
    for name, effect in rows.effects.items():
        if effect.covariance == "iid":
            found[f"{name}_variance"] = Parameter(name)
    for name, effect in rows.effects.items():
        if effect.covariance == "correlated":
            labels = list(enumerate(rows.blocks[name].names))
            found |= {f"{name}_variance[{a}]": Parameter(name, i, i) for i, a in labels}
            for (i, a), (j, b) in itertools.combinations(labels, 2):
                found[f"{name}_correlation[{a}, {b}]"] = Parameter(name, i, j)
    if response.is_gaussian:
        found["residual_variance"] = Parameter("residual")
    if response.is_negative_binomial:
        found["size"] = Parameter("residual", power=-1.0)
    return found


def box(
    rows: Rows, response: Response
) -> dict[str, tuple[float, float] | tuple[float, float, str]]:
    """Bounds for each of the `parameters`."""
    layout = Layout(response, rows, Priors(fixed_sd=1.0))
    bounds: dict[str, tuple[float, float] | tuple[float, float, str]] = {}
    roots = {name: torch.eye(term.width).double() for name, term in layout.prior.terms.items()}
    typical = layout.covariances(roots)
    for name, each in parameters(rows, response).items():
        if each.i != each.j:
            bounds[name] = (-_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        else:
            variance = float(typical[each.term][each.i, each.i])
            low, high = sorted((variance * factor) ** each.power for factor in _VARIANCES)
            bounds[name] = (float(f"{low:.1g}"), float(f"{high:.1g}"), "log")
    return bounds


class Held:
    """Some parameters and their values.

    Attributes:
        orders: For each correlated effect among them, an order of its columns in which the held
            correlations fix some of the partial ones.
    """

    def __init__(self, given: Numbers | Mapping[str, float], known: dict[str, Parameter]) -> None:
        if not isinstance(given, Mapping):
            given = _by_position(as_tensor("variances", given).flatten().tolist(), known)
        names = _with_synonyms(known)
        self._parameters: list[Parameter] = []
        for name, value in given.items():
            if (each := names.get(name)) is None:
                raise ValueError(f"{name} cannot be held; the model has {', '.join(known)}")
            if each[:3] in [other[:3] for other in self._parameters]:
                raise ValueError(f"{name} is held twice, under two names")
            if each.i != each.j and not -1 < value < 1:
                raise ValueError(f"{name} must lie strictly between −1 and 1, not {value}")
            if each.i == each.j and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value}")
            self._parameters.append(each)
        self.values = torch.tensor([float(v) for v in given.values()], dtype=torch.float64)
        self.terms = {each.term for each in self._parameters}
        widths = {each.term: each.j + 1 for each in known.values() if each.i == each.j > 0}
        self.orders = {k: self._order(k, width) for k, width in widths.items() if k in self.terms}

    def known(self, layout: Layout, values: Tensor) -> Tensor:
        """The known slots of a layout that has these `orders`. It is differentiable in `values`."""
        slots = layout.prior.known.clone()
        for each, value in zip(self._parameters, values, strict=True):
            term, order = layout.prior.terms[each.term], self.orders.get(each.term, (0,))
            i, j = sorted((order.index(each.i), order.index(each.j)))
            if i == j:
                unit = layout.working(each.term, torch.eye(term.width).to(values))[i, i]
                slots[term.first + i] = value.log() / each.power + unit.log()
                continue
            try:
                partial = partial_correlation(self._correlations(each.term, values), i, j)
            except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
                raise ValueError(f"no matrix has these correlations of {each.term}") from None
            slots[term.first + term.width + term.pairs.index((i, j))] = partial.atanh()
        return slots

    def _correlations(self, name: str, values: Tensor) -> Tensor:
        """In the term's order, with zeros for those that are not held."""
        order = list(self.orders[name])
        matrix = torch.eye(len(order)).to(values)
        for each, value in zip(self._parameters, values, strict=True):
            if each.term == name and each.i != each.j:
                matrix[each.i, each.j] = matrix[each.j, each.i] = value
        return matrix[order][:, order]

    def _order(self, name: str, width: int) -> tuple[int, ...]:
        pairs = {frozenset(p[1:3]) for p in self._parameters if p.term == name and p.i != p.j}
        order = sorted(range(width), key=lambda i: -sum(i in pair for pair in pairs))
        for pair in pairs:
            given = order[: min(map(order.index, pair))]
            if not pairs >= set(map(frozenset, itertools.combinations([*given, *pair], 2))):
                raise ValueError(
                    f"hold all the correlations of {name}, or only some that share an effect"
                )
        return tuple(order)


def iid_variances(known: dict[str, Parameter]) -> list[str]:
    return [k for k, each in known.items() if k == f"{each.term}_variance" != "residual_variance"]


def in_order(given: Sequence[str], known: dict[str, Parameter]) -> tuple[str, ...]:
    """The names of as many values as are `given`, each spelt as it is there if it is there."""
    spelt = {each: name for name, each in _with_synonyms(known).items() if name in given}
    iid = iid_variances(known)
    return tuple(
        spelt.get(known[name], name) for name in (iid if len(given) == len(iid) else known)
    )


def _by_position(values: Sequence[float], known: dict[str, Parameter]) -> dict[str, float]:
    iid = iid_variances(known)
    if len(values) not in (len(iid), len(known)):
        fewer = f"; or {len(iid)}, for the iid effects" if 0 < len(iid) < len(known) else ""
        raise ValueError(f"variances must be {len(known)} numbers, for {', '.join(known)}{fewer}")
    return dict(zip(known, values, strict=False))


def _with_synonyms(known: dict[str, Parameter]) -> dict[str, Parameter]:
    """A variance also goes by its effect's name and by its row in the draws, or as an sd."""
    names = {}
    for name, each in known.items():
        rest = name.removeprefix(f"{each.term}_variance")
        if rest != name:
            names[f"{each.term}_sd{rest}"] = each._replace(power=0.5)
            names[f"{each.term}_covariance[{each.i}, {each.i}]" if rest else each.term] = each
    return names | known
