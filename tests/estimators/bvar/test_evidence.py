import math
import pickle
from itertools import islice, pairwise, product

import numpy as np
import pytest
import torch
from scipy import special, stats

from botorch_boop.cli.bvar.model import load_model
from estimators import DoubtfulEstimateWarning
from estimators.bvar import SteadyStateBVAR, chains

LAMBDAS = (0.3, 0.5, 1.0)
REFERENCE = {
    "medium": {
        (0.1, 0.5, 1): -3093.71,
        (0.27, 0.43, 0.76): -3064.88,
        (0.3, 0.38, 0.69): -3064.98,
        (0.3, 0.4, 0.9): -3065.06,
        (3, 0.9, 0.2): -3288.22,
        (0.02, 0.05, 4): -3275.99,
        (0.267, 0.4, 0.667): -3064.78,
    },
    "large": {
        (0.1, 0.5, 1): -7734.67,
        (0.3, 0.4, 0.9): -7690.87,
        (0.52, 0.11, 1.79): -7574.89,
        (0.51, 0.094, 1.48): -7571.50,
    },
}


def until(stream, stderr):
    return next(estimate for estimate in islice(stream, 20) if estimate.stderr <= stderr)


def assert_agree(first, second):
    assert first[0] == pytest.approx(second[0], abs=4 * math.hypot(first[1], second[1]))


def one_series(y, mean, sd, lambda1, own_lag_mean):
    """An AR(1) model and its evidence: σ² in closed form, and a grid over (π, ψ)."""
    pi, d_pi = np.linspace(-1, 1.5, 2501, retstep=True)
    psi, d_psi = np.linspace(min(mean, 0) - 7 * sd, max(mean, 0) + 7 * sd, 1501, retstep=True)
    filtered, pi, t = y[1:] - pi[:, None] * y[:-1], pi[:, None], len(y) - 1
    level = filtered.mean(1, keepdims=True) - (1 - pi) * psi
    squares = t * (filtered.var(1, keepdims=True) + level**2)
    log_joint = special.gammaln(t / 2) - t / 2 * np.log(np.pi * squares)
    log_joint += stats.norm.logpdf(pi, own_lag_mean, lambda1) + stats.norm.logpdf(psi, mean, sd)
    model = SteadyStateBVAR(
        y, lags=1, steady_state_mean=mean, steady_state_sd=sd, own_lag_mean=own_lag_mean
    )
    return model, special.logsumexp(log_joint) + math.log(d_pi * d_psi)


@pytest.fixture
def model(simulate):
    return SteadyStateBVAR(simulate(60, 2), lags=2, steady_state_mean=0, steady_state_sd=1)


@pytest.mark.parametrize("method", ["bridge", "chib"])
@pytest.mark.parametrize(
    ("root", "mean", "sd"),
    [(0.5, 0, 1), (0.99, 0, 20), (0.5, 8, 1)],
    ids=["stationary", "near unit root", "prior far from the data"],
)
def test_one_series_matches_quadrature(simulate, method, root, mean, sd):
    model, exact = one_series(simulate(100, 1, root)[:, 0], mean, sd, 0.3, 0.5)
    *_, estimate = islice(model.log_evidence(LAMBDAS, 0, method=method), 3)
    assert_agree(estimate, (exact, 0))


def test_dogmatic_priors_leave_the_wishart_integral(simulate):
    y, t, n = simulate(50, 4), 49, 4
    model = SteadyStateBVAR(y, lags=1, steady_state_mean=1, steady_state_sd=1e-7, own_lag_mean=0.5)
    residuals = (y[1:] - 1) - 0.5 * (y[:-1] - 1)
    log_det = np.linalg.slogdet(np.pi * residuals.T @ residuals)[1]
    exact = special.multigammaln(t / 2, n) - t / 2 * log_det
    assert_agree(until(model.log_evidence((1e-8, 1, 1), 0), 0.005), (exact, 0))


