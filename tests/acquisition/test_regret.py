import itertools

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.cost_aware import GenericCostAwareUtility, InverseCostWeightedUtility
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed

from botorch_boop import EarlyStopping, PeakGP, RegretReduction
from botorch_boop.models.peak.model import local_gp

CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
QUICK = {"num_restarts": 2, "raw_samples": 128}


def hill(X):
    return -60 * (X[..., :1] - 0.55) ** 2 - 200 * (X[..., 1:] - 0.4) ** 2


def peak_gp(n, stderr=0.5, scale=1.0):
    generator = torch.Generator().manual_seed(0)
    X = 0.2 + 0.6 * torch.rand(n, 2, generator=generator, dtype=torch.float64)
    Y = scale * hill(X) + stderr * torch.randn(n, 1, generator=generator, dtype=torch.float64)
    return PeakGP(X, Y, torch.full_like(Y, stderr**2), CUBE)


@pytest.fixture(params=[True, False], ids=["climbing", "refining"])
def model(request):
    model = peak_gp(4, scale=50) if request.param else peak_gp(30)
    assert local_gp(model).climbing == request.param
    return model


def near(model, n=6):
    return torch.from_numpy(local_gp(model).region.sample(np.random.default_rng(0), n, 0.9))


def test_while_climbing_it_is_log_ei():
    model = peak_gp(4, scale=50)
    X = near(model, 2000)[:, None]
    X = X[model.posterior(X).mean.flatten() > local_gp(model).region.top]  # Above the warp.
    expected = LogExpectedImprovement(model, X.new_tensor(local_gp(model).best_f))(X)
    assert len(X) > 10
    assert RegretReduction(model)(X) == pytest.approx(expected, abs=1e-6)


def test_after_that_it_is_the_stakes_that_an_estimate_would_settle():
    model = peak_gp(30)
    local, x = local_gp(model), near(model, 1)
    rivals, stakes = local.samples.stakes(local.tuning.stakes)
    belief = local.posterior.at(np.vstack([x, local.peak, rivals]))
    C, stretch = local.posterior.covariance(belief, belief), local.posterior.unwarp(belief.mean)[1]
    contrasts = C.diagonal()[2:] + C[1, 1] - 2 * C[1, 2:] + 1e-10
    share = (C[0, 2:] - C[0, 1]) ** 2 / (C[0, 0] + (local.noise / stretch[0]) ** 2) / contrasts
    expected = stakes @ share
    assert RegretReduction(model)(x).exp().item() == pytest.approx(expected, rel=1e-3)


def test_it_samples_the_flanks():
    model = peak_gp(30)
    with manual_seed(0):
        x, _ = optimize_acqf(RegretReduction(model), model.trust_bounds, 1, **QUICK)
    assert -12 < hill(x) < -0.5


def test_gradients_are_right(model):
    X = near(model, 4).view(2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(RegretReduction(model), X, atol=1e-3)


def test_a_batch_is_worth_its_points_in_turn():
    model = peak_gp(30)
    a, b = near(model, 2).split(1)
    in_turn = torch.logaddexp(RegretReduction(model)(a), RegretReduction(model, X_pending=a)(b))
    assert RegretReduction(model)(torch.cat([a, b])) == pytest.approx(in_turn, abs=1e-3)


@pytest.mark.parametrize("sequential", [False, True])
def test_batches_spread_out(model, sequential):
    with manual_seed(0):
        acqf = RegretReduction(model)
        X, _ = optimize_acqf(acqf, model.trust_bounds, 3, sequential=sequential, **QUICK)
    assert torch.pdist(X).max() > 0.05


@pytest.mark.parametrize("form", ["plain", "log", "generic"])
def test_a_cost_aware_utility_divides_the_gain(model, form):
    def cost(X):
        return 1 + 9 * X[..., :1]

    utility = InverseCostWeightedUtility(GenericDeterministicModel(cost), log=form == "log")
    if form == "generic":
        utility = GenericCostAwareUtility(lambda X, deltas: deltas / cost(X).sum((-1, -2)))
    X = near(model)[:, None]
    expected = RegretReduction(model)(X) - cost(X).log().flatten()
    assert RegretReduction(model, utility)(X) == pytest.approx(expected)


def test_efforts_give_a_cost_model_only_if_they_differ():
    model = peak_gp(30)
    assert RegretReduction.from_efforts(model, torch.ones_like(model.train_Y)).cost_model is None
    X = near(model)[:, None]
    priced = RegretReduction.from_efforts(model, (5 * model.train_X[:, :1]).exp())
    assert RegretReduction(model)(X) - priced(X).detach() == pytest.approx(5 * X[:, 0, 0], abs=0.4)


def test_another_model_is_refused():
    with pytest.raises(UnsupportedError, match="PeakGP"):
        RegretReduction(SingleTaskGP(CUBE, CUBE[:, :1]))


def stream(x):
    total = 0.0
    for n in itertools.count(1):
        total += torch.randn(()).item()
        yield hill(x).item() + total / n, n**-0.5, n


def test_a_point_on_a_flank_is_hopeless_only_if_it_missed_the_flank():
    model = peak_gp(30)
    stop = EarlyStopping.from_model(model, near(model, 1))
    flank, missed = ([(fall, 5 / n, n) for n in range(1, 100)] for fall in (-5.0, -60.0))
    assert stop.read(iter(flank)).status == "precise"
    assert stop.read(iter(missed))[2:] == (1, "hopeless")


def test_a_pending_point_counts_as_the_first_of_a_batch():
    model = peak_gp(30)
    first, others = near(model, 1), near(model, 6)[1:, None]
    both = RegretReduction(model)(torch.cat([first.expand(5, 1, 2), others], 1)).exp()
    added = RegretReduction(model, X_pending=first)(others).exp()
    assert torch.allclose(RegretReduction(model)(first).exp() + added, both, rtol=1e-4)


@pytest.mark.rate(0.85)
def test_an_estimate_is_read_further_the_more_is_known():
    rules = [EarlyStopping.from_model(peak_gp(n), CUBE.mean(0)) for n in (30, 120, 480)]
    assert [rules[0].tolerance, rules[1].tolerance] == pytest.approx(
        [2 * rules[1].tolerance, 2 * rules[2].tolerance], rel=0.25
    )


def test_another_model_needs_the_value_to_beat():
    with pytest.raises(ValueError, match="best_f"):
        EarlyStopping.from_model(SingleTaskGP(CUBE, CUBE[:, :1]), CUBE[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Optimization failed")  # BoTorch then tries again itself.
def test_a_plain_loop_finds_the_top():
    with manual_seed(0):
        X = torch.rand(6, 2, dtype=torch.float64)
        seen = X.new_tensor([next(stream(x)) for x in X])
        for _ in range(25):
            model = PeakGP(X, seen[:, :1], seen[:, 1:2] ** 2, CUBE)
            x, _ = optimize_acqf(RegretReduction(model), model.trust_bounds, 1, **QUICK)
            reading = EarlyStopping.from_model(model, x).read(stream(x[0]))
            X, seen = torch.cat([X, x]), torch.cat([seen, seen.new_tensor([reading[:3]])])
    assert hill(model.peak) > -0.15
