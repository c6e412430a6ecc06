"""A journal opens where computed numbers differ in their last digits, or locks do not work."""

import errno
import fcntl
import os
import subprocess
import sys

import numpy as np
import pytest

from botorch_boop import Optimizer, maximize
from botorch_boop.engine.journal.fingerprint import Fingerprint

pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge")

DATA = np.random.default_rng(0).normal(size=(200, 3)) * [1e-3, 1, 1e9]


def search(path, bounds=(0.3, 2.7), evaluations=4, **settings):
    settings |= {"seed": 0, "journal": path, "max_evaluations": evaluations}
    return maximize(lambda x, seed: (-(float(x[0] - 1) ** 2), 0.1), {"a": bounds}, **settings)


@pytest.mark.parametrize("scale", [(), ("log",)])
def test_computed_bounds_resume_in_the_stored_box(tmp_path, scale):
    first = search(tmp_path / "a", (0.3, 2.7, *scale))
    again = search(tmp_path / "a", (0.3 * (1 + 1e-9), 2.7 * (1 - 1e-9), *scale), 6)
    assert again.history[:4] == first.history
    assert again.space.parameters[0].high == 2.7
    with pytest.raises(ValueError, match="a was written for other bounds"):
        search(tmp_path / "a", (0.3, 2.701, *scale))


def label(data, mean=0.0):
    return Fingerprint.of("test", data, [mean], scales={1: 1.0})


def test_perturbed_numbers_resume_and_revised_ones_do_not(tmp_path):
    perturbed = DATA * (1 + 1e-10 * np.random.default_rng(1).normal(size=DATA.shape))
    first = search(tmp_path / "a", label=label(DATA, 1e-17))
    assert label(perturbed, -2e-17) != first.label
    assert (
        search(tmp_path / "a", evaluations=6, label=label(perturbed, -2e-17)).history[:4]
        == first.history
    )
    revised = DATA.copy()
    revised[100, 0] *= 1.001
    for other in (revised, DATA[::-1], 2 * DATA, DATA[1:]):
        with pytest.raises(ValueError, match="a was written for other data"):
            search(tmp_path / "a", label=label(other))


def test_an_older_journals_hash_is_met_from_either_side_of_a_rounding():
    edge = (float(np.float32(1.1)) + float(np.nextafter(np.float32(1.1), np.float32(2)))) / 2
    here, there, other = DATA.copy(), DATA.copy(), DATA.copy()
    here[:3, 1], there[:3, 1], other[:3, 1] = edge + 1e-12, edge - 1e-12, edge - 1e-6
    assert label(here) != label(there)
    assert label(here).matches(str(label(there)), None)
    assert not label(here).matches(str(label(other)), None)


@pytest.fixture
def no_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_without_flock_a_file_is_the_lock(tmp_path, no_flock):
    refusal = pytest.raises(ValueError, match=r"another search is writing to .*delete .*a\.lock")
    with Optimizer({"a": (0.3, 2.7)}, journal=tmp_path / "a"), refusal:
        search(tmp_path / "a")
    assert len(search(tmp_path / "a").history) == 4
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_the_lock_of_a_killed_search_is_taken_over(tmp_path, no_flock):
    code = (
        "import filelock, os, sys; a = filelock.SoftFileLock(sys.argv[1]); a.acquire(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.lock"], check=True)
    assert (tmp_path / "a.lock").exists()
    assert len(search(tmp_path / "a").history) == 4


def test_a_full_disk_names_the_journal(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"mine\.jsonl"):
        search(tmp_path / "mine.jsonl")