def test_a_dominant_mode_near_a_distant_prior_is_found(simulate):
    # At the data's steady state the prior is wrong by 20 sds; huge shocks explain the data better.
    y, t = simulate(21, 1, root=0)[:, 0], 20
    psi, step = np.linspace(-20, 300, 32_001, retstep=True)
    squares = ((y[1:, None] - psi) ** 2).sum(0)
    log_joint = special.gammaln(t / 2) - t / 2 * np.log(np.pi * squares)
    exact = special.logsumexp(log_joint + stats.norm.logpdf(psi, 200, 10), b=step)
    model = SteadyStateBVAR(y, lags=1, steady_state_mean=200, steady_state_sd=10)
    assert_agree(next(model.log_evidence((1e-6, 1, 1), 0)), (exact, 0))


@pytest.mark.parametrize("lambdas", [LAMBDAS, (1, 1e-6, 0), (0.1, 4, 2)])
@pytest.mark.slow
def test_the_two_methods_agree_with_a_regime_dummy(simulate, lambdas):
    x = np.column_stack([np.ones(80), np.arange(80) >= 50])
    y = simulate(80, 3) + x @ [[1, 1, 1], [2, 0, -2]]
    model = SteadyStateBVAR(y, lags=2, steady_state_mean=0, steady_state_sd=2, deterministic=x)
    streams = (model.log_evidence(lambdas, 0, method=method) for method in ("bridge", "chib"))
    assert_agree(*(until(stream, 0.02) for stream in streams))


def test_units_and_levels_change_only_the_jacobian(simulate):
    y, units, levels = simulate(60, 3), np.array([1e9, 1, 1e-7]), np.array([0, 1e7, 1e-3])
    plain = SteadyStateBVAR(y, lags=2, steady_state_mean=0, steady_state_sd=1)
    wild = SteadyStateBVAR(
        y * units + levels, lags=2, steady_state_mean=levels, steady_state_sd=units
    )
    expected, stderr, _ = until(plain.log_evidence(LAMBDAS, 0), 0.02)
    actual = until(wild.log_evidence(LAMBDAS, 1), 0.02)
    assert_agree(actual, (expected - 58 * np.log(units).sum(), stderr))


@pytest.mark.parametrize(
    ("preset", "stderr", "reference_stderr"),
    [("medium", 0.03, 0.01), ("large", 0.1, 0.05)],
)
@pytest.mark.slow
def test_reference_values(shared_data, preset, stderr, reference_stderr):
    model = load_model(shared_data("fred_qd.csv"), preset, "2017Q2")
    for lambdas, reference in REFERENCE[preset].items():
        estimate = until(model.log_evidence(lambdas, 0), stderr)
        combined = math.hypot(estimate.stderr, reference_stderr)
        assert estimate.value == pytest.approx(reference, abs=4 * combined), lambdas


def assert_first_items_are_honest(model, lambdas, exact):
    runs = [next(model.log_evidence(lambdas, seed)) for seed in range(50)]
    values, stderrs, _ = np.array(runs).T
    reported = np.sqrt(np.mean(stderrs**2))
    assert 0.7 < values.std(ddof=1) / reported < 1.4
    assert abs(values.mean() - exact) < reported / 2


@pytest.mark.slow
@pytest.mark.parametrize("lambdas", [(0.267, 0.4, 0.667), (3, 0.9, 0.2), (0.02, 0.05, 4)])
def test_first_items_are_honest_on_the_medium_model(shared_data, lambdas):
    model = load_model(shared_data("fred_qd.csv"), "medium", "2017Q2")
    assert_first_items_are_honest(model, lambdas, until(model.log_evidence(lambdas, 50), 0.005)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("root", "mean", "sd"),
    [
        (0.5, 0, 1),
        (0.99, 0, 20),
        # This posterior has two modes. A chain sometimes lingers in the minor one, and says so.
        pytest.param(0.5, 8, 1, marks=pytest.mark.filterwarnings("ignore:the Gibbs chains differ")),
    ],
)
def test_first_items_are_honest_against_quadrature(simulate, root, mean, sd):
    model, exact = one_series(simulate(100, 1, root)[:, 0], mean, sd, 0.3, 0.5)
    assert_first_items_are_honest(model, LAMBDAS, exact)


