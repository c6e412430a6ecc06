import math
import pickle
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.sarimax import SARIMAX

from botorch_boop import maximize
from estimators import DoubtfulEstimateWarning
from estimators.smc import ParticleFilter, StateSpaceModel, stochastic_volatility
from estimators.smc.sweep import resample


def noise(shape, generator):
    return torch.randn(shape, generator=generator, dtype=torch.float64)


# An AR(1) seen with noise. The state has a second column, its own lag, to have a shape.
LINEAR = StateSpaceModel(
    lambda n, p, g: noise((n, 2), g) / (1 - p["rho"] ** 2).sqrt(),
    lambda x, p, t, g: torch.stack([p["rho"] * x[:, 0] + noise(len(x), g), x[:, 0]], 1),
    lambda y, x, p, t: (
        -(((y - x[:, 0]) / p["sd"]) ** 2 + math.log(2 * math.pi)) / 2 - p["sd"].log()
    ),
    {"rho": (-0.95, 0.95), "sd": (0.2, 5, "log")},
)


@pytest.fixture(scope="module")
def y():
    rng, x = np.random.default_rng(0), [0.0]
    for shock in rng.normal(size=79):
        x.append(0.8 * x[-1] + shock)
    y = x + 1.5 * rng.normal(size=80)
    y[[0, 30]] = np.nan
    return y


def kalman(y, rho, sd):
    return SARIMAX(y, order=(1, 0, 0), measurement_error=True).loglike([rho, sd**2, 1.0])


def test_it_matches_the_kalman_filter(y):
    value, stderr, _ = next(e for e in ParticleFilter(LINEAR, y)((0.8, 1.5), 0) if e.stderr < 0.03)
    assert value == pytest.approx(kalman(y, 0.8, 1.5), abs=4 * stderr)


@pytest.mark.slow
# Where the sd is too small, some data rightly make the filters collapse. The error must still hold.
@pytest.mark.filterwarnings("ignore:the filters collapse")
@pytest.mark.parametrize("theta", [(0.8, 1.5), (0.8, 1.0), (0.5, 0.9)])
def test_the_first_estimate_is_honest(y, theta):
    likelihood = ParticleFilter(LINEAR, y)
    values, stderrs, _ = np.array([next(likelihood(theta, seed)) for seed in range(200)]).T
    reported = np.sqrt((stderrs**2).mean())
    assert reported / values.std() > 0.7
    if theta == (0.8, 1.5):  # Elsewhere the error also allows for a collapse, which is no scatter.
        assert reported / values.std() < 1.5
    assert abs(values.mean() - kalman(y, *theta)) < reported / 2


@pytest.mark.slow
def test_the_search_finds_kalmans_maximum_and_stops_bad_points_early(y):
    result = maximize(ParticleFilter(LINEAR, y), LINEAR.parameters, seed=0)
    grid = [(r, s) for r in np.linspace(0.6, 0.9, 13) for s in np.linspace(1.2, 1.9, 13)]
    assert kalman(y, *result.x.tolist()) > max(kalman(y, *theta) for theta in grid) - 0.1
    # Where the filters collapse, the error is so large that a point cannot be ruled out at once.
    bad = [e.effort for e in result.history if e.value < result.value - 10]
    assert np.median(bad) == 6 * 128


def test_stochastic_volatility_matches_a_filter_on_a_grid():
    y = np.random.default_rng(1).standard_t(4, size=60)
    x = np.linspace(-5, 5, 501)
    step = stats.norm.pdf(x, 0.9 * x[:, None], 0.4) * 0.02
    law, expected = stats.norm.pdf(x, 0, 0.4 / 0.19**0.5) * 0.02, 0.0
    for value in y:
        law = law * stats.norm.pdf(value, 0, np.exp((x + 0.3) / 2))
        expected, law = expected + np.log(law.sum()), law / law.sum() @ step
    likelihood = pickle.loads(pickle.dumps(ParticleFilter(stochastic_volatility, y)))
    value, stderr, _ = next(e for e in likelihood((0.3, 0.9, 0.4), 0) if e.stderr < 0.02)
    assert value == pytest.approx(expected, abs=4 * stderr)


@pytest.mark.parametrize("in_order", [False, True])
def test_resampling_is_systematic_and_keeps_filters_apart(in_order):
    generator = torch.Generator().manual_seed(0)
    weights, keys = noise((3, 50), generator).exp(), noise((3, 50), generator)
    weights /= weights.mean(1, keepdim=True)
    parents = resample(weights, torch.rand(3, 1, generator=generator), keys if in_order else None)
    counts = torch.bincount(parents, minlength=150).view(3, 50)
    assert ((counts - weights).abs() < 1).all()
    assert (counts.sum(1) == 50).all()
    assert (keys.flatten()[parents].view(3, 50).diff() >= 0).all() == in_order


def test_a_scalar_state_shares_its_seed():
    y = np.random.default_rng(1).standard_t(4, size=60)
    likelihood = ParticleFilter(stochastic_volatility, y)
    points = (0.3, 0.9, 0.4), (0.4, 0.88, 0.42)
    first, second = ([next(likelihood(x, seed)).value for seed in range(30)] for x in points)
    assert np.std(np.subtract(first, second)) < np.std(first) / 2
    assert (likelihood.common_seeds, likelihood.gradient_cost) == (True, math.inf)
    assert not ParticleFilter(LINEAR, y).common_seeds


