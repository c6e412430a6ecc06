"""Torch's global generators, which `torch.distributions` and dropout draw from.

`estimators` has the same, since neither package may import the other.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
import torch


def seeded_globally(seed: int, device: torch.device) -> ExitStack:
    """Seed those of the CPU and of any accelerator in use, until the end of a `with` block.

    Their numbers differ from those of a generator that is given `seed` itself.
    """
    other = int(np.random.SeedSequence([seed % 2**64, 0, 1]).generate_state(1)[0])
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
