"""The default tolerance of objectives that are no log likelihoods."""

import numpy as np
import pytest

from botorch_boop import SearchWarning, maximize
from estimators import Replicated, SimulatedMean

BOX = {"a": (0, 1), "b": (0, 1)}
# A power of 2 changes no digit.
FACTOR = 128


def draws(factor, x, n, generator):
    x = np.asarray(x)
    luck = generator.standard_normal((n, 2))
    return factor * (-10 * np.square(x - 0.3).sum() + 2 * luck[:, 0] + luck[:, 1] * x[0])


@pytest.mark.parametrize("kind", ["mean", "runs"])
def test_the_search_is_the_same_in_any_units(kind):
    def objective(factor):
        if kind == "mean":
            return SimulatedMean(lambda *given: draws(factor, *given))
        return Replicated(lambda x, seed: draws(factor, x, 20, np.random.default_rng(seed)).mean())

    small, large = (maximize(objective(k), BOX, seed=0) for k in (1 / FACTOR, FACTOR))
    assert large.tolerance / small.tolerance == pytest.approx(FACTOR**2, rel=0.5)
    assert (large.reason, large.effort < 3 * small.effort) == ("converged", True)


@pytest.mark.rate(0.95)
def test_a_wall_does_not_loosen_it():
    def walled(x, n, generator):
        return draws(1, x, n, generator) - 1e6 * max(0, float(x[0]) - 0.55) ** 2

    result = maximize(SimulatedMean(walled), BOX, seed=0)
    assert 10 * np.square(result.x.numpy() - 0.3).sum() < result.tolerance < 0.3


@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_any_other_objective_is_told_early_what_to_pass():
    def stream(x, seed):
        return SimulatedMean(lambda *given: draws(100, *given))(x, seed)

    with pytest.warns(SearchWarning, match=r"pass a tolerance in those, such as \d"):
        maximize(stream, BOX, seed=0, budget=30_000)