@pytest.mark.slow
@pytest.mark.parametrize("lambdas", [(0.1, 0.1, 1), (5, 1, 0), (0.01, 0.01, 5)])
def test_the_first_item_holds_up_for_many_persistent_series(simulate, lambdas):
    y = simulate(240, 21, root=0.99)
    model = SteadyStateBVAR(y, lags=4, steady_state_mean=0, steady_state_sd=7, own_lag_mean=0.9)
    patient = model.log_evidence(lambdas, 1, burn_in=80, first_batch=40)
    assert_agree(next(model.log_evidence(lambdas, 0)), next(patient))


def test_every_corner_of_the_box_gives_a_precise_first_item():
    model = load_model()
    for lambdas in product((0.01, 5), (0.01, 1), (0, 5)):
        assert next(model.log_evidence(lambdas, 0)).stderr < 0.2


def test_effort_counts_sweeps_proposals_scouts_and_reduced_runs(model):
    settings = {"chains": 4, "burn_in": 20, "first_batch": 100, "batch_size": 10}
    for method, efforts in {"bridge": [880, 960], "chib": [24 + 960, 24 + 1040]}.items():
        stream = model.log_evidence(LAMBDAS, 0, method=method, **settings)
        assert [estimate.effort for estimate in islice(stream, 2)] == efforts


def test_the_stream_starts_cheaply_and_grows_geometrically(model):
    items = list(islice(model.log_evidence(LAMBDAS, 0), 8))
    assert items[0].effort < 500
    assert all(1.25 < later.effort / earlier.effort < 1.4 for earlier, later in pairwise(items))
    assert items[-1].stderr < items[0].stderr / 2


@pytest.mark.parametrize("method", ["bridge", "chib"])
def test_a_pickled_objective_repeats_its_stream_and_leaves_torch_alone(model, method):
    before = torch.get_rng_state()
    copy = pickle.loads(pickle.dumps(model.log_evidence))
    stream = copy(torch.tensor(LAMBDAS, dtype=torch.float64), 3, method=method)
    first = next(stream)
    assert first == next(model.log_evidence(LAMBDAS, 3, method=method))
    assert first != next(model.log_evidence(LAMBDAS, 4, method=method))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.is_grad_enabled()


def test_chibs_method_warns_about_hundreds_of_coefficients(simulate):
    model = SteadyStateBVAR(simulate(100, 15), lags=2, steady_state_mean=0, steady_state_sd=1)
    with pytest.warns(DoubtfulEstimateWarning, match="ordinate of coefficients"):
        next(model.log_evidence((1, 1, 1), 0, method="chib", chains=4))


def test_poor_overlap_warns(simulate):
    model = SteadyStateBVAR(simulate(100, 20), lags=2, steady_state_mean=0, steady_state_sd=1)
    with pytest.warns(DoubtfulEstimateWarning, match="overlaps the posterior in only"):
        next(model.log_evidence((1, 0.1, 1), 0, chains=2, burn_in=4, first_batch=16))


def test_chains_in_two_modes_warn(simulate, monkeypatch):
    # Either the prior is wrong by 14 sds, or the shocks are huge; both fit about equally well.
    monkeypatch.setattr(chains, "_LONGEST_WARM_UP", 60)
    y = simulate(21, 1, root=0)
    model = SteadyStateBVAR(y, lags=1, steady_state_mean=137, steady_state_sd=10)
    # One proposal fits two modes poorly, so there may be a warning of that too.
    with pytest.warns(DoubtfulEstimateWarning) as caught:
        next(model.log_evidence((1e-6, 1, 1), 0))
    assert "chains" in str(caught[0].message)
