import math
from itertools import islice

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal

from estimators import DoubtfulEstimateWarning, chib, distributions


def regression(x, y):
    """Friel and Wyse's radiata pine model in three blocks, and its evidence in closed form.

    The functions take one chain or a batch of them.
    """
    x = x - x.mean()
    design = {"alpha": np.ones_like(x), "beta": x}
    prior = {"alpha": (3000.0, 0.06), "beta": (185.0, 6.0)}
    shape = np.eye(len(y)) + sum(np.outer(design[b], design[b]) / prior[b][1] for b in prior)
    exact = stats.multivariate_t(3000 + 185 * x, shape * 180_000 / 3, df=6).logpdf(y)
    x, y = torch.tensor(x), torch.tensor(y)

    def residuals(s):
        return y - s["alpha"][..., None] - s["beta"][..., None] * x

    def coefficient(name):
        column, (mean, weight) = torch.tensor(design[name]), prior[name]
        total = column @ column + weight
        centre = (column @ y + weight * mean) / total  # The columns are orthogonal.
        return chib.Block(
            lambda s, g: torch.normal(centre, (total * s["tau"]).rsqrt(), generator=g),
            lambda value, s: Normal(centre, (total * s["tau"]).rsqrt()).log_prob(value),
        )

    def rate(s):
        shrinkage = sum(weight * (s[b] - mean) ** 2 for b, (mean, weight) in prior.items())
        return 180_000 + (residuals(s).square().sum(-1) + shrinkage) / 2

    def log_joint(s):
        sd = s["tau"].rsqrt()
        return (
            Normal(0.0, sd[..., None]).log_prob(residuals(s)).sum(-1)
            + sum(Normal(mean, sd / w**0.5).log_prob(s[b]) for b, (mean, w) in prior.items())
            + Gamma(sd.new_tensor(3), 180_000.0).log_prob(s["tau"])
        )

    df = 8.0 + len(y)
    tau = chib.Block(
        lambda s, g: distributions.chi_square(torch.full_like(s["tau"], df), g) / (2 * rate(s)),
        lambda value, s: Gamma(df / 2, rate(s)).log_prob(value),
    )
    blocks = {"alpha": coefficient("alpha"), "tau": tau, "beta": coefficient("beta")}
    start = dict(zip(blocks, y.new_tensor([3000, 1e-5, 185]), strict=True))
    return (blocks, log_joint, start), exact


def probit(design, outcome):
    """Albert and Chib's sampler, with latent utilities z."""
    x, sign = torch.tensor(design), torch.tensor(2.0 * outcome - 1)
    root = torch.linalg.cholesky(x.T @ x + torch.eye(x.shape[1], dtype=x.dtype) / 25)

    def draw_z(s, generator):
        mean = s["beta"] @ x.T
        uniform = torch.rand(mean.shape, generator=generator, dtype=x.dtype)
        return mean - sign * torch.special.ndtri(uniform * torch.special.ndtr(sign * mean))

    def beta(s):
        return distributions.Normal((s["z"] @ x + 0.75 / 25) @ torch.cholesky_inverse(root), root)

    def log_joint(s):
        likelihood = torch.special.log_ndtr(sign * (s["beta"] @ x.T)).sum(-1)
        return likelihood + Normal(0.75, 5.0).log_prob(s["beta"]).sum(-1)

    blocks = {
        "z": chib.Block(draw_z),
        "beta": chib.Block(lambda s, g: beta(s).sample(g), lambda b, s: beta(s).log_prob(b)),
    }
    return blocks, log_joint, {"z": sign, "beta": torch.zeros_like(x[0])}


@pytest.fixture
def simulated():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 4, 12)
    return regression(x, 3000 + 150 * x + rng.normal(0, 300, 12))


@pytest.mark.parametrize("chains", [None, 4])
def test_three_blocks_match_the_closed_form(simulated, chains):
    sampler, exact = simulated
    value, stderr, _ = next(chib.log_evidence(*sampler, seed=0, chains=chains))
    assert stderr < 0.02
    assert value == pytest.approx(exact, abs=4 * stderr)


