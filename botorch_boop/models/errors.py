"""The error for a combination that has no meaning."""

from botorch.exceptions import UnsupportedError


class MeaninglessError(UnsupportedError, ValueError):
    """BoTorch's `UnsupportedError`, which a program that expects a `ValueError` catches too."""
