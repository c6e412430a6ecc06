import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import shifted_seeds

DRAWS = """
import json, random, numpy, torch, shifted_seeds

def draws():
    torch.manual_seed(0)
    generator = torch.Generator().manual_seed(0)
    by_torch = [torch.rand(1).item(), torch.rand(1, generator=generator).item()]
    by_numpy = [numpy.random.default_rng(seed).random() for seed in (0, [0, 1])]
    return [*by_torch, *by_numpy, random.Random(0).random()]

with shifted_seeds.unshifted():
    usual = draws()
print(json.dumps([usual, draws(), draws()]))
"""


def test_a_shift_changes_every_librarys_numbers_and_keeps_them_repeatable():
    folder = str(Path(shifted_seeds.__file__).parent)
    environment = {**os.environ, shifted_seeds.VARIABLE: "3", "PYTHONPATH": folder}
    output = subprocess.check_output([sys.executable, "-c", DRAWS], env=environment)
    usual, shifted, again = json.loads(output)
    assert usual[2] == pytest.approx(0.6369616873)  # NumPy's first number for the seed 0
    assert all(a != b for a, b in zip(usual, shifted, strict=True))
    assert shifted == again
