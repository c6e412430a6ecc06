from pathlib import Path

import pytest
import torch

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"

# The matrices are small, and tests run in parallel processes.
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared_data():
    """Find a data file that is not ours to redistribute, or skip the test."""

    def find(name):
        path = SHARED_DATA / name
        if not path.exists():
            pytest.skip(f"{name} is not redistributable; put it in ../shared/data to run this test")
        return path

    return find
