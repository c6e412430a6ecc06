import math

import numpy as np
import pytest
import torch
from scipy import special, stats

from estimators import DoubtfulEstimateWarning
from estimators.density import Density
from estimators.distributions import StudentT
from estimators.imh import Draws, laplace, sample, sample_within_gibbs
from estimators.imh.metropolis import metropolis
from estimators.imh.sample import from_proposal
from estimators.proposals.mixture import Mixture
from estimators.proposals.weights import Blend

PRECISION = torch.tensor([[2.0, 0.6], [0.6, 1e-0]]).double()


def normal(x):
    return -(x @ PRECISION * x).sum(-1) / 2


def chained(x):
    """x0 is the log of a gamma(3) variable, and x1 is normal around it."""
    return 3 * x[..., 0] - x[..., 0].exp() - (x[..., 1] - x[..., 0]) ** 2 / 2


def assert_moments_of_chained(draws):
    table = draws.to_frame()
    assert (abs(table["mean"] - special.digamma(3)) < 4 * table["stderr"]).all()
    sd = np.sqrt(special.polygamma(1, 3) + np.array([0, 1]))
    assert (abs(table["sd"] / sd - 1) < 4 / np.sqrt(table["ess"])).all()


def test_laplace_is_exact_for_a_normal():
    found = laplace(normal, [0.0, 0.0])
    assert found.covariance == pytest.approx(PRECISION.inverse())
    assert found.log_evidence == pytest.approx(math.log(2 * math.pi) - PRECISION.logdet() / 2)


@pytest.mark.parametrize(
    "density", [lambda x: x[..., 0] ** 2 - x[..., 1] ** 2, lambda x: -(x.sum(-1) ** 2)]
)
def test_a_hessian_that_is_not_negative_definite_is_repaired(density):
    with pytest.warns(DoubtfulEstimateWarning, match="repaired"):
        found = laplace(density, [0.0, 0.0])
    assert torch.linalg.eigvalsh(found.covariance).min() > 0


def test_the_proposal_is_a_true_multivariate_t():
    t = laplace(normal, [0.0, 0.0]).student(3.0)
    x = t.sample(torch.Generator().manual_seed(0), (4000,))
    assert stats.kstest(-normal(x), stats.f(2, 3).cdf).pvalue > 0.001
    expected = stats.multivariate_t(shape=PRECISION.inverse(), df=3).logpdf(x)
    assert t.log_prob(x).numpy() == pytest.approx(expected)


def test_the_scan_has_the_targets_law():
    """Two states are proposed alike, and one has three times the other's weight."""
    generator, n = torch.Generator().manual_seed(0), 20_000
    heavy = torch.randint(2, (n,), generator=generator).double()
    share = heavy[metropolis(heavy * np.log(3), -np.inf, generator)].mean()
    # The chain's autocorrelation is 1/3, which doubles the variance. Chance exceeds four standard
    # errors once in 16,000 times.
    assert share.item() == pytest.approx(0.75, abs=4 * (2 * 0.75 * 0.25 / n) ** 0.5)


def test_the_scan_never_accepts_a_point_without_density():
    weights = torch.tensor([-math.inf, 0.0, -math.inf, 50.0, 0.0]).double()
    assert metropolis(weights, -math.inf, torch.Generator()).tolist() == [-1, 1, 1, 3, 3]


@pytest.mark.parametrize("start", [[0.0, 0.0], laplace(chained, [math.log(3)] * 2)])
def test_independent_metropolis(start):
    draws = sample(chained, start, seed=0, draws=4000)
    assert_moments_of_chained(draws)
    moved = (np.diff(draws.posterior["x"][..., 0]) != 0).mean()
    assert draws.acceptance == pytest.approx(moved, abs=1e-3)


@pytest.mark.parametrize("method", ["imh-gibbs", "rw-gibbs", "block-rw-gibbs"])
def test_metropolis_within_gibbs(method):
    def second(x, generator):
        return x[:, :1] + torch.randn(len(x), 1, generator=generator)

    around = laplace(chained, [math.log(3)] * 2)
    draws = sample_within_gibbs(
        chained, around, [1], second, seed=0, method=method, chains=32, draws=500
    )
    assert_moments_of_chained(draws)
    low, high = {"imh-gibbs": (0.8, 1), "rw-gibbs": (0.39, 0.49), "block-rw-gibbs": (0.19, 0.29)}[
        method
    ]
    assert low < draws.acceptance < high


@pytest.mark.slow
def test_hamiltonian_chains_take_over_from_a_poor_proposal():
    draws = sample(lambda x: (x - x.exp()).sum(-1), np.zeros(60), seed=0)
    table = draws.to_frame()
    assert draws.method == "hmc"
    assert abs(table["mean"].mean() - special.digamma(1)) < 4 * table["stderr"].mean() / 60**0.5


def test_a_chain_that_sticks_gets_a_warning():
    with pytest.warns(DoubtfulEstimateWarning, match="worth only"):
        sample(normal, laplace(lambda x: 1e4 * normal(x), [3.0, 3.0]), seed=0)


def test_arviz_reads_the_draws_and_agrees_on_their_worth():
    arviz = pytest.importorskip("arviz")
    x = np.random.default_rng(0).normal(size=(4, 2000, 3))
    for t in range(1, 2000):
        x[:, t] += np.array([0.0, 0.5, 0.9]) * x[:, t - 1]
    draws = Draws({"x": x}, 1.0, "none")
    expected = arviz.ess(arviz.convert_to_dataset(draws.posterior))["x"].to_numpy()
    assert draws.ess["x"] == pytest.approx(expected, rel=0.001)


def test_a_chain_that_a_large_weight_holds_is_thinned_and_keeps_the_far_mass():
    """A far mode has 1.5% of the mass, and the proposal gives it a fortieth of that."""

    def blend(share):
        shape = torch.tensor(30.0).double(), torch.eye(1).double()
        parts = [StudentT(shape[0], torch.tensor([at]).double(), shape[1]) for at in (0, 30)]
        return Blend(tuple(map(Mixture.of, parts)), torch.tensor([1 - share, share]).double())

    far, thinned = [], 0
    for seed in range(12):
        density, generator = Density(blend(0.015).log_prob), torch.Generator().manual_seed(seed)
        run = from_proposal(density, blend(0.015 / 40), 1000, 4, generator)
        assert (run.method, run.x.shape) == ("imh", (4, 1000, 1))
        far.append(float((run.x > 15).double().mean()))
        thinned += density.evaluations > 5000
    assert thinned > 0
    assert abs(np.mean(far) - 0.015) < 4 * stats.sem(far)
