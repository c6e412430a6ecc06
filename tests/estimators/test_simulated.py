import itertools
import math
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from inference.weak import LOGIT_BOUNDS, mixed_logit
from scipy import stats
from simulators import LOGIT_TOP, logit_log_density

from botorch_boop import maximize
from estimators import (
    DoubtfulEstimateWarning,
    InverseBinomial,
    SimulatedLikelihood,
    SimulatedMean,
)

# Quantiles and not draws, since the farthest unit decides how hard the problem is.
Y = torch.tensor(stats.norm.ppf((np.arange(60) + 0.5) / 60, scale=2))


def z_scores(estimates, truth):
    return np.array([(each[0] - truth) / each[1] for each in estimates])


def is_calibrated(z):
    """Unbiased, with errors of about the stated size. For 200, each limit is four sds away."""
    return abs(z.mean()) < 4 / len(z) ** 0.5 and 0.75 < z.std() < 1.2


def squares(x, n, generator):
    return (x[0] + x[1] * torch.randn(n, generator=generator)) ** 2


def normal_effects(x, n, generator):
    effects = x[0] + x[1] * torch.randn(n, len(Y), generator=generator, dtype=x.dtype)
    return torch.distributions.Normal(effects, 1.0).log_prob(Y)


def exact(x):
    return torch.distributions.Normal(x[0], (1 + x[1] ** 2).sqrt()).log_prob(Y).sum()


def coin(x, rows, generator):
    return generator.random(len(rows)) < x[0]


def test_a_mean_and_its_gradient_have_honest_errors():
    items = [
        list(itertools.islice(SimulatedMean(squares)([1, 2], s).with_gradients(), 3))[-1]
        for s in range(200)
    ]
    assert is_calibrated(z_scores(items, 5.0))
    assert is_calibrated(z_scores([(e.gradient[0], e.covariance[0, 0] ** 0.5) for e in items], 2.0))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda x, n, generator: generator.normal(x[0], 1, n),
        lambda x, n, generator: float(x[0]) + x[1] * 0 + torch.randn(n, generator=generator),
        lambda x, n, generator: torch.normal(x[0].expand(n), 1.0, generator=generator) + x[1],
    ],
    ids=["numpy", "float", "torch.normal"],
)
def test_a_gradient_that_autograd_would_get_wrong_is_not_given(simulate):
    assert len(next(SimulatedMean(simulate)([1.0, 0.0], 0).with_gradients())) == 3


def test_a_running_mean_has_the_dense_variance():
    drawn = []

    def drifting(x, n, generator):
        drawn.append(generator.normal(len(drawn), 1, n))
        return drawn[-1]

    *_, item = itertools.islice(SimulatedMean(drifting)([0.0], 0), 3)
    kept = np.concatenate(drawn[1:])  # The first call only tries the simulator out.
    assert item[:2] == pytest.approx((kept.mean(), stats.sem(kept)))


def test_a_rare_event_is_waited_for():
    first = next(SimulatedMean(lambda x, n, generator: generator.random(n) < 0.002)([0.0], 3))
    assert first.stderr > 0


def test_the_log_of_a_mean_is_corrected_in_value_and_gradient():
    """Each limit is some four standard errors away, which chance exceeds once in 10,000 times."""
    x, count = torch.tensor([0.3, 1.5], dtype=torch.float64, requires_grad=True), 150
    truth, slope = exact(x).item(), torch.autograd.grad(exact(x), x)[0][1].item()
    items = [next(SimulatedLikelihood(normal_effects)(x, s).with_gradients()) for s in range(count)]
    logs = normal_effects(x.detach(), 64 * count, torch.Generator().manual_seed(0))
    plain = logs.view(count, 64, -1).logsumexp(1).sum(1) - 60 * math.log(64)
    errors = np.array([e.value for e in items]) - truth
    assert abs(errors.mean()) < 4 * stats.sem(errors) < truth - plain.mean()
    covered = np.sum(np.abs(z_scores(items, truth)) < 1.96)
    assert covered >= stats.binom.ppf(5e-5, count, 0.95)
    # A few draws carry the farthest unit, which leaves the gradient a bias of a quarter of its sd.
    errors = np.array([e.gradient[1] for e in items]) - slope
    assert abs(errors.mean()) < errors.std() / 4 + 4 * stats.sem(errors)


@pytest.mark.slow
def test_the_gradients_error_is_honest_once_no_few_draws_carry_a_unit():
    x = torch.tensor([0.3, 1.5], dtype=torch.float64, requires_grad=True)
    objective = SimulatedLikelihood(normal_effects, first_draws=2048)
    items = [next(objective(x, seed).with_gradients()) for seed in range(200)]
    pairs = [(e.gradient[1], e.covariance[1, 1] ** 0.5) for e in items]
    assert is_calibrated(z_scores(pairs, torch.autograd.grad(exact(x), x)[0][1].item()))


def test_weights_that_stay_heavy_are_warned_of_and_counted():
    x = torch.tensor([9.0, 1.0], dtype=torch.float64)
    with pytest.warns(DoubtfulEstimateWarning, match="still carry unit"):
        item = next(e for e in SimulatedLikelihood(normal_effects)(x, 0) if e.effort > 5000)
    assert item.stderr > 10


