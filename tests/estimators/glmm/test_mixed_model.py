import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from paper_models import county_model, election_model
from scipy import optimize, sparse, special, stats

from estimators import find_mode, log_evidence
from estimators.glmm import Effect, MixedModel, moran_basis

# The paper's priors are under test here, whether or not they suit the data.
pytestmark = pytest.mark.filterwarnings("ignore:a prior decides")


def read(stream, stderr=0.01):
    return next(e for e in stream if e.stderr < stderr)


def grouped(family, groups=12, each=6, sd=1.0):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(groups), each)
    eta, size = sd * rng.normal(size=groups)[labels], rng.integers(1, 4, len(labels))
    if family == "binomial":
        return rng.binomial(size, special.expit(eta)), labels, {"trials": size}
    if family == "poisson":
        return rng.poisson(size * np.exp(eta)), labels, {"exposure": size}
    return np.exp(eta + rng.normal(size=len(eta))), labels, {}


def quadrature(family, y, labels, size, log_variances):
    """log p(y | σ²) of a model with one grouped effect and nothing else."""
    u = np.linspace(-12, 12, 2401)[:, None]
    if family == "binomial":
        rows = stats.binom.logpmf(y, size, special.expit(u))
    else:
        rows = stats.poisson.logpmf(y, size * np.exp(u))
    groups = rows @ np.eye(labels.max() + 1)[labels]
    priors = (stats.norm.logpdf(u, 0, np.exp(v / 2)) + math.log(0.01) for v in log_variances)
    return np.array([special.logsumexp(groups + prior, 0).sum() for prior in priors])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("shape", [(12, 6, 1.0), (60, 2, 2.0)])
@pytest.mark.slow
def test_evidence_and_variance_match_quadrature(family, shape):
    y, labels, sizes = grouped(family, *shape)
    model = MixedModel(y, effects={"g": labels}, family=family, intercept=False, **sizes)
    grid = np.linspace(-4, 4, 81)
    given = quadrature(family, y, labels, *sizes.values(), grid)
    joint = given + stats.invgamma.logpdf(np.exp(grid), 1) + grid + math.log(0.1)
    value, stderr, _ = read(model.log_evidence(), 0.03)
    assert value == pytest.approx(special.logsumexp(joint), abs=4 * stderr)
    value, stderr, _ = read(model.log_evidence({"g": math.exp(grid[45])}), 0.03)
    assert value == pytest.approx(given[45], abs=4 * stderr)
    row = model.sample(seed=0).to_frame().loc["g_variance"]
    assert row["mean"] == pytest.approx(
        special.softmax(joint) @ np.exp(grid), abs=4 * row["stderr"]
    )


def lognormal_quadrature(y, basis, grid_effect, grid_residual, fixed_variance=100):
    """The evidence by a two-dimensional rule, with the coefficients integrated out."""
    z, design = np.log(y), np.column_stack([np.ones(len(y)), basis])
    gram, score, terms = design.T @ design, design.T @ z, []
    for a in grid_effect:
        prior = np.r_[fixed_variance, np.full(basis.shape[1], np.exp(a))]
        for b in grid_residual:
            inner = np.diag(1 / prior) + gram / np.exp(b)
            squares = (z @ z - score @ np.linalg.solve(inner, score) / np.exp(b)) / np.exp(b)
            log_det = (
                len(y) * (b + np.log(2 * np.pi)) + np.log(prior).sum() + np.linalg.slogdet(inner)[1]
            )
            terms.append(-(squares + log_det) / 2 - a - np.exp(-a) - b - np.exp(-b))
    cell = np.diff(grid_effect)[0] * np.diff(grid_residual)[0]
    return special.logsumexp(terms) + np.log(cell) - z.sum()


@pytest.mark.parametrize("method", ["importance", "chib-jeliazkov", "bridge"])
def test_lognormal_evidence_matches_quadrature(method):
    y, labels, _ = grouped("lognormal")
    grid = np.linspace(-4, 4, 60)
    model = pickle.loads(pickle.dumps(MixedModel(y, effects={"g": labels}, family="lognormal")))
    value, stderr, _ = read(model.log_evidence(method=method))
    assert value == pytest.approx(
        lognormal_quadrature(y, np.eye(12)[labels], grid, grid), abs=4 * stderr
    )


