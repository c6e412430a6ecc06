"""Torch's global generators, which `torch.distributions` and dropout draw from.

`botorch_boop` has the same `seeded_globally`, since neither package may import the other.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

_TURNS = threading.RLock()


class Seeded:
    """A user's function, for which the global generators are seeded at each call.

    Threads share those, so they must take turns. They are spared that once the function has shown
    that it does not draw from them.

    Attributes:
        draws: Whether it has been seen to; None before its first call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.draws: bool | None = None

    def __call__(self, seed: int, device: torch.device, *arguments: Any) -> Any:
        if self.draws is not False or threading.current_thread() is threading.main_thread():
            with _TURNS, seeded_globally(seed, device):
                return self._watched(device, arguments)
        return self._watched(device, arguments)

    def _watched(self, device: torch.device, arguments: tuple[Any, ...]) -> Any:
        before, given = torch.get_rng_state(), self._function(*arguments)
        # An accelerator's generator is dear to watch, so it is taken to be in use.
        is_elsewhere = device.type != "cpu" or torch.cuda.is_initialized()
        self.draws = self.draws or is_elsewhere or not before.equal(torch.get_rng_state())
        return given


def seeded_globally(seed: int, device: torch.device) -> ExitStack:
    """Seed those of the CPU and of any accelerator in use, until the end of a `with` block.

    Their numbers differ from those of a generator that is given `seed` itself.
    """
    other = int(np.random.SeedSequence([seed % 2**64, 0, 2]).generate_state(1)[0])
    if device.type == "cpu" and torch.cuda.is_initialized():
        device = torch.device("cuda", torch.cuda.current_device())
    backend = getattr(torch, device.type, None)
    with ExitStack() as undo:
        undo.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(other)
        if backend is not None and hasattr(backend, "get_rng_state") and backend.is_available():
            undo.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            backend.set_rng_state(torch.Generator(device).manual_seed(other).get_state(), device)
        return undo.pop_all()
