"""`@pytest.mark.rate(0.95)` says that a test's claim holds in at least 95 runs of 100.

"Converged" is true in about 97 runs of 100, so a test of one run must sometimes see a miss. After
a miss, such a test is run a few more times, each on other random numbers. It fails if they miss so
often that a true rate would give that with a chance of under 1 in 1,000. An exception that is no
failed claim ends it at once.

The test must draw all its random numbers itself, since its fixtures are not made again.
"""

import itertools

import pytest
import shifted_seeds
from scipy.stats import binom

CHANCE, MORE_RUNS = 1e-3, 5
MISSES = AssertionError, pytest.fail.Exception, Warning


def too_many(rate):
    """How many misses among the further runs refute the rate."""
    chances = ((1 - rate) * binom.sf(k - 1, MORE_RUNS, 1 - rate) for k in itertools.count(1))
    count = next(k for k, chance in enumerate(chances, 1) if chance < CHANCE)
    if count > MORE_RUNS:
        raise ValueError(f"a rate of {rate} is too low to be refuted by so few runs")
    return count


def hold(rate, test):
    limit, misses = too_many(rate), []
    for run in range(1 + MORE_RUNS):
        try:
            with shifted_seeds.shifted_further(run):
                test()
        except MISSES as miss:
            misses.append(miss)
        if len(misses) > limit:
            misses[0].add_note(
                f"It missed in {len(misses)} of {run + 1} runs, for a rate of {rate}"
            )
            raise misses[0]
        if not misses or len(misses) + MORE_RUNS - run <= limit:
            return


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    if (marker := pyfuncitem.get_closest_marker("rate")) is not None:
        test = pyfuncitem.obj
        pyfuncitem.obj = lambda **given: hold(*marker.args, lambda: test(**given))
    return (yield)
