"""A formula's text as a tree, by R's precedence. No part of it is ever run as Python.

The nodes are those of Python's `ast`, so that a term is named as Python would write it.
"""

from __future__ import annotations

import ast
import copy
import keyword
import re
from collections.abc import Collection, Iterator
from typing import Any

_TOKEN = re.compile(
    r"""\s*(`[^`]+`|'[^']*'|"[^"]*"|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?"""
    r"|(?:[^\W\d]|\.)[\w.]*|%in%|%/%|%%|\*\*|//|[<>=!]=|\|\||&&|\S)"
)
# Each operator's binding power and node. Python's `**`, `%` and `//` bind as they do there.
_BINARY: dict[str, tuple[int, Any]] = {
    "|": (1, ast.BitOr),
    "||": (1, ast.Or),
    "&": (2, ast.BitAnd),
    "<": (4, ast.Lt),
    "<=": (4, ast.LtE),
    ">": (4, ast.Gt),
    ">=": (4, ast.GtE),
    "==": (4, ast.Eq),
    "!=": (4, ast.NotEq),
    "+": (5, ast.Add),
    "-": (5, ast.Sub),
    "*": (6, ast.Mult),
    "/": (6, ast.Div),
    "%": (6, ast.Mod),
    "//": (6, ast.FloorDiv),
    "%%": (7, ast.Mod),
    "%/%": (7, ast.FloorDiv),
    "%in%": (7, ast.In),
    ":": (8, ast.MatMult),
    "^": (10, ast.Pow),
    "**": (10, ast.Pow),
}
_UNARY: dict[str, tuple[int, Any]] = {
    "!": (3, ast.Invert),
    "~": (9, ast.Invert),
    "-": (9, ast.USub),
    "+": (9, ast.UAdd),
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "None": None}
# A column with one of these names comes first.
_SHADOWED = {"T": "TRUE", "F": "FALSE", "pi": "np.pi"}
_LIBRARIES = ("np.", "contr.")


class Known(ast.Name):
    """The name of a function or a constant. Any other `Name` is a column's."""


def parse(text: str, columns: Collection[Any]) -> tuple[ast.expr, ast.expr]:
    """The two sides of a formula."""
    tokens = _TOKEN.findall(text)
    is_unmatched = any(tokens.count(a) != tokens.count(b) for a, b in _CLOSERS.items())
    if is_unmatched or set(tokens) & set("`'\""):
        raise ValueError(f"the brackets or quotes in {text} do not match")
    if "~" not in tokens[1:] or tokens[0] == "~":
        raise ValueError(f"a formula has the form y ~ x + (1 | group), not {text!r}")
    parser = _Parser([*tokens, ""], columns)
    left = parser.expression()
    parser.take("~")
    right = parser.expression()
    parser.take("")
    return left, right


def is_enclosed(node: ast.expr) -> bool:
    return hasattr(node, "is_enclosed")


def not_keyword(name: Any) -> Any:
    """A column such as `yield` has the name that Python needs."""
    return f"{name}_" if keyword.iskeyword(name) else name


def columns_in(*nodes: ast.expr) -> list[str]:
    return list(dict.fromkeys(name.id for node in nodes for name in _names(node)))


def arguments_of(node: ast.expr, *functions: str) -> list[ast.expr] | None:
    """If the node is a call of one of these, without keywords."""
    if isinstance(node, ast.Call) and isinstance(node.func, Known) and not node.keywords:
        return node.args if node.func.id in functions else None
    return None


def label(node: ast.expr) -> str:
    """What a variable's columns are named for."""
    if isinstance(node, ast.Name):
        return node.id
    shown = copy.deepcopy(node.elts[0] if isinstance(node, ast.Set) else node)
    for name in _names(shown):
        name.id = name.id if name.id.isidentifier() else f"`{name.id}`"
    return _Writer().visit(ast.Expression(shown))


class _Writer(ast.NodeTransformer):
    def visit_Expression(self, node: ast.Expression) -> Any:
        return ast.unparse(self.visit(node.body))

    def visit_Known(self, node: Known) -> ast.expr:
        return ast.Name(node.id)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        if isinstance(node.op, ast.MatMult):
            return ast.Call(ast.Name("seq"), [node.left, node.right], [])
        return node


