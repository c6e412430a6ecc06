import math

import numpy as np
import pytest
import torch

from botorch_boop import SearchWarning, load_result, maximize

BOX = {"a": (-3, 3), "b": (-3, 3)}


def in_numpy(x):
    return -np.sum((x.astype(float) - 1) ** 2)


def streaming(x):
    for n in range(1, 100):
        yield in_numpy(x), 0.0, n


class Module(torch.nn.Module):
    def forward(self, x):
        return -(x - 1).square().sum()


@pytest.mark.parametrize(
    "objective", [in_numpy, streaming, Module(), lambda x, *, seed: in_numpy(x)]
)
def test_a_function_of_x_alone(objective):
    assert maximize(objective, BOX, seed=0).x.tolist() == pytest.approx([1, 1], abs=0.15)


def test_a_default_that_the_seed_would_replace_is_warned_of():
    with pytest.warns(SearchWarning, match="second argument, scale, is given the seed"):
        maximize(lambda x, scale=1.0: in_numpy(x.numpy()), BOX, seed=0)
    with pytest.raises(TypeError, match=r"it takes \(a, b, c\)"):
        maximize(lambda a, b, c: 0.0, BOX)


def test_an_array_of_two_pairs_is_warned_of():
    with pytest.warns(SearchWarning, match="read as lower, then upper"):
        maximize(in_numpy, np.array([[-3, -2], [2, 3]]), seed=0)


@pytest.mark.parametrize("d", [4, 35])
@pytest.mark.rate(0.95)
def test_a_gradients_error_is_inferred(d, tmp_path):
    def objective(x, seed):
        noise = np.random.default_rng(seed).normal(size=d + 1)
        value, slope = 5 * in_numpy(x.numpy()), -10 * (x.numpy() - 1)
        return value + noise[0], 1.0, 1, slope + 0.2 * noise[1:], math.nan

    result = maximize(objective, [(-3, 3)] * d, seed=0, journal=tmp_path / "a.jsonl")
    assert (result.reason, 5 * in_numpy(result.x.numpy()) > -0.05) == ("converged", True)
    assert len(result.history) < 60 + 3 * d
    assert load_result(tmp_path / "a.jsonl").history == result.history
