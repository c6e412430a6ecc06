import numpy as np
import pandas as pd
import pytest
from scipy.special import expit


@pytest.fixture
def trial():
    """Made-up data in raw units: 14 people over 8 days, seen in 5 rooms, with unequal rows."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"person": np.repeat(np.arange(301, 315), 8), "day": np.tile(np.arange(8), 14)}
    )
    table = table.sample(100, random_state=0).assign(room=rng.choice(list("abcde"), 100))
    own = rng.multivariate_normal([0, 0], [[1, 0.05], [0.05, 0.06]], 14)[table["person"] - 301]
    eta = (
        own[:, 0]
        + (0.3 + own[:, 1]) * table["day"]
        + table["room"].map(dict(zip("abcde", [-1, 0, 0, 1, 0.5], strict=True)))
    )
    trials, hours = rng.integers(3, 12, 100), rng.uniform(1, 4, 100)
    return table.assign(
        time=250 + 30 * (eta + rng.normal(0, 0.8, 100)),
        trials=trials,
        hits=rng.binomial(trials, expit(eta - 1)),
        hours=hours,
        count=rng.negative_binomial(3, 3 / (3 + hours * np.exp(eta / 2))),
    )
