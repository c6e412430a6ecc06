"""The private names that commit 48df43b's pickles hold, and that have since moved or gone.

`pickle` looks each class up by its module, so each such module is made to exist. A class that has
gone becomes a bag of attributes, which `pickles.py` reads. The names that are left must stay where
they are, and the fixtures in `tests/releases` fail if one does not.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

# For each module that `botorch_boop.search` had: its class, and where that is now, if anywhere.
_MOVED = {
    "bounds": ("Parameter", "space.bounds"),
    "driver": ("Search", None),
    "ledger": ("Ledger", None),
    "policy": ("DefaultPolicy", None),
    "seeds": ("Seeds", "engine.seeds"),
    "space": ("Space", "space.space"),
    "trial": ("Trial", "engine.trial"),
}


class _Former(ModuleType):
    def __getattr__(self, name: str) -> Any:
        known, home = _MOVED[self.__name__.rpartition(".")[2]]
        if name != known:
            raise AttributeError(name)
        return getattr(import_module(f"botorch_boop.{home}"), name) if home else SimpleNamespace


def register() -> None:
    for name in (f"{__package__}.{each}" for each in _MOVED):
        sys.modules.setdefault(name, _Former(name))
