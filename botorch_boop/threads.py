"""Keeping small matrix work on one thread of the CPU."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache

import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the controller looks for it.
import torch
from threadpoolctl import ThreadpoolController

# The default device that `on_the_cpu` has put aside.
_SET_ASIDE: ContextVar[torch.device | None] = ContextVar("set aside", default=None)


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
    with torch.inference_mode(False), torch.no_grad(), limited_threads(), on_the_cpu():
        yield


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """Make new tensors there, whatever the default device is."""
    if (usual := default_device()).type == "cpu":
        yield
        return
    token = _SET_ASIDE.set(usual)
    try:
        with torch.device("cpu"):
            yield
    finally:
        _SET_ASIDE.reset(token)


def as_the_user_has_it() -> AbstractContextManager[object]:
    """Undo `on_the_cpu`, while a function of the user's runs."""
    return _SET_ASIDE.get() or nullcontext()


def usable(device: str) -> torch.device:
    """A device that was stored; or the CPU, on a machine that lacks it."""
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError):
        return torch.device("cpu")


def default_device() -> torch.device:
    return torch.empty(0).device


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # Finding the loaded libraries takes milliseconds.
