"""A stand-in for a GPU. Its tensors are on the CPU, but keep a GPU's rules.

They say that they are on `GPU`, do not mix with the CPU's unless those are scalars, do not turn
into arrays, and draw only from a generator of their own device.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device, _pytree

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
# These take their other arguments from any device.
TOLERANT = {"__getitem__", "__setitem__", "copy_", "view_as", "expand_as", "new_tensor", "backward"}
TOLERANT |= {"_has_compatible_shallow_copy_type"}


def is_there(tensor):
    return getattr(tensor, "is_pretended", False)


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.is_pretended = torch.device(device).type == "cuda"

    @property
    def device(self):
        return GPU if self.is_pretended else CPU


def target_of(name, args, kwargs):
    """Whether a call names the GPU, or None if it names no device; and its arguments without it."""
    named = kwargs.get("device")
    if name == "cpu":
        named = CPU
    for each in args[1:] if name == "to" else ():
        if isinstance(each, Tensor):
            named = GPU if is_there(each) else CPU
        elif isinstance(each, str | torch.device):
            named, args = each, tuple(CPU if one is each else one for one in args)
    if kwargs.get("device") is not None:
        kwargs = kwargs | {"device": CPU}
    return None if named is None else torch.device(named).type == "cuda", args, kwargs


class Rules(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__" and func.__self__.__name__ == "device":
            return GPU if is_there(args[0]) else func(*args)
        if name in ("numpy", "__array__") and is_there(args[0]):
            raise TypeError("a tensor on the GPU cannot become an array")
        if func in _device._device_constructors() and kwargs.get("device") is None:
            kwargs = kwargs | {"device": _device.CURRENT_DEVICE}
        there, args, kwargs = target_of(name, args, kwargs)
        given = [each for each in _pytree.tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if there is None:
            there = is_there(args[0]) if name in TOLERANT else any(map(is_there, given))
            if there and name not in TOLERANT and any(t.ndim and not is_there(t) for t in given):
                raise RuntimeError(f"{name} got tensors on both the GPU and the CPU")
        if kwargs.get("generator") is not None and is_there(kwargs["generator"]) != there:
            raise RuntimeError(f"{name} got a generator for another device")
        result = func(*args, **kwargs)
        if given and result is given[0] and is_there(result) != there:
            result = result.clone()
        for each in _pytree.tree_leaves(result):
            if isinstance(each, Tensor) and not any(each is one for one in given):
                each.is_pretended = there
        return result


@contextmanager
def pretended_gpu():
    with mock.patch.object(torch, "Generator", Generator), Rules():
        yield GPU