def test_a_variance_with_two_modes():
    """Either the intercept defies its prior, or all the effects are large."""
    rng, labels = np.random.default_rng(1), np.repeat(np.arange(20), 5)
    y = np.exp(12 + rng.normal(0, 0.5, 20)[labels] + rng.normal(0, 0.5, 100))
    grids = np.linspace(-4, 8, 100), np.linspace(-3, 1, 60)
    value, stderr, _ = read(
        MixedModel(y, None, {"g": labels}, family="lognormal", fixed_sd=1).log_evidence()
    )
    assert value == pytest.approx(
        lognormal_quadrature(y, np.eye(20)[labels], *grids, 1), abs=4 * stderr
    )


def test_counts_in_the_billions():
    draws = MixedModel([1e10, 1e10 + 1e5], family="poisson").sample(seed=0)
    assert draws.posterior["fixed"].mean() == pytest.approx(math.log(1e10 + 5e4), abs=1e-6)


@pytest.mark.slow
def test_a_full_covariance_has_the_inverse_wisharts_density():
    y, labels, _ = grouped("lognormal", groups=3)
    effect = Effect(labels, covariance="full", shape=2.0, scale=1.5)
    model = MixedModel(y, effects={"g": effect}, family="lognormal", intercept=False)
    x = np.random.default_rng(0).normal(size=model.dimension) / 2
    root = np.zeros((3, 3))
    root[np.tril_indices(3)] = x[4:]
    logs = root.diagonal().copy()
    np.fill_diagonal(root, np.exp(logs))
    expected = (
        stats.lognorm.logpdf(y, np.exp(x[3] / 2), scale=np.exp(x[:3][labels])).sum()
        + stats.invgamma.logpdf(np.exp(x[3]), 1) + x[3]
        + stats.multivariate_normal.logpdf(x[:3], cov=np.linalg.inv(root @ root.T))
        + stats.wishart.logpdf(root @ root.T, 6, np.eye(3) / 1.5) + 3 * np.log(2) + logs @ [4, 3, 2]
    )  # fmt: skip
    assert model.log_density(torch.tensor(x)).item() == pytest.approx(expected)
    # Integrating the matrix out in closed form gives the same evidence as integrating over it.
    joint, nested = read(log_evidence(model.log_density, x, seed=0)), read(model.log_evidence())
    assert joint.value == pytest.approx(
        nested.value, abs=4 * math.hypot(joint.stderr, nested.stderr)
    )


@pytest.mark.parametrize("covariance", ["iid", "full"])
@pytest.mark.parametrize("method", ["imh", "imh-gibbs", "rw-gibbs", "block-rw-gibbs", "gibbs"])
@pytest.mark.slow
def test_the_papers_samplers_agree_with_the_nested_one(method, covariance):
    y, labels, _ = grouped("lognormal", groups=3, each=30)
    effect = Effect(labels, covariance=covariance, shape=4.0, scale=4.0)
    model = MixedModel(y, effects={"g": effect}, family="lognormal", intercept=False)
    ours = model.sample(seed=0).to_frame()
    theirs = model.sample(seed=1, method=method, chains=24, draws=200).to_frame()
    assert (
        abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["stderr"], theirs["stderr"])
    ).all()


