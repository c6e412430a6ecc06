import itertools

import numpy as np
import pytest
import torch
from scipy.stats import norm

from botorch_boop import EarlyStopping, HeteroscedasticGP


def stream(value, step=100):
    return ((value, 10 / n**0.5, n) for n in itertools.count(step, step))


def test_probability_equals_that_of_the_conditioned_gp():
    X = torch.tensor([[0.1], [0.4], [0.9]], dtype=torch.float64)
    model = HeteroscedasticGP(X, 3 * X, torch.full_like(X, 0.01))
    x, y, noise = (torch.tensor([[v]], dtype=torch.float64) for v in (0.7, 2.2, 0.3**2))
    posterior = model.condition_on_observations(x, y, noise=noise).posterior(x)
    expected = norm.sf(2.6, posterior.mean.item(), posterior.variance.sqrt().item())
    for maximize, chance in [(True, expected), (False, 1 - expected)]:
        rule = EarlyStopping.from_model(model, x, 2.6, maximize=maximize)
        assert rule.probability_of_improvement(2.2, 0.3) == pytest.approx(chance)


def test_a_poor_point_stops_as_soon_as_it_is_hopeless():
    # 0.5 below the best is 3.09 standard errors at n = 3,820.
    assert EarlyStopping(best_f=0.0).read(stream(-0.5))[2:] == (3900, "hopeless")


def test_a_good_point_stops_when_precise():
    assert EarlyStopping(best_f=0.0, tolerance=0.1).read(stream(0.0))[2:] == (10_000, "precise")


def test_alpha_zero_never_gives_up():
    rule = EarlyStopping(best_f=0.0, alpha=0, max_effort=500)
    assert rule.read(stream(-1e6))[2:] == (500, "capped")


def test_the_cap_is_not_overshot():
    assert EarlyStopping(max_effort=1050).read(stream(0.0)).effort == 1000
    doubling = ((0.0, 1.0, 100 * 2**k) for k in itertools.count())
    assert EarlyStopping(max_effort=3000).read(doubling).effort == 1600


def test_a_stopped_stream_is_closed():
    closed = []

    def objective():
        try:
            yield from stream(-100.0)
        finally:
            closed.append(True)

    kept_alive = objective()
    EarlyStopping(best_f=0.0).read(kept_alive)
    assert closed


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (1.5, (1.5, None, 1)),
        (torch.tensor(1.5), (1.5, None, 1)),
        (np.array([1.5]), (1.5, None, 1)),
        ((1.5, 0.25), (1.5, 0.25, 1)),
        ((torch.tensor([1.5]), np.float32(0.25), 7), (1.5, 0.25, 7)),
        ([(1.0, 2.0, 1), (1.5, 1.0, 2)], (1.5, 1.0, 2)),
    ],
)
def test_every_form_of_estimate_is_read(given, expected):
    assert EarlyStopping().read(given) == (*expected, "complete")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ((1.0, -0.1), "standard error is negative"),
        ([(1.0, 1.0, 5), (1.0, 1.0, 5)], "must grow"),
        ([(1.0, 1.0, 0)], "effort must be positive"),
        (iter([1.0]), "yielded 1.0"),
        (None, "returned None"),
        ([], "without an estimate"),
    ],
)
def test_a_broken_contract_is_named(given, cause):
    with pytest.raises(ValueError, match=cause):
        EarlyStopping().read(given)
