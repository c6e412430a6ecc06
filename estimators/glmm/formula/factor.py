"""The levels of a variable that holds labels, and what a user should know of their coding."""

from __future__ import annotations

import ast
from typing import Any

import pandas as pd

from estimators.glmm.formula import values
from estimators.glmm.formula.values import NUMERAL, Coded
from estimators.glmm.formula.variable import Variable

# Text that mostly looks like numbers or dates gets a note above the first number of labels. It is
# refused above the second if some labels are words, and above the third if none is.
_MANY_NUMERALS, _MANY_WITH_A_WORD, _MANY_WITHOUT = 8, 12, 100
# A model holds no more coefficients.
_MOST_LEVELS = 2000


class Factor:
    """As in R, text, categories and truth values are factors.

    Attributes:
        notes: What the user may not expect of this reading.
        remarks: How R would code it otherwise, for the same fit.
    """

    def __init__(self, variable: Variable, found: pd.Series | Coded) -> None:
        column, self._contrasts = found if isinstance(found, Coded) else Coded(found, None)
        self._name, self._levels = variable.name, values.levels_of(column)
        self.notes, self.remarks = list[str](), list[str]()
        name, count, is_category = self._name, len(self._levels), column.dtype == "category"
        if isinstance(variable.node, ast.Name) and not is_category:
            self._check_numerals()
        if count > _MOST_LEVELS:
            raise ValueError(
                f"{name} is a factor with {count:,} levels, and the limit is {_MOST_LEVELS:,}; "
                f"give it a random effect, as in (1 | {name})"
            )
        if count == 1:
            self.notes.append(f"{name} has only one level, {self._levels[0]}, so it has no effect")
        elif self._contrasts is None and is_category and column.cat.ordered:
            self.remarks.append(
                f"{name} is ordered, but is compared with its first level; R fits polynomials, as "
                f"C({name}, contr.poly) does"
            )
        elif isinstance(getattr(self._contrasts, "base", None), int):
            self.remarks.append(f"the number in {name} is the base level's label; in R it is not")
        elif (first := values.in_rs_order(column)[0]) != self._levels[0]:
            self.remarks.append(
                f"the first level of {name} is {self._levels[0]}, as capitals come first; in R it "
                f"is usually {first}"
            )

    def __call__(self, found: pd.Series | Coded) -> Any:
        """The values of old rows or new ones, as formulaic takes them."""
        from formulaic.transforms import C

        column = found.values if isinstance(found, Coded) else found
        places = values.places_among(list(map(str, column)), list(map(str, self._levels)))
        if -1 in places:
            unseen = column.iloc[places.index(-1)]
            raise ValueError(f"{self._name} has levels that the model has not seen: {unseen}")
        return C(pd.Series(pd.Categorical.from_codes(places, self._levels)), self._contrasts)

    def _check_numerals(self) -> None:
        name, count = self._name, len(self._levels)
        words = [each for each in map(str, self._levels) if not NUMERAL.fullmatch(each)]
        if (numerals := count - len(words)) <= max(_MANY_NUMERALS, count / 2):
            return
        text = f"{name} holds text, so it is a factor with {count:,} levels"
        advice = f"make it numbers or dates, or write factor({name})"
        if numerals > (_MANY_WITH_A_WORD if words else _MANY_WITHOUT):
            cause = f", since it has {', '.join(map(repr, words[:3]))}" if words else ""
            raise ValueError(f"{text}{cause}; {advice}")
        self.notes.append(f"{text}; {advice}")