def test_a_reduced_run_holds_the_earlier_blocks_at_the_point():
    """Three standard normals have correlations of 1/2, and their density integrates to 1."""
    names, sd = "abc", (2 / 3) ** 0.5
    joint = torch.distributions.MultivariateNormal(torch.zeros(3), (torch.eye(3) + 1) / 2)

    def block(name):
        def mean(state):
            return sum(state[other] for other in names if other != name) / 3

        return chib.Block(
            lambda s, g: torch.normal(mean(s), sd, generator=g),
            lambda value, s: Normal(mean(s), sd).log_prob(value),
        )

    def log_joint(state):
        return joint.log_prob(torch.stack([state[name] for name in names], -1))

    blocks, at = {name: block(name) for name in names}, dict.fromkeys(names, torch.tensor(1.0))
    settings = {"at": at, "chains": 32, "burn_in": 20, "first_batch": 50, "check": False}
    value, stderr, _ = next(chib.log_evidence(blocks, log_joint, at, seed=0, **settings))
    assert abs(value) < 4 * stderr < 0.15


@pytest.mark.slow
def test_the_identity_holds_at_a_chosen_point(simulated):
    sampler, exact = simulated
    value, stderr, _ = next(chib.log_evidence(*sampler, seed=0, chains=4, at=sampler[2]))
    assert value == pytest.approx(exact, abs=4 * stderr)
    assert value != next(chib.log_evidence(*sampler, seed=0, chains=4)).value


@pytest.mark.parametrize(("column", "published"), [("x", -310.1283), ("z", -301.7046)])
def test_radiata_pine(shared_data, column, published):
    pines = pd.read_csv(shared_data("radiata_pine.csv")).astype(float)
    sampler, _ = regression(pines[column].to_numpy(), pines["y"].to_numpy())
    value, stderr, _ = next(chib.log_evidence(*sampler, seed=0, chains=8))
    assert stderr < 0.005
    assert value == pytest.approx(published, abs=4 * stderr + 5e-5)


@pytest.mark.parametrize(
    ("columns", "published"),
    [([], -38.50), (["xray"], -35.32), (["log_acid", "xray", "size"], -34.55)],
)
def test_nodal_probit(shared_data, columns, published):
    nodal = pd.read_csv(shared_data("nodal.csv"))
    design = nodal.assign(one=1.0, log_acid=np.log(nodal["acid"]))[["one", *columns]]
    sampler = probit(design.to_numpy(), nodal["ssln"].to_numpy())
    value, stderr, _ = next(chib.log_evidence(*sampler, seed=0, chains=32))
    assert stderr < 0.02
    assert value == pytest.approx(published, abs=4 * stderr + 0.005)  # Two decimals are given.


@pytest.mark.slow
def test_standard_errors_with_latent_data_are_honest_against_quadrature():
    outcome, seeds = np.arange(40) < 3, 100  # Rare successes make the sampler sticky.
    sampler = probit(np.ones((40, 1)), outcome)
    grid = torch.linspace(-6, 3, 9001, dtype=torch.float64)[:, None]
    exact = float(sampler[1]({"beta": grid}).logsumexp(0)) + math.log(0.001)
    runs = [next(chib.log_evidence(*sampler, seed=seed)) for seed in range(seeds)]
    values, stderrs, _ = np.array(runs).T
    reported = np.sqrt(np.mean(stderrs**2))
    assert values.std() / reported == pytest.approx(1, abs=4 / math.sqrt(2 * seeds))
    assert abs(values.mean() - exact) < reported / 2


def test_effort_counts_every_sweep_of_every_run(simulated):
    (blocks, log_joint, start), _ = simulated
    drawn = []

    def draw_beta(state, generator):
        drawn.append(len(state["beta"]))
        return blocks["beta"].draw(state, generator)

    counted = blocks | {"beta": blocks["beta"]._replace(draw=draw_beta)}
    settings = {"chains": 3, "burn_in": 11, "first_batch": 30, "batch_size": 7}
    stream = chib.log_evidence(counted, log_joint, start, seed=0, **settings)
    efforts = [(estimate.effort, sum(drawn)) for estimate in islice(stream, 3)]
    assert efforts == [(246, 246), (288, 288), (330, 330)]


def normal_mean(dimension):
    """μ ~ N(0, I), latent z ~ N(μ, I), and y ~ N(z, I) observed at zero."""
    zeros, sd = torch.zeros(dimension, dtype=torch.float64), math.sqrt(0.5)
    blocks = {
        "z": chib.Block(lambda s, g: torch.normal(s["mu"] / 2, sd, generator=g)),
        "mu": chib.Block(
            lambda s, g: torch.normal(s["z"] / 2, sd, generator=g),
            lambda mu, s: Normal(s["z"] / 2, sd).log_prob(mu).sum(),
        ),
    }

    def log_joint(s):
        return (Normal(0, 1).log_prob(s["mu"]) + Normal(0, 2**0.5).log_prob(s["mu"])).sum()

    return blocks, log_joint, {"z": zeros, "mu": zeros}


