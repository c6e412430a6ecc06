import numpy as np
import pytest
from scipy.signal import lfilter


@pytest.fixture(scope="session")
def simulate():
    """Make ``rows x n`` autoregressions with one root, whose shocks have correlation one half."""

    def series(rows, n, root=0.5):
        rng = np.random.default_rng(0)
        shocks = rng.standard_normal((rows + 300, n)) + rng.standard_normal((rows + 300, 1))
        return lfilter([0.5**0.5], [1, -root], shocks, axis=0)[300:]

    return series