def test_memory_does_not_grow_with_the_effort():
    stream = SimulatedLikelihood(lambda x, n, generator: generator.normal(size=(n, 500)))([0.0], 0)
    tracemalloc.start()
    next(e for e in stream if e.effort > 10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


def test_inverse_binomial_sampling_is_unbiased_with_honest_errors():
    responses = np.arange(100) < 10
    streams = [InverseBinomial(coin, responses)([0.15], seed) for seed in range(300)]
    truth = stats.bernoulli(0.15).logpmf(responses).sum()
    for _ in range(2):
        assert is_calibrated(z_scores(map(next, streams), truth))


def test_simulations_after_the_last_match_do_not_count():
    clock = itertools.count(1)

    def every_23rd(x, rows, generator):
        return [next(clock) % 23 == 0 for _ in rows]

    # A single trial waits for 64 matches, and the last of them comes at simulation 23 x 64.
    item = next(e for e in InverseBinomial(every_23rd, [1])([0.0], 0) if e.effort >= 23 * 64)
    assert item.effort > 23 * 64
    assert item.value == pytest.approx(-sum(1 / k for k in range(64, 23 * 64)))


@pytest.mark.parametrize(("share", "most"), [(0.5, 20), (0.01, 400)])
def test_a_point_at_which_no_match_can_come_is_given_up(share, most):
    responses = np.arange(600) < 600 * share
    stream = InverseBinomial(coin, responses)([0.0], 0)
    first, second = next(stream), next(stream)
    assert first.effort < most * 600
    assert second.value < first.value < -first.stderr < -600 * share


def test_rows_of_responses_in_torch():
    def dice(x, rows, generator):
        return torch.randint(0, 2, (len(rows), 2), generator=generator)

    item = next(e for e in InverseBinomial(dice, [[0, 1], [1, 1]])([0.0], 0) if e.stderr < 0.03)
    assert item.value == pytest.approx(2 * math.log(0.25), abs=0.1)


@pytest.mark.parametrize(
    "objective",
    [SimulatedMean(squares), SimulatedLikelihood(normal_effects), InverseBinomial(coin, [0, 1])],
    ids=lambda each: type(each).__name__,
)
def test_they_pickle_and_follow_their_seed(objective):
    copy = pickle.loads(pickle.dumps(objective))
    assert next(copy([0.4, 1], 1)) == next(objective([0.4, 1], 1)) != next(objective([0.4, 1], 2))


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda: SimulatedMean(lambda x, n, generator: 1.0), "must give n numbers"),
        (lambda: SimulatedLikelihood(lambda x, n, g: np.zeros((7, n))), "n x units"),
        (lambda: SimulatedMean(lambda x, n: 0), "fails with torch's objects"),
        (lambda: InverseBinomial(lambda x, rows, g: [1], [0, 1, 1]), "one response for each"),
        (lambda: InverseBinomial(coin, Y), "continuous"),
    ],
)
def test_a_slip_in_the_simulator_is_named(objective, message):
    with pytest.raises((ValueError, TypeError), match=message):
        next(objective()([0.5], 0))


def test_a_search_reaches_the_exact_top():
    result = maximize(
        SimulatedLikelihood(normal_effects), {"mean": (-3, 3), "sd": (0.2, 5)}, seed=0
    )
    top = exact(torch.stack([Y.mean(), (Y.var(correction=0) - 1).sqrt()]))
    assert top - exact(result.x) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_mixed_logit_reaches_its_top(seed):
    result = maximize(SimulatedLikelihood(logit_log_density), LOGIT_BOUNDS, seed=seed)
    regret = LOGIT_TOP - float(mixed_logit(24)[0](result.x))
    assert -0.01 < regret < 0.05


def test_equal_draws_are_not_taken_for_exact_by_rounding():
    objective = SimulatedMean(lambda x, n, rng: x[0] - 1000 * (rng.random(n) < 0.002))
    assert min(next(objective([0.3], seed)).stderr for seed in range(20)) > 0.1


def in_place(x, z):
    result = x[0] * z
    result[z > x[1]] = 0
    return result


@pytest.mark.parametrize(
    ("function", "followed"),
    [
        (lambda x, z: x[0] * (z > x[1]), False),
        (lambda x, z: x[0] * z + float(x[1]), False),
        (lambda x, z: x[0] * z + x[0].detach() * x[1], False),
        (lambda x, z: (x[0] + z).floor() + x[1], False),
        (lambda x, z: x[0] * torch.stack([z, x[1] - z]).argmax(0), False),
        (in_place, False),
        (lambda x, z: torch.minimum(x[0], z.to(x)) + x[1] * torch.ones_like(x[0] * z), True),
        (lambda x, z: x[0] * (z > 0) + torch.stack([z, x[1] - z]).max(0).values, True),
        (lambda x, z: torch.distributions.Normal(x[0] + z, x[1]).log_prob(torch.tensor(1)), True),
        (
            lambda x, z: torch.distributions.Poisson((x[0] + z).exp()).log_prob(z.abs().round()),
            True,
        ),
    ],
)
def test_a_gradient_is_given_only_if_autograd_misses_nothing(function, followed):
    def simulate(x, n, generator):
        assert x[0] + x[1] <= 1  # The point lies on a constraint.
        return function(x, torch.randn(n, generator=generator))

    estimate = next(SimulatedMean(simulate)([0.75, 0.25], 0).with_gradients())
    assert hasattr(estimate, "gradient") == followed
