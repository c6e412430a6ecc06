"""Bayesian optimisation of Monte Carlo estimates: where to evaluate, and how precisely."""

import ast
from importlib import import_module, resources
from typing import Any

# The stub lists the public names. They load on first use, so `boop --help` need not wait for torch.
_STUB = ast.parse(resources.files(__name__).joinpath("__init__.pyi").read_text("utf-8"))
_MODULES = {
    alias.name: str(line.module)
    for line in _STUB.body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
