"""The quick part of benchmarks/calibration. A doubt is an error here, unless it is expected."""

import warnings
from functools import partial

import numpy as np
import pytest
from calibration import exact, posteriordb, raw, simulated
from r_examples import REFERENCE, load

from estimators import DoubtfulEstimateWarning

QUICK = ["two modes"]
pytestmark = pytest.mark.filterwarnings("ignore:a prior decides")
SLOW = ["funnel, 10", "schools, non-centred", "overdispersed, 550"]
SLOW += ["schools, centred", "funnel, 10, draws", "unlike modes", "unlike modes, draws"]
SLOW += ["two funnels", "cauchy", "overdispersed, binomial"]


@pytest.mark.parametrize("name", QUICK + [pytest.param(n, marks=pytest.mark.slow) for n in SLOW])
def test_a_known_answer_is_found_without_a_doubt(name):
    assert exact.cases()[name](0) < 4


def test_a_filters_first_estimate_is_seldom_wrong_in_silence():
    """It rests on 16 filters. On hard data 1 in 50 is four errors off, so 3 in 7 has odds 3e-4."""
    silent = 0
    for seed in range(7):
        with warnings.catch_warnings(record=True, action="always") as caught:
            silent += exact.cases()["local level"](seed) > 4 and not caught
    assert silent < 3


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton"])
@pytest.mark.parametrize("unit", [1e-3, 1, 100])
def test_the_mode_is_found_in_any_units_from_every_start(method, unit):
    assert max(exact.unscaled_regression(unit, seed, method) for seed in range(5)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
def test_a_funnel_beside_another_mode_is_never_dropped_in_silence(seed):
    with warnings.catch_warnings(record=True, action="always") as caught:
        z = exact.cases()["funnel beside a normal"](seed)
    assert z < 4 or any(each.category is DoubtfulEstimateWarning for each in caught)


def test_an_observation_that_no_particle_nears_is_named():
    with pytest.warns(DoubtfulEstimateWarning, match=r"collapse at row 50\b"):
        assert exact.filtered(1.0, 20.0, 0) < 4


@pytest.mark.parametrize("seed", range(5))
def test_collapsed_filters_never_rise_above_the_truth(seed):
    likelihood, truth = exact.local_level(noise=0.002)
    with pytest.warns(DoubtfulEstimateWarning, match="collapse"):
        value, stderr, _ = next(likelihood([0.002], seed))
    assert truth - 4 * stderr < value < truth


@pytest.mark.parametrize("name", ["earn_height", "kilpisjarvi", "gp_regr"])
@pytest.mark.slow
def test_posteriordb(shared_data, name):
    assert posteriordb.largest_error(shared_data(f"posteriordb/{name}.json"), 0) < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BVAR, 2, t-sv", "mixed, 200 pairs", "mixed, 200 correlated"])
def test_the_truth_has_a_uniform_rank(name):
    assert simulated.cases()[name](0) < 4


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2, 5])
def test_raw_data_match_a_plain_integral(number):
    if load(REFERENCE[number].data) is None:
        pytest.skip("it needs R with lme4")
    assert raw.scaled(number, 0) < 4


@pytest.mark.parametrize("name", ["sleepstudy, the paper's priors", "Dyestuff, fixed_sd=1e4"])
@pytest.mark.slow
def test_a_tail_that_the_proposal_would_not_reach_is_found(name):
    if load("lme4::sleepstudy") is None:
        pytest.skip("it needs R with lme4")
    assert max(raw.cases()[name](seed) for seed in range(2)) < 4


@pytest.mark.parametrize(("shift", "sd"), [(1, 1), (0, 0.4), (0, 3)])
def test_ranks_expose_a_wrong_sampler(shift, sd):
    def replicate(shift, sd, rng):
        return rng.normal(size=2), rng.normal(shift, sd, (400, 2))

    assert simulated.rarity(partial(replicate, shift, sd), 40, 0) > 4
    assert np.max([simulated.rarity(partial(replicate, 0, 1), 40, s) for s in range(9)]) < 4
