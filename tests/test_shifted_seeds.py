import itertools
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rates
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


def claim(true):
    assert true


@pytest.mark.parametrize(("rate", "limit"), [(0.95, 3), (0.99, 1), (0.8, 5)])
def test_a_rate_is_refuted_by_misses_that_are_too_unlikely(rate, limit):
    def holds(outcomes):
        runs = iter(outcomes)
        try:
            rates.hold(rate, lambda: claim(next(runs)))
        except AssertionError:
            return False
        return True

    every = list(itertools.product([True, False], repeat=1 + rates.MORE_RUNS))
    failing = [each for each in every if not holds(each)]
    assert failing == [each for each in every if not each[0] and each.count(False) > limit]
    assert sum(math.prod(rate if ok else 1 - rate for ok in each) for each in failing) < 1e-3


def test_each_further_run_of_a_rate_has_other_numbers():
    drawn = []
    with pytest.raises(AssertionError):
        rates.hold(0.95, lambda: claim(drawn.append(np.random.default_rng(0).random())))
    assert len(set(drawn)) == len(drawn) == 4