def test_a_hopeless_point_gives_a_rough_item_at_once():
    def never_the_third(y, x, p, t):
        return x[:, 0] * 0 - (math.inf if t == 2 else 0)

    stream = ParticleFilter(replace(LINEAR, log_observation=never_the_third), [1] * 4)((0.5, 1), 0)
    value, stderr, effort = next(stream)
    assert (value < -math.log(effort), stderr >= 3, effort) == (True, True, 6 * 128)
    with pytest.warns(DoubtfulEstimateWarning, match="can explain row 2.* only a guess"):
        stream.close()


def test_the_smoothed_states_are_kalmans(y):
    exact = SARIMAX(y, order=(1, 0, 0), measurement_error=True).smooth([0.8, 1.5**2, 1.0])
    states = ParticleFilter(LINEAR, y).states((0.8, 1.5), smoothed=True).xs(0, level="entry")
    errors = (states["mean"] - exact.smoothed_state[0]) / states["stderr"]
    assert 0.6 < np.sqrt((errors**2).mean()) < 1.7
    sd = exact.smoothed_state_cov[0, 0] ** 0.5
    assert (states["sd"] / sd).mean() == pytest.approx(1, abs=0.04)


def test_each_observations_log_likelihood_is_kalmans(y):
    exact = SARIMAX(y, order=(1, 0, 0), measurement_error=True).loglikeobs([0.8, 1.5**2, 1.0])
    table = ParticleFilter(LINEAR, y).pointwise((0.8, 1.5))
    errors = ((table["log_likelihood"] - exact) / table["stderr"])[~np.isnan(y)]
    assert 0.7 < np.sqrt((errors**2).mean()) < 1.5
    assert (table["log_likelihood"][np.isnan(y)].abs() < 1e-12).all()


@pytest.mark.parametrize(
    ("log_observation", "cause"),
    [
        (lambda y, x, p, t: x[:, 0] * 0 - (math.inf if t == 2 else 0), "explain row 2"),
        (lambda y, x, p, t: x[:, 0] * (math.nan if t == 1 else 0), r"NaN or \+inf at row 1"),
        (lambda y, x, p, t: x, "log_observation of shape"),
    ],
)
@pytest.mark.filterwarnings("ignore:none of .* particles can explain")
def test_a_broken_model_is_named(log_observation, cause):
    likelihood = ParticleFilter(replace(LINEAR, log_observation=log_observation), [1, 2, 3, 4])
    with pytest.raises(ValueError, match=cause):
        list(islice(likelihood((0.5, 1.0), 0), 20))


def test_the_filtered_states_are_kalmans(y):
    exact = SARIMAX(y, order=(1, 0, 0), measurement_error=True).filter([0.8, 1.5**2, 1.0])
    states = ParticleFilter(LINEAR, y).states((0.8, 1.5)).xs(0, level="entry")
    errors = (states["mean"] - exact.filtered_state[0]) / states["stderr"]
    assert 0.7 < np.sqrt((errors**2).mean()) < 1.5
    sd = exact.filtered_state_cov[0, 0] ** 0.5
    assert states["sd"].to_numpy() == pytest.approx(sd, rel=0.15)
    assert (states["97.5%"] - states["2.5%"]).mean() == pytest.approx(3.92 * sd.mean(), rel=0.02)


@pytest.mark.parametrize("validate", [False, True])
def test_a_partly_missing_row_gets_advice_that_works(validate):
    def naive(y, x, p, t):
        return torch.distributions.Normal(x, 1.0, validate_args=validate).log_prob(y).sum(1)

    def careful(y, x, p, t):
        return naive(y[~y.isnan()], x[:, ~y.isnan()], p, t)

    data = [[0.0, 1.0], [1.0, math.nan], [0.5, 0.5]]
    with pytest.raises(ValueError, match=r"row 1 is partly missing.*~y.isnan"):
        next(ParticleFilter(replace(LINEAR, log_observation=naive), data)((0.5, 1.0), 0))
    assert (
        next(ParticleFilter(replace(LINEAR, log_observation=careful), data)((0.5, 1), 0))[1] < 0.1
    )


def nile_level(variance):
    """The Nile's flow as a level that moves slowly, though it fell at once in 1898."""
    flow = nile.load_pandas().data["volume"].to_numpy()
    model = StateSpaceModel(
        lambda n, p, g: 1100 + 300 * noise(n, g),
        lambda x, p, t, g: x + p["variance"].sqrt() * noise(len(x), g),
        lambda y, x, p, t: -((y - x) ** 2 / 15099 + math.log(2 * math.pi * 15099)) / 2,
        {"variance": (1, 1e5, "log")},
    )
    covariance = 300**2 + variance * np.minimum.outer(*[np.arange(100)] * 2) + 15099 * np.eye(100)
    return ParticleFilter(model, flow), stats.multivariate_normal.logpdf(
        flow - 1100, cov=covariance
    )


@pytest.mark.slow
def test_the_error_is_honest_where_the_state_moves_slowly():
    likelihood, exact = nile_level(30)
    items = [next(e for e in likelihood([30], seed) if e.effort > 3000) for seed in range(100)]
    values, stderrs, _ = np.array(items).T
    # Intervals that cover 95% of the time fail this less than once in 2,000 times.
    assert (abs(values - exact) < 1.96 * stderrs).sum() >= stats.binom.ppf(5e-4, 100, 0.95)


@pytest.mark.slow
def test_filters_that_stay_noisy_are_named():
    with pytest.warns(DoubtfulEstimateWarning, match="moves too slowly"):
        list(islice(nile_level(10)[0]([10], 0), 15))