def test_a_large_block_warns_once():
    with pytest.warns(DoubtfulEstimateWarning, match="ordinate of mu") as caught:
        list(islice(chib.log_evidence(*normal_mean(1000), seed=0), 2))
    assert len(caught) == 1


def test_one_block_needs_no_average():
    posterior = Normal(torch.tensor(0.5).double(), 0.5**0.5)
    block = chib.Block(lambda s, g: posterior.mean, lambda mu, s: posterior.log_prob(mu))

    def log_joint(s):
        return Normal(0, 1).log_prob(s["mu"]) + Normal(1, 1).log_prob(s["mu"])

    stream = chib.log_evidence({"mu": block}, log_joint, {"mu": posterior.mean}, seed=0)
    assert next(stream)[:2] == pytest.approx((stats.norm.logpdf(1, 0, 2**0.5), 0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": {}}, "start has no value for z, mu"),
        ({"at": {}}, "at has no value for mu"),
        ({"blocks": {"z": chib.Block(print)}}, "no block has a log_density"),
        ({"first_batch": 1}, "first_batch"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_arguments_fail_at_the_call(change, message):
    arguments = dict(zip(["blocks", "log_joint", "start"], normal_mean(2), strict=True), seed=0)
    with pytest.raises(ValueError, match=message):
        chib.log_evidence(**arguments | change)


@pytest.mark.parametrize(
    ("log_joint", "message"),
    [(lambda s: s["mu"], "one number per chain"), (lambda s: -math.inf, "log_joint is -inf")],
)
def test_a_bad_density_is_named(log_joint, message):
    blocks, _, start = normal_mean(2)
    with pytest.raises(ValueError, match=message):
        next(chib.log_evidence(blocks, log_joint, start, seed=0))


def altered(sampler, name, change):
    """With one block's log density replaced by `change(right density, value, state)`."""
    blocks, *rest = sampler
    wrong = blocks[name]._replace(log_density=lambda x, s: change(blocks[name].log_density, x, s))
    return blocks | {name: wrong}, *rest


@pytest.mark.parametrize("chains", [None, 4])
@pytest.mark.parametrize("name", ["alpha", "tau", "beta"])
def test_a_wrong_conditional_is_refused(simulated, name, chains):
    sampler = altered(simulated[0], name, lambda right, x, s: right(1.1 * x, s) + math.log(1.1))
    with pytest.raises(ValueError, match=f"log_density of {name} is not its conditional"):
        next(chib.log_evidence(*sampler, seed=0, chains=chains))


@pytest.mark.parametrize("chains", [None, 4])
def test_a_missing_constant_is_noticed(simulated, chains):
    sampler = altered(simulated[0], "alpha", lambda right, x, s: right(x, s) + 0.92)
    with pytest.warns(DoubtfulEstimateWarning, match="alpha has a log integral of"):
        next(chib.log_evidence(*sampler, seed=0, chains=chains))


def test_a_wrong_conditional_beside_latent_data_is_noticed():
    sampler = altered(normal_mean(5), "mu", lambda right, x, s: right(x, {"z": 0 * s["z"] + 1}))
    with pytest.warns(DoubtfulEstimateWarning, match="log_density of mu"):
        next(chib.log_evidence(*sampler, seed=0))
    sampler = altered(normal_mean(5), "mu", lambda right, x, s: right(2 * x, s) + 5 * math.log(2))
    with pytest.warns(DoubtfulEstimateWarning, match="does not agree with log_joint on average"):
        next(chib.log_evidence(*sampler, seed=0))


def test_a_block_may_integrate_out_a_later_one():
    """a ~ N(0, 1) is drawn from its marginal, and then b ~ N(a, 1)."""
    zero = torch.zeros(()).double()
    blocks = {
        "a": chib.Block(
            lambda s, g: torch.normal(zero, 1.0, generator=g), lambda a, s: Normal(0, 1).log_prob(a)
        ),
        "b": chib.Block(
            lambda s, g: torch.normal(s["a"], 1.0, generator=g),
            lambda b, s: Normal(s["a"], 1).log_prob(b),
        ),
    }

    def log_joint(s):
        return Normal(0, 1).log_prob(s["a"]) + Normal(s["a"], 1).log_prob(s["b"])

    stream = chib.log_evidence(blocks, log_joint, {"a": zero, "b": zero}, seed=0)
    assert next(stream).value == pytest.approx(0, abs=1e-6)
