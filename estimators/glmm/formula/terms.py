"""Wilkinson's algebra of terms, as R's `terms.formula` has it, with lme4's bars."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from estimators.glmm.formula.syntax import arguments_of, is_enclosed, label

Term: TypeAlias = tuple[str, ...]
"""The labels of the variables that it multiplies."""

_STRUCTURES = "ar1", "cs", "diag", "ou", "toep", "us"


class Bar(NamedTuple):
    """`(effects | groups)`, or with two bars if they are not `correlated`."""

    effects: Terms
    groups: tuple[str, ...]
    correlated: bool


class Terms:
    """The right side of a formula, or one side of a bar.

    Attributes:
        variables: Each by its label, even if its terms have been taken away.
        terms: The main effects first, and then ever higher interactions.
        offsets: Each one's expression and sign, by its label.
    """

    def __init__(self, node: ast.expr) -> None:
        self.intercept, self.bars = True, list[Bar]()
        self.variables: dict[str, ast.expr] = {}
        self.offsets: dict[str, tuple[ast.expr, int]] = {}
        self.terms = sorted(self._read(node, 1, is_summand=True), key=len)

    def _read(self, node: ast.expr, sign: int, is_summand: bool) -> list[Term]:
        """The `sign` is −1 within what is taken away."""
        match node:
            case ast.Constant(value) if value in (0, 1):
                self.intercept = bool(value) == (sign > 0)
            case ast.Constant(value):
                raise ValueError(f"{value!r} cannot be a term; for arithmetic, write I(...)")
            case ast.UnaryOp(ast.USub(), operand):
                self._read(operand, -sign, is_summand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._read(operand, sign, is_summand)
            case ast.BinOp(left, ast.Add(), right):
                return _distinct(t for n in (left, right) for t in self._read(n, sign, is_summand))
            case ast.BinOp(left, ast.Sub(), right):
                kept = self._read(left, sign, is_summand)
                gone = list(map(set, self._read(right, -sign, is_summand)))
                return [term for term in kept if set(term) not in gone]
            case ast.BinOp(left, ast.Pow(), right):
                return self._power(self._operand(left, sign), right)
            case ast.BinOp(left, ast.Mult() | ast.MatMult() | ast.Div() as how, right):
                return _joined(self._operand(left, sign), how, self._operand(right, sign))
            case ast.Compare(left, [ast.In() as inside], [right]):
                return _joined(self._operand(left, sign), inside, self._operand(right, sign))
            case ast.BinOp(left, ast.BitOr(), right) | ast.BoolOp(ast.Or(), [left, right]):
                self._add_bars(node, left, right, sign > 0 and is_summand)
            case _:
                return self._variable(node, sign, is_summand)
        return []

    def _operand(self, node: ast.expr, sign: int) -> list[Term]:
        if not (terms := self._read(node, sign, is_summand=False)):
            raise ValueError(f"{label(node)} cannot be in an interaction; for arithmetic, use I()")
        return terms

    def _power(self, terms: list[Term], power: ast.expr) -> list[Term]:
        if not (isinstance(power, ast.Constant) and type(power.value) is int and power.value):
            raise ValueError("a power of terms must be a whole number; for arithmetic, use I()")
        found = terms
        for _ in range(min(power.value, len(terms)) - 1):
            found = _joined(terms, ast.MatMult(), found)
        return found

    def _variable(self, node: ast.expr, sign: int, is_summand: bool) -> list[Term]:
        name = label(node)
        if name == ".":
            raise ValueError("name the covariates; a dot for all the others is not supported")
        if (inside := arguments_of(node, *_STRUCTURES)) and _is_bar(inside[0]):
            raise ValueError(f"{name} is not supported; write (x | group) or (x || group)")
        if (inside := arguments_of(node, "offset")) is None:
            self.variables[name] = node
            return [(name,)]
        if not is_summand or len(inside) != 1:
            raise ValueError(f"{name} must be a term of its own, with one argument")
        self.offsets[label(inside[0])] = inside[0], sign
        return []

    def _add_bars(self, node: ast.expr, left: ast.expr, right: ast.expr, is_added: bool) -> None:
        """One for each grouping, of which `(1 | a / b)` has two."""
        if not is_enclosed(node):
            raise ValueError("put each random effect in parentheses, as in x + (1 | group)")
        text, effects, groupings = f"({label(node)})", Terms(left), Terms(right)
        if not is_added:
            raise ValueError(f"{text} cannot be subtracted, or be in an interaction")
        if not (effects.terms or effects.intercept):
            raise ValueError(f"{text} has no effect in it")
        if not groupings.terms or any(each.bars or each.offsets for each in (effects, groupings)):
            raise ValueError(
                f"a random effect has the form (x | group) or (x || group), not {text}"
            )
        for term in groupings.terms:
            groups = tuple(_column(groupings.variables[name]) for name in term)
            self.bars.append(Bar(effects, groups, isinstance(node, ast.BinOp)))


def _is_bar(node: ast.expr) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitOr | ast.Or)


def _column(node: ast.expr) -> str:
    (inner, *others) = arguments_of(node, "factor", "C") or [node]
    if others or not isinstance(inner, ast.Name):
        raise ValueError(f"the groups must be columns, so make one of {label(node)}")
    return inner.id


def _joined(left: list[Term], how: ast.AST, right: list[Term]) -> list[Term]:
    if isinstance(how, ast.In):
        return _distinct(term + sum(right, ()) for term in left)
    if isinstance(how, ast.Div):
        return _distinct([*left, *(sum(left, ()) + term for term in right)])
    products = [a + b for a, b in itertools.product(left, right)]
    return _distinct(products if isinstance(how, ast.MatMult) else [*left, *right, *products])


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(found.values())