def test_a_random_slope_is_its_basis():
    y, labels, _ = grouped("lognormal")
    x = np.linspace(-1, 1, len(y))
    slope, basis = (
        next(MixedModel(y, x, {"g": effect}, family="lognormal").log_evidence())
        for effect in (Effect(labels, slope=x), np.eye(12)[labels] * x[:, None])
    )
    # The draws are the same, so only rounding differs, and that is far below the standard error.
    assert slope[:2] == pytest.approx(basis[:2], abs=1e-4 * basis.stderr)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"y": [0, 2, 1]}, "exceed its trials, which are 1 by default, but is 2 in row 1"),
        ({"y": [0, 0.5, 1], "family": "poisson"}, "count, but is 0.5 in row 1"),
        ({"family": "lognormal"}, "positive, but is 0 in row 0"),
        ({"family": "gamma"}, "one of binomial"),
        ({"exposure": [1, 1, 1]}, "take no exposure"),
        ({"fixed": [1, math.nan, 2]}, "NaN in row 1"),
        ({"effects": {"g": ["a", None, "b"]}}, "g has no label in row 1"),
        ({"effects": {"g": ["a", "b"]}}, "g has 2 rows"),
        ({"y": pd.Series([0, 1, 1]), "trials": pd.Series([1, 2, 3], [2, 1, 0])}, "indices"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        MixedModel(**{"y": [0, 1, 1], "family": "binomial", **arguments})


def test_moran_basis_is_the_dense_operators_eigenvectors():
    rng = np.random.default_rng(0)
    pairs, x = np.triu(rng.random((40, 40)) < 0.1, 1).astype(float), rng.normal(size=(40, 1))
    design = np.column_stack([np.ones(40), x])
    rest = np.eye(40) - design @ np.linalg.pinv(design)
    expected = np.linalg.eigh(rest @ (pairs + pairs.T) @ rest)[1][:, :-5:-1]
    found = moran_basis(sparse.csr_array(pairs), 4, fixed=x).numpy()
    assert abs(found.T @ expected) == pytest.approx(np.eye(4), abs=1e-8)


def test_moran_basis_forms_no_dense_matrix():
    n = 56**2
    tracemalloc.start()
    moran_basis(sparse.eye_array(n, k=1) + sparse.eye_array(n, k=56), 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n


@pytest.fixture(scope="module")
def data(shared_data):
    return shared_data("election88.csv").parent


@pytest.mark.parametrize(
    ("all_polls", "evidence", "error", "means"),
    [
        (False, -1355.52, 0.01, [-0.095, -1.73, -0.165, 0.194]),
        (True, -7581.46, 0.02, [-0.135, -2.11, 0.38, 0.144]),
    ],
)
@pytest.mark.slow
def test_election(data, all_polls, evidence, error, means):
    model = election_model(data, all_polls)
    value, stderr, _ = read(model.log_evidence())
    assert value == pytest.approx(evidence, abs=4 * math.hypot(stderr, error))
    draws = model.sample(seed=0)
    assert draws.acceptance > 0.6
    names = ["fixed[female]", "fixed[black]", "fixed[female_black]", "state_variance"]
    rows = draws.to_frame().loc[names]
    # The reference has Monte Carlo error of its own, about as large as ours.
    assert (abs(rows["mean"] - means) < 4 * 2**0.5 * rows["stderr"] + 0.0005).all()


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton"])
@pytest.mark.slow
def test_the_election_mode_is_scipys(data, method):
    model = election_model(data, all_polls=False)

    def loss(x):
        gradient, value = torch.func.grad_and_value(model.log_density)(torch.tensor(x))
        return -value.item(), -gradient.numpy()

    start = np.zeros(model.dimension)
    expected = optimize.minimize(loss, start, jac=True, method="L-BFGS-B")
    assert find_mode(model.log_density, start, method=method).value > -expected.fun - 0.01


@pytest.mark.slow
def test_the_election_evidence_from_its_plain_density_though_the_joint_mode_is_poor(data):
    model = election_model(data, all_polls=False)
    value, stderr, _ = next(log_evidence(model.log_density, np.zeros(model.dimension), seed=0))
    assert value == pytest.approx(-1355.52, abs=4 * math.hypot(stderr, 0.01))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "chib-jeliazkov", "bridge"])
def test_the_election_standard_errors_are_honest(data, method):
    model = election_model(data, all_polls=False)
    items = [next(model.log_evidence(seed=seed, method=method)) for seed in range(100)]
    values, stderrs, _ = np.array(items).T
    assert 0.7 < np.sqrt((stderrs**2).mean()) / values.std() < 1.4


@pytest.mark.parametrize(("extra", "expected"), [([], -257.23), (["AGE"], -259.86)])
def test_pima(shared_data, extra, expected):
    pima = pd.read_csv(shared_data("pima.csv"))
    model = MixedModel(
        pima["diabetes"], pima[["NP", "PGC", "BMI", "DP", *extra]], family="binomial"
    )
    value, stderr, _ = read(model.log_evidence())
    assert value == pytest.approx(expected, abs=4 * math.hypot(stderr, 0.003))


def test_the_lognormal_county_model_matches_quadrature(data):
    model = county_model(data, "lognormal", "iid")
    y, basis = (
        pd.read_csv(data / "counties.csv")["population"],
        model._study.rows.effects["space"].design,
    )
    grids = np.linspace(1, 6, 60), np.linspace(0.2, 0.9, 60)
    value, stderr, _ = read(model.log_evidence())
    assert value == pytest.approx(
        lognormal_quadrature(y.to_numpy(), basis.numpy(), *grids), abs=4 * stderr
    )


@pytest.mark.parametrize("family", ["lognormal", "poisson"])
@pytest.mark.parametrize("covariance", ["iid", "full"])
@pytest.mark.slow
def test_the_county_models_are_sampled_well(data, family, covariance):
    assert county_model(data, family, covariance).sample(seed=0, draws=250).acceptance > 0.6
