"""BoTorch's cost models and utilities mean the same to our acquisitions as to its own."""

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qMultiStepLookahead,
)
from botorch.acquisition.cost_aware import GenericCostAwareUtility, InverseCostWeightedUtility
from botorch.exceptions import UnsupportedError
from botorch.models import AffineFidelityCostModel, SingleTaskGP
from botorch.models.cost import FixedCostModel
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import manual_seed

from botorch_boop import (
    CostAwareAcquisition,
    CostAwareEI,
    HeteroscedasticGP,
    LogCostAwareEI,
    PeakGP,
    RegretReduction,
    effort_features,
    qLogCostAwareEI,
)

CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
X = torch.rand(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = -8 * (X - 0.5).square().sum(-1, keepdim=True)
MODEL = PeakGP(X, Y, torch.full_like(Y, 0.1), CUBE)
POINTS = torch.tensor([[[0.6, 0.3]], [[0.4, 0.7]]], dtype=torch.float64)
LAST = 1 + 5 * POINTS[:, 0, 1]


def sampler():
    return SobolQMCNormalSampler(torch.Size([32]), seed=0)


def affine():
    return AffineFidelityCostModel({-1: 5.0}, fixed_cost=1.0)


LOGS = {
    "EI": lambda cost: CostAwareEI(MODEL, cost, -0.1)(POINTS).log(),
    "log EI": lambda cost: LogCostAwareEI(MODEL, cost, -0.1)(POINTS),
    "q EI": lambda cost: qLogCostAwareEI(MODEL, cost, -0.1, sampler())(POINTS),
    "any": lambda cost: CostAwareAcquisition(LogExpectedImprovement(MODEL, -0.1), cost)(POINTS),
    "regret": lambda cost: RegretReduction(MODEL, cost)(POINTS),
}
COSTS = {
    "affine": affine,
    "by index": lambda: AffineFidelityCostModel({1: 5.0}, fixed_cost=1.0),
    "function": lambda: GenericDeterministicModel(lambda X: 1 + 5 * X[..., -1:]),
    "utility": lambda: InverseCostWeightedUtility(affine()),
    "log utility": lambda: InverseCostWeightedUtility(affine(), log=True),
    "drawn": lambda: InverseCostWeightedUtility(affine(), use_mean=False),
    "generic": lambda: GenericCostAwareUtility(lambda X, gain: gain / (1 + 5 * X[..., 1]).sum(-1)),
}


@pytest.mark.filterwarnings("ignore:.*numerical issues")
@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("acquisition", LOGS)
def test_the_gain_is_divided_by_the_cost_itself(acquisition, cost):
    free = LOGS[acquisition](FixedCostModel(torch.ones(1).double()))
    torch.testing.assert_close((free - LOGS[acquisition](COSTS[cost]())).exp(), LAST)


@pytest.mark.filterwarnings("ignore:.*(unit cube|standardi)")
def test_a_gp_gives_the_cost_on_the_parameters_and_its_log_on_the_features():
    plain = LogExpectedImprovement(MODEL, -0.1)(POINTS)
    on_x = SingleTaskGP(X, 1 + 5 * X[:, 1:])
    expected = on_x.posterior(POINTS).mean.flatten().log()
    torch.testing.assert_close(plain - LOGS["log EI"](on_x), expected)
    on_features = SingleTaskGP(effort_features(MODEL, X, -0.1).detach(), X[:, 1:])
    expected = on_features.posterior(effort_features(MODEL, POINTS, -0.1)).mean.flatten()
    torch.testing.assert_close(plain - LOGS["log EI"](on_features), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("log_effort", [lambda Z: Z[..., 3:4], lambda Z: Z[..., 3, None]])
def test_a_function_that_needs_the_features_gives_a_log(log_effort):
    sd = MODEL.posterior(POINTS).variance.sqrt().flatten()
    priced = LOGS["log EI"](GenericDeterministicModel(log_effort))
    torch.testing.assert_close(LogExpectedImprovement(MODEL, -0.1)(POINTS) - priced, sd)


def test_a_joint_batch_costs_what_its_utility_says():
    baseline, batch = qLogExpectedImprovement(MODEL, -0.1, sampler()), POINTS.transpose(0, 1)
    dearest = GenericCostAwareUtility(lambda X, gain: gain / (1 + 5 * X[..., 1]).amax(-1))
    for cost, expected in ((affine(), LAST.sum()), (dearest, LAST.max())):
        ratio = (baseline(batch) - CostAwareAcquisition(baseline, cost)(batch)).exp()
        torch.testing.assert_close(ratio[0], expected)


@pytest.mark.parametrize("given", [True, False])
def test_knowledge_gradient_is_a_gain_over_the_cost_of_its_candidates_alone(given):
    top = PosteriorMean(MODEL)(MODEL.peak[None])[0].detach()
    baseline = qKnowledgeGradient(MODEL, None, sampler(), current_value=top if given else None)
    tree = torch.cat([POINTS, MODEL.peak.expand(2, 32, 2) + 0.01], 1)
    gain = baseline(tree) - (0 if given else top)
    expected = torch.where(gain > 0, gain / LAST, gain * LAST)
    priced = CostAwareAcquisition(baseline, affine())(tree)
    torch.testing.assert_close(priced, expected, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("model", [MODEL, HeteroscedasticGP(X, Y, torch.full_like(Y, 0.1))])
def test_knowledge_gradient_is_optimised_as_botorchs_own_is(model):
    acquisition = CostAwareAcquisition.from_efforts(qKnowledgeGradient(model, 4), 1 + X[:, :1])
    with manual_seed(0):
        settings = {"num_restarts": 1, "raw_samples": 16, "options": {"maxiter": 5}}
        x, value = optimize_acqf(acquisition, CUBE, 2, **settings)
    assert x.shape == (2, 2)
    assert value.isfinite()


def test_a_look_further_ahead_has_no_one_gain():
    with pytest.raises(UnsupportedError, match="use qKnowledgeGradient"):
        CostAwareAcquisition(qMultiStepLookahead(MODEL, [1], [2]), affine())
