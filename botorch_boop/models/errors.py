"""The error that the models raise for a combination of arguments that has no meaning."""

from botorch.exceptions import ModelFittingError, UnsupportedError

# A fit raises one of these when its arithmetic breaks down.
FIT_ERRORS = (ArithmeticError, ModelFittingError, RuntimeError, ValueError)
CROSS_VALIDATION = "To cross-validate it, make one PeakGP for each fold"


class MeaninglessError(UnsupportedError, ValueError):
    """BoTorch's `UnsupportedError`, which a program that expects a `ValueError` catches too."""


class NoSuchPartError(UnsupportedError, AttributeError):
    """For a part of a stock GP that ours lacks. `hasattr` is then false."""
