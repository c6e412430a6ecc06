"""Keeping small matrix work on one thread."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the controller looks for it.
import torch
from threadpoolctl import ThreadpoolController


@contextmanager
def limited_threads(count: int = 1) -> Iterator[None]:
    """Limit torch and BLAS to at most `count` threads, and put their settings back afterwards.

    On matrices this small more threads gain nothing, and on a busy machine their spinning makes
    a step five times slower. One thread also gives the same digits whatever the number of cores.
    """
    before = torch.get_num_threads()
    if count > 1:  # A lower limit, such as OMP_NUM_THREADS, stands.
        count = min(count, before, *(each["num_threads"] for each in _controller().info()))
    torch.set_num_threads(count)
    try:
        with _controller().limit(limits=count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def modelling() -> Iterator[None]:
    """One thread and no graph, whatever the caller's mode. A fit may turn gradients back on."""
    with torch.inference_mode(False), torch.no_grad(), limited_threads():
        yield


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # Finding the loaded libraries takes milliseconds.
