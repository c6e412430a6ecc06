"""Computing one variable of a formula from the data, for the model's rows and for new ones."""

from __future__ import annotations

import ast
import operator
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from estimators.glmm.formula import functions, values
from estimators.glmm.formula.syntax import Known, label
from estimators.glmm.formula.values import numbers, truths

_DATES = ("date", "datetime", "datetime64", "period")
_DURATIONS = ("timedelta", "timedelta64")
_NUMBERS = ("decimal", "floating", "integer", "mixed-integer-float")
# These take a column's own labels, where any other function gets its dates or integers as floats.
_LABELLING = "C", "factor", "relevel"
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
}
_LOGIC = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class Variable:
    """An expression. Its first call fixes the columns' kinds, and the state of such as `scale`.

    Attributes:
        notes: What the user may not expect of the way in which a column is read.
    """

    def __init__(self, node: ast.expr) -> None:
        self.node, self.name, self.notes = node, label(node), set[str]()
        self._kinds: dict[str, str] = {}
        self._states: dict[ast.expr, dict[str, Any]] = defaultdict(dict)

    def __call__(self, data: pd.DataFrame) -> Any:
        """A column, a table of several or a `Coded` factor. The data's index counts from 0."""
        try:
            with np.errstate(all="ignore"):
                found = self._value(self.node, data)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"in {self.name}: {error}") from None
        if isinstance(found, float | int):
            return pd.Series(float(found), data.index)
        if not isinstance(found, pd.Series | pd.DataFrame | values.Coded):
            raise ValueError(f"{self.name} must have a value for each row")
        return found

    def _value(self, node: ast.expr, data: pd.DataFrame) -> Any:
        def of(part: ast.expr) -> Any:
            return self._value(part, data)

        match node:
            case Known():
                return functions.known(node.id)
            case ast.Name(name):
                return self._column(name, data[name])
            case ast.Constant(value):
                return value
            case ast.List(items):
                return list(map(of, items))
            case ast.Set([inside]):
                return numbers(found) if values.is_truth(found := of(inside)) else found
            case ast.UnaryOp(ast.Invert(), operand):
                return truths(of(operand)) ^ True
            case ast.UnaryOp(sign, operand):
                number = of(operand)
                number = number if type(number) is int else numbers(number)
                return -number if isinstance(sign, ast.USub) else number
            case ast.BinOp(left, ast.MatMult(), right):
                return _sequence(of(left), of(right))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as how, right):
                return _LOGIC[type(how)](truths(of(left)), truths(of(right)))
            case ast.BinOp(left, how, right):
                return _ARITHMETIC[type(how)](numbers(of(left)), numbers(of(right)))
            case ast.Compare(left, [ast.In()], [right]):
                return values.is_among(of(left), of(right))
            case ast.Compare(left, [test], [right]):
                return values.compared(_COMPARISONS[type(test)], of(left), of(right))
            case ast.Call():
                return self._call(node, data)
        raise ValueError("|| is for random effects; for either of two conditions, write |")

    def _call(self, node: ast.Call, data: pd.DataFrame) -> Any:
        is_labelling = isinstance(node.func, Known) and node.func.id in _LABELLING
        arguments = [
            data[each.id] if is_labelling and type(each) is ast.Name else self._value(each, data)
            for each in node.args
        ]
        options = {str(each.arg): self._value(each.value, data) for each in node.keywords}
        if isinstance(called := node.func, ast.Attribute):
            if called.attr not in functions.METHODS:
                raise ValueError(f"the formula cannot be read: {called.attr} is not allowed in it")
            return getattr(self._value(called.value, data), called.attr)(*arguments, **options)
        assert isinstance(called, Known)
        function = functions.known(called.id)
        if functions.is_stateful(function):
            options["_state"] = self._states[node]
        return function(*arguments, **options)

    def _column(self, name: str, column: pd.Series) -> pd.Series:
        """In the kind that the model's rows had."""
        kind = pd.api.types.infer_dtype(column)
        learnt = self._kinds.setdefault(name, kind)
        if learnt in _DATES and kind in (*_DATES, "string"):
            dates = column.dt.to_timestamp() if kind == "period" else column
            days = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")
            self.notes.add(f"{name} is counted in days since 1970")
        elif learnt in _DURATIONS and kind in _DURATIONS:
            days = pd.to_timedelta(column)
            self.notes.add(f"{name} is counted in days")
        elif {learnt, kind} & {*_DATES, *_DURATIONS}:
            raise ValueError(f"{name} must hold {learnt} values, as the model's did")
        elif learnt in (*_NUMBERS, "boolean"):
            floats = pd.to_numeric(column).astype(float)
            return truths(floats) if learnt == "boolean" else floats
        else:
            return column if values.is_text(column) else column.astype(object)
        return days / pd.Timedelta(days=1)


def _sequence(first: Any, last: Any) -> list[float]:
    if np.ndim(first) or np.ndim(last) or not abs(last - first) < 1e6:
        raise ValueError("within a function, a:b is the numbers from a to b; multiply with *")
    return list(first + np.sign(last - first) * np.arange(int(abs(last - first)) + 1))
