import numpy as np
import pytest
from scipy import signal

from botorch_boop import sample_posterior
from estimators import DoubtfulEstimateWarning
from estimators.imh import Draws

arviz = pytest.importorskip("arviz")
SCALES = np.array([[0.1], [1], [1], [10]])
CHAINS = {
    "independent": lambda z: z,
    "zeros and ones": lambda z: (z > 0.5).astype(float),
    "other scales": lambda z: z * SCALES,
    "slow, with heavy tails": lambda z: np.sinh(signal.lfilter([1], [1, -0.98], z)),
    "antithetic": lambda z: signal.lfilter([1], [1, 0.5], z),
    "repeats": lambda z: z.repeat(5, 1)[:, : z.shape[1]],
}


@pytest.mark.parametrize("length", [41, 1000])
@pytest.mark.parametrize("kind", CHAINS)
def test_they_are_arvizs(kind, length):
    x = CHAINS[kind](np.random.default_rng(0).normal(size=(4, length)))
    found = Draws({"x": x}, 1.0, "imh").to_frame().loc["x", ["r_hat", "ess", "stderr"]]
    data = arviz.convert_to_dataset({"x": x})
    expected = [float(each(data)["x"]) for each in (arviz.rhat, arviz.ess, arviz.mcse)]
    assert found.tolist() == pytest.approx(expected, rel=0.01)


def test_chains_that_differ_only_in_scale_get_a_warning():
    z = np.random.default_rng(0).normal(size=(4, 1000))
    Draws({"x": z, "held": 0 * z}, 1.0, "imh")._checked()
    with pytest.warns(DoubtfulEstimateWarning, match=r"disagree on y \(R-hat 1\.[3-9]"):
        Draws({"x": z, "y": z * SCALES}, 1.0, "imh")._checked()
    with pytest.warns(DoubtfulEstimateWarning, match="worth only 1 "):
        Draws({"x": 0 * z}, 0.0, "imh")._checked()


def test_every_name_reaches_arviz():
    x = np.random.default_rng(0).normal(size=(4, 4, 10, 2))
    named = dict(zip(["chain", "draw", "k/n", "k_n"], x, strict=True))
    found = Draws(named, 1.0, "imh", {"draw": ["a", "b"]}).to_arviz().posterior
    assert list(found.data_vars) == ["chain_", "draw_", "k_n_", "k_n"]
    assert (found["draw_"].sel(draw__dim_0="b") == x[1, ..., 1]).all()


@pytest.mark.slow
def test_every_name_of_a_posterior_reaches_arviz():
    bounds = dict.fromkeys(["chain", "k/n"], (-1, 1))
    posterior = sample_posterior(lambda x, seed: (-20 * x.square().sum(), 0.0), bounds, seed=0)
    assert list(posterior.to_arviz().posterior.data_vars) == ["chain_", "k_n"]
