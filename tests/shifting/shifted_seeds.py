"""`pytest --shift-seeds N` gives every seed other random numbers.

Another processor rounds otherwise, and so in effect draws other numbers. A test must hold for
those too. The shift reaches the seeds of NumPy, torch and `random`, and so those of SciPy and
Hypothesis, in the tests and in the package. It also reaches any Python that a test starts.

Made-up data that belong to a stored value must stay as they are. Make those within `unshifted()`,
or by `numpy.random.Generator(numpy.random.PCG64(seed))`, which is never shifted.

PYTEST_DONT_REWRITE, since a child process imports this before pytest does.
"""

import contextlib
import importlib.util
import numbers
import os
import sys
from pathlib import Path

VARIABLE = "BOOP_SHIFT_SEEDS"
_shift = 0


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds", type=int, default=0, metavar="N", help="use other random numbers"
    )


def pytest_load_initial_conftests(early_config):
    if shift := early_config.known_args_namespace.shift_seeds:
        # A child process finds `sitecustomize.py` in this folder.
        paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
        os.environ.update(
            {VARIABLE: str(shift), "PYTHONPATH": os.pathsep.join(filter(None, paths))}
        )
        install(shift)


def pytest_report_header():
    return f"seeds shifted by {_shift}" if _shift else None


def unshifted():
    """Generators that are seeded within this block give their usual numbers."""
    return _shifted_to(0)


def shifted_further(run):
    """Within this block, each `run` of a test but the 0th has random numbers of its own."""
    return _shifted_to(_shift + 1000 * run)


@contextlib.contextmanager
def _shifted_to(shift):
    global _shift
    before = _shift
    install(shift)
    try:
        yield
    finally:
        _shift = before


def install(shift):
    """Patch each library now, or else when it is imported. Without a shift nothing is patched."""
    global _shift
    if shift and _FINDER not in sys.meta_path:
        for name in set(_PATCHES) & set(sys.modules):
            _PATCHES.pop(name)(sys.modules[name])
        sys.meta_path.insert(0, _FINDER)
    _shift = shift


def _moved(seed):
    """Different seeds stay different, and what is no seed is left for the library to refuse."""
    if not _shift or not isinstance(seed, numbers.Integral) or seed < 0:
        return seed
    return int(seed) ^ (_shift * 0x9E3779B1 % 2**31)


def _patch_numpy(module):
    default_rng, seed = module.default_rng, module.seed

    def shifted_rng(seed=None):
        several = isinstance(seed, list | tuple)
        return default_rng([_moved(each) for each in seed] if several else _moved(seed))

    module.default_rng, module.seed = shifted_rng, lambda value=None: seed(_moved(value))


def _patch_torch(torch):
    plain, manual_seed = torch.Generator, torch.manual_seed

    class Generator(plain):
        __module__, __qualname__ = "torch", "Generator"

        def manual_seed(self, seed):
            return super().manual_seed(_moved(seed))

    torch.Generator = Generator
    torch.manual_seed = torch.random.manual_seed = lambda seed: manual_seed(_moved(seed))


def _patch_random(random):
    seed = random.Random.seed
    random.Random.seed = lambda self, a=None, version=2: seed(self, _moved(a), version)


_PATCHES = {"numpy.random": _patch_numpy, "torch": _patch_torch, "random": _patch_random}


class _PatchOnImport:
    def __init__(self):
        self._finding = False

    def find_spec(self, name, path=None, target=None):
        if name not in _PATCHES or self._finding:
            return None
        self._finding = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._finding = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_patch(module):
                execute(module)
                _PATCHES.pop(name)(module)

            spec.loader.exec_module = execute_and_patch
        return spec


_FINDER = _PatchOnImport()