def _names(node: ast.AST) -> Iterator[ast.Name]:
    if type(node) is ast.Name:
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _names(child)


class _Parser:
    """Pratt's method. The last of the `tokens` is empty."""

    def __init__(self, tokens: list[str], columns: Collection[Any]) -> None:
        self._tokens, self._columns = tokens, columns

    def take(self, wanted: str | None = None) -> str:
        token = self._tokens.pop(0)
        if token != wanted and (wanted is not None or not token):
            raise _unexpected(token)
        return token

    def expression(self, weakest: int = 0) -> ast.expr:
        """All up to the next operator that binds no more than `weakest`."""
        left = self._operand()
        while self._tokens[0] in _BINARY and _BINARY[self._tokens[0]][0] > weakest:
            power, kind = _BINARY[self.take()]
            if kind in (ast.BitOr, ast.Or) and self._tokens[0] == ")":
                raise ValueError("a random effect has the form (x | group) or (x || group)")
            right = self.expression(power - (kind is ast.Pow))
            if kind is ast.Or:
                left = ast.BoolOp(kind(), [left, right])
            elif not issubclass(kind, ast.cmpop):
                left = ast.BinOp(left, kind(), right)
            elif kind is ast.In or _BINARY.get(self._tokens[0], (0,))[0] != power:
                left = ast.Compare(left, [kind()], [right])
            else:
                raise ValueError("comparisons cannot be chained; write a < x & x < b")
        return left

    def _operand(self) -> ast.expr:
        if (token := self.take()) in _UNARY:
            power, kind = _UNARY[token]
            return ast.UnaryOp(kind(), self.expression(power))
        node = self._bracketed(token) if token in _CLOSERS else self._word(token)
        while self._tokens[0].startswith(".") and self._tokens[1] == "(":
            node = self._call(ast.Attribute(node, self.take()[1:]))
        return node

    def _bracketed(self, opener: str) -> ast.expr:
        items = self._items(_CLOSERS[opener])[0]
        if opener == "[" or len(items) != 1:
            return ast.List(items)
        vars(items[0])["is_enclosed"] = True
        return ast.Set(items) if opener == "{" else items[0]

    def _word(self, token: str) -> ast.expr:
        if token[0] in "'\"":
            return ast.Constant(token[1:-1])
        if token[0] == "`":
            return ast.Name(not_keyword(token[1:-1]))
        if re.match(r"\.?\d", token):
            digits = token.removesuffix("L").replace("_", "")
            return ast.Constant(int(digits) if digits.isdigit() else float(digits))
        if not re.match(r"[\w.]", token):
            raise _unexpected(token)
        if self._tokens[0] == "(":
            return self._call(self._function(token))
        if not_keyword(token) not in self._columns or token in _CONSTANTS:
            token = _SHADOWED.get(token, token)
            if token in _CONSTANTS:
                return ast.Constant(_CONSTANTS[token])
            if token.startswith(_LIBRARIES):
                return Known(token)
        return ast.Name(not_keyword(token))

    def _function(self, token: str) -> ast.expr:
        owner, _, method = token.rpartition(".")
        if token.startswith(_LIBRARIES):
            return Known(token)
        if not_keyword(owner) in self._columns:
            return ast.Attribute(ast.Name(not_keyword(owner)), method)
        return Known("factor" if token == "as.factor" else token.replace(".", "_"))

    def _call(self, function: ast.expr) -> ast.expr:
        self.take("(")
        return ast.Call(function, *self._items(")"))

    def _items(self, closer: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        plain, named = list[ast.expr](), list[ast.keyword]()
        while self._tokens[0] != closer:
            if self._tokens[1:2] == ["="]:
                name, _ = self.take(), self.take("=")
                named.append(ast.keyword(name.replace(".", "_"), self.expression()))
            else:
                plain.append(self.expression())
            if self._tokens[0] != closer:
                self.take(",")
        self.take(closer)
        return plain, named


def _unexpected(token: str) -> ValueError:
    return ValueError(f"the formula cannot be read: it has an unexpected {token or 'end'}")
