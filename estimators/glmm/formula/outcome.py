"""The left side of a formula: numbers, two labels, shares, or successes and failures."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy import stats

from estimators.glmm.formula import values
from estimators.glmm.formula.columns import Frame
from estimators.glmm.formula.syntax import arguments_of, label

# A share times its trials may miss a whole number by this much, since shares are often rounded.
_NEARLY_WHOLE = 0.05
# Counts that are all 0 or 1 are suspect if so many larger ones would be expected.
_EXPECTED = 5
_USE_WEIGHTS = "If each row stands for several cases with one outcome, pass that column as weights="


class Outcome:
    """It is made before the data are read.

    Attributes:
        parts: Its variables, by their labels.
        success: The label that counts as a success, if it has labels.
        notes: What the user may not expect of this reading.
    """

    def __init__(self, node: ast.expr, family: str, has_trials: bool) -> None:
        pair = arguments_of(node, "cbind")
        if pair is not None and (family != "binomial" or len(pair) != 2 or has_trials):
            raise ValueError('cbind(successes, failures) needs family="binomial", and no trials')
        self.parts = {label(each): each for each in pair or [node]}
        self._names, self._family = [label(each) for each in pair or [node]], family
        self.success: str | None = None
        self.notes: list[str] = []

    def trials(self, frame: Frame) -> pd.Series | None:
        """Those of `cbind`, if the frame has its parts."""
        if len(self._names) == 1 or not set(self._names) <= frame.keys():
            return None
        return as_numbers(self._names[0], frame) + as_numbers(self._names[1], frame)

    def read(self, frame: Frame, extras: Mapping[str, pd.Series]) -> dict[str, Any]:
        """`y`, and any change to the `extras`, which are the `trials` and the `weights`."""
        name, trials = self._names[0], extras.get("trials")
        is_labelled = values.is_text(frame[name]) and len(self._names) == 1
        is_binomial = self._family == "binomial" and len(self._names) == 1
        is_outcome = is_labelled or values.is_truth(frame[name])
        if is_outcome and trials is not None and is_binomial:
            raise ValueError(f"{name} holds outcomes, not counts of successes. {_USE_WEIGHTS}")
        y = self._from_labels(name, frame[name]) if is_labelled else as_numbers(name, frame)
        if not is_binomial:
            return {"y": y}
        are_shares = y.between(0, 1).all() and (y % 1).any()
        if trials is None and are_shares and "weights" in extras:  # As lme4 reads them.
            return {
                "y": _successes(y, extras["weights"]),
                "trials": extras["weights"],
                "weights": None,
            }
        if trials is None or values.is_text(trials):
            return {"y": y}
        if (
            y.isin([0, 1]).all()
            and stats.binom.sf(1, trials, y.sum() / trials.sum()).sum() > _EXPECTED
        ):
            self.notes.append(f"{name} is only 0 or 1, but is read as successes. {_USE_WEIGHTS}")
        return {"y": _successes(y, trials) if are_shares else y}

    def _from_labels(self, name: str, column: pd.Series) -> pd.Series:
        levels = values.in_rs_order(column)
        if self._family != "binomial" or len(levels) != 2:
            raise ValueError(
                f"{name} must be numbers, or two labels for a binomial{values.stray(column)}"
            )
        self.success = str(levels[1])
        return (column == levels[1]).astype(float)


def as_numbers(name: str, frame: Frame) -> pd.Series:
    if not isinstance(found := frame[name], pd.Series) or values.is_text(found):
        raise ValueError(f"{name} must be one column of numbers{values.stray(found)}")
    return found.astype(float)


def _successes(shares: pd.Series, trials: pd.Series) -> pd.Series:
    counts = shares * trials
    return counts.round().where((counts - counts.round()).abs() < _NEARLY_WHOLE, counts)
