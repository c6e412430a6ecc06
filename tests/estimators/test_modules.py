"""Modules' own parameters, torch's global generator, and why gradients are left out."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch import nn
from torch.distributions import Normal

from botorch_boop import Optimizer, SearchWarning, confidence_region, maximize
from botorch_boop.space.modules import values_of
from estimators import Replicated, SimulatedLikelihood, SimulatedMean, with_module

RNG = np.random.default_rng(0)
X = torch.tensor(RNG.normal(size=(60, 2))).float()
Y = X @ torch.tensor([3.0, -0.5]) + 1 + 1.25**0.5 * torch.tensor(RNG.normal(size=60)).float()


def log_density(line, n, generator):
    """It is in float32, and draws from the global generator. The whole variance is 1.25."""
    return Normal(Normal(line(X)[:, 0], 0.5).rsample((n,)), 1).log_prob(Y)


@pytest.mark.rate(0.9)
def test_a_regression_and_its_intervals_match_least_squares():
    line = nn.Linear(2, 1)
    likelihood, state = SimulatedLikelihood(with_module(line, log_density)), torch.get_rng_state()
    fit = maximize(likelihood, line, seed=0, gradients=True)
    exact = sm.OLS(Y.numpy(), np.c_[X, np.ones(60)]).fit(
        cov_type="fixed scale", cov_kwds={"scale": 1.25}
    )
    assert [*line.weight[0].tolist(), line.bias.item()] == pytest.approx(exact.params, abs=0.05)
    errors = confidence_region(fit, likelihood).stderr
    assert list(errors) == ["weight[0, 0]", "weight[0, 1]", "bias"]
    assert list(errors.values()) == pytest.approx(exact.bse, rel=0.15)
    assert torch.get_rng_state().equal(state)


def test_both_packages_name_them_alike_and_the_module_is_left_as_it_was():
    net = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Linear(2, 2), nn.PReLU())
    net[2].weight, net[0].bias.requires_grad = net[0].weight, False
    before = {name: each.clone() for name, each in net.state_dict().items()}
    function = with_module(net, lambda net, seed: (net(X), net[2].weight.sum().item())[1])
    assert function.parameter_names == tuple(values_of(net))
    assert function(torch.ones(11, dtype=torch.float64), 0) == 4
    assert all(each.equal(before[name]) for name, each in net.state_dict().items())


def test_a_stream_of_a_module_by_ask_and_tell():
    def stream(line, seed):
        for n in (1, 2):
            yield -50 * (line.weight.item() - 2) ** 2, 0.01 / n, n

    line = nn.Linear(1, 1, bias=False)
    optimizer, objective = Optimizer(line, seed=0), with_module(line, stream)
    first = optimizer.ask()
    assert first.x.item() == line.weight.item()
    optimizer.tell(first, *first.run(objective))
    while not optimizer.done:
        optimizer.tell(trial := optimizer.ask(), *trial.run(objective))
    optimizer.result(objective)
    assert line.weight.item() == pytest.approx(2, abs=0.04)


GLOBAL = {
    "mean": SimulatedMean(lambda x, n, generator: x[0] + torch.randn(n)),
    "runs": Replicated(lambda x, seed: x[0] + torch.randn(())),
    "folds": Replicated(lambda x, fold: x[0] + torch.randn(()), seeds="abcdefgh"),
}


@pytest.mark.parametrize("objective", GLOBAL.values(), ids=GLOBAL)
def test_the_global_generator_follows_the_seed_even_on_threads(objective):
    def first(a, seed):
        return next(objective(torch.tensor([a]).double(), seed)).value - a

    state, wanted = torch.get_rng_state(), [first(0.0, seed) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(first, [1.0] * 12, range(12))) == pytest.approx(wanted, abs=1e-6)
    assert len(set(wanted)) > 3
    assert torch.get_rng_state().equal(state)


def test_the_global_generator_does_not_repeat_the_given_one():
    both = SimulatedMean(lambda x, n, g: torch.randn(n) - torch.randn(n, generator=g))
    assert next(both([0.0], 0)).stderr > 0.1


@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
def test_a_plain_objective_that_draws_globally_repeats_itself():
    def run():
        return maximize(lambda x: x[0] + torch.randn(()), {"a": (0, 1)}, seed=0, max_evaluations=4)

    state, first = torch.get_rng_state(), run()
    assert torch.get_rng_state().equal(state)
    torch.rand(1)
    assert run().history == first.history


@pytest.mark.parametrize(
    ("simulate", "words"),
    [
        (lambda x, n, g: x.float()[0] * torch.ones(n), None),
        (lambda x, n, g: x.half().double()[0] * torch.ones(n), None),
        (lambda x, n, g: float(x[0]) * x[0] * torch.ones(n), "leaves torch, by `float`"),
        (lambda x, n, g: x[0] + x.int()[0] * torch.ones(n), "`int`"),
        (lambda x, n, g: x[0] + Normal(x[0], 1).sample((n,)), "`normal` (line"),
        (lambda x, n, g: x[0] * (torch.rand(n) > x[0]), "of test_modules.py"),
        (lambda x, n, g: x[0] + g.normal(size=n), "NumPy"),
    ],
)
def test_why_there_are_no_gradients(simulate, words):
    objective = SimulatedMean(simulate)
    why = objective.why_no_gradients([0.5])
    assert why is None if words is None else words in why
    assert len(next(objective([0.5], 0).with_gradients())) == (3 if words else 5)


@pytest.mark.filterwarnings("ignore:the (search did not converge|optimum lies on)")
def test_a_search_that_is_asked_for_gradients_says_why_it_has_none():
    objective = SimulatedMean(lambda x, n, g: x[0].item() + torch.randn(n, generator=g))
    with pytest.warns(SearchWarning, match="without gradients.*`item`"):
        maximize(objective, {"a": (0, 1)}, gradients=True, max_evaluations=3)
