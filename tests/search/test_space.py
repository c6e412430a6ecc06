import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_boop.space.space import Space


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.floats(1e-8, 1e8), st.floats(1.01, 1e6), st.floats(0, 1), st.sampled_from(["log", "linear"])
)
def test_the_unit_cube_maps_into_the_box_and_back(low, ratio, u, scale):
    space = Space({"a": (low, low * ratio, scale)})
    x = space.from_unit(torch.tensor([u], dtype=torch.float64))
    assert low <= x.item() <= low * ratio
    assert space.to_unit(x).item() == pytest.approx(u, abs=1e-9)


def test_the_middle_of_a_log_scale_is_the_geometric_mean():
    space = Space({"a": (0.01, 100, "log"), "b": (-4, 0)})
    assert space.from_unit(torch.full((2,), 0.5)).tolist() == pytest.approx([1, -2])


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ({"a": (1, 0)}, "of a.*reversed"),
        (torch.tensor([[0.0, 2.0], [1.0, 1.0]]), "of x1.*reversed"),
        ({"a": (0, math.inf)}, "finite"),
        ({"a": (math.nan, 1)}, "finite"),
        ({"a": (1, 1)}, "no parameter to search"),
        ({"a": (0, 1, "log")}, "positive for a log scale"),
        ({"a": (0, 1, "ln")}, "low, high"),
        ({"a": 1}, "low, high"),
        (torch.zeros(3, 3), "2 x d"),
        ({}, "no parameter"),
    ],
)
def test_bad_bounds_are_named(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        Space(bounds)


@pytest.mark.parametrize(
    ("bounds", "sides"),
    [
        ([(0, 1), (2, 10), (3, 4)], [(0, 1), (2, 10), (3, 4)]),
        ([(0, 1)], [(0, 1)]),
        ([(1, 2, "log"), (3, 4)], [(1, 2), (3, 4)]),
        ([[0, 0], [1, 5]], [(0, 1), (0, 5)]),
        (torch.tensor([[0, 1], [2, 10]]), [(0, 2), (1, 10)]),
    ],
)
def test_pairs_and_rows_are_told_apart(bounds, sides):
    assert [(p.low, p.high) for p in Space(bounds).parameters] == sides


def test_two_pairs_stay_rows_but_not_in_silence():
    with pytest.warns(UserWarning, match=r"x0 in \(0, 2\) and x1 in \(1, 10\)"):
        assert Space([(0, 1), (2, 10)]).high.tolist() == [2, 10]
    with pytest.raises(ValueError, match="For a pair each"):
        Space([(0, 10), (2, 3)])
