"""Penalties, and the checks of the errors and of the gradients, each on its own."""

import math

import numpy as np
import pytest

from botorch_boop.models.estimates import Estimates
from botorch_boop.search.gradient_check import check_gradients
from botorch_boop.search.penalties import penalties
from botorch_boop.search.repeats import Calibration, Repeats


@pytest.mark.parametrize(
    ("values", "stderr", "expected"),
    [
        ([-1, -5, -1000, -1000], 0.0, [2, 3]),
        ([-1, -5, -1000.2, -999.9], 0.3, [2, 3]),
        ([-1, -5000, -1000, -1000, -1000], 0.0, [2, 3, 4]),
        ([-1, -5, -1000], 0.0, []),
        ([-2, -8, -13.9, -38.9, -40.9, -41.4, -42.1], 0.49, []),
        ([-1, -2, -5, -5.2], 0.3, []),
        ([-12.5, 0, -12.4], 0.1, []),
        ([-16, -9, -4, -1, 0, -1, -4, -9, -16], 0.0, []),
        ([0, -4, -4, -4, -4, -16, -10.9, -15.5], 0.01, []),
        ([3, 3, 3], 0.0, []),
    ],
)
def test_penalties_are_told_from_sound_values(values, stderr, expected):
    n = len(values)
    data = Estimates.of(np.linspace(0, 1, n)[:, None], np.array(values, float), np.full(n, stderr))
    assert np.flatnonzero(penalties(data)).tolist() == expected


def test_repeats_give_the_chi_square_of_a_one_way_analysis():
    X, value = np.array([[0.1], [0.1], [0.5], [0.1], [0.7]]), np.array([1.0, 2.0, 9.0, 6.0, 0.0])
    repeats = Repeats.of_values(Estimates.of(X, value, np.full(5, 2.0)))
    assert (repeats.rows.tolist(), repeats.surprises.sum()) == ([1, 3], pytest.approx(14 / 4))


def test_repeated_gradients_give_their_mahalanobis_distance():
    C, G = np.array([[4.0, 1.9], [1.9, 1.0]]), np.array([[1.0, 2.0], [3.0, 1.0]])
    data = Estimates.of(np.zeros((2, 2)), np.zeros(2), np.ones(2), [(G[0], C), (G[1], 3 * C)])
    gap = G[1] - G[0]
    assert Repeats.of_gradients(data).surprises.sum() == pytest.approx(
        gap @ np.linalg.solve(4 * C, gap)
    )


@pytest.mark.parametrize(("claimed", "factor"), [(1.0, 1), (0.2, 5), (0.0, math.inf)])
@pytest.mark.rate(0.95)
def test_errors_are_corrected_by_what_repeats_show(claimed, factor):
    noise = np.random.default_rng(0).normal(size=(200, 2))
    gradients = [(row[1:], np.full(1, claimed**2)) for row in noise]
    data = Estimates.of(np.zeros((200, 1)), noise[:, 0], np.full(200, claimed), gradients)
    found = Calibration.of(data)
    # The factor has a standard error of 5%.
    assert [found.values.factor, found.gradients.factor] == pytest.approx([factor] * 2, rel=0.15)
    assert found.data.gradient_stderr[0, 0] == pytest.approx(1, rel=0.2)
    assert found.data.stderr[0] == pytest.approx(1 if claimed else math.nan, rel=0.2, nan_ok=True)


def verdict(spoil, seed=0, error=1.0):
    rng, H = np.random.default_rng(seed), np.diag([400.0, 900.0, 200.0])
    X = 0.5 + 0.06 * rng.normal(size=(30, 3))
    G = (0.5 - X) @ H
    value = (G * (X - 0.5)).sum(1) / 2 + 0.1 * rng.normal(size=30)
    gradients = [(spoil(g) + error * rng.normal(size=3), np.full(3, error**2)) for g in G]
    return check_gradients(Estimates.of(X, value, np.full(30, 0.1), gradients), H, 0.05)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda g: -g, "has the wrong sign, in all or some of its components"),
        (lambda g: 10 * g, "10 times too large"),
        (lambda g: g / 3, "3 times too small"),
        (lambda g: g + 30, "biased"),
        (lambda g: g * [1, -1, 1], "some of its components"),
    ],
)
@pytest.mark.rate(0.95)
def test_a_wrong_gradient_is_named(spoil, words):
    assert words in verdict(spoil).fault


@pytest.mark.parametrize("error", [0.0, 1.0, 1000.0])
@pytest.mark.rate(0.98)
def test_a_sound_gradient_is_not_blamed_however_noisy(error):
    assert [verdict(lambda g: g, seed, error).fault for seed in range(5)] == [None] * 5


def test_a_sound_gradient_is_not_blamed_across_a_sharp_ridge():
    """The trapezoid between two sides of −k log |x| has the wrong sign."""
    offset = np.random.default_rng(0).uniform(-0.1, 0.1, (12, 4))
    size = np.square(offset).sum(1) + 1e-8
    gradients = [(-100 * x / each, np.zeros(4)) for x, each in zip(offset, size, strict=True)]
    data = Estimates.of(0.5 + offset, -50 * np.log(size), np.full(12, 0.3), gradients)
    assert check_gradients(data, 1e4 * np.eye(4), 0.05).fault is None


def test_a_few_pairs_cannot_convict_some_of_many_components():
    rng = np.random.default_rng(0)
    X = 0.5 + 0.001 * rng.normal(size=(30, 9))
    slope = np.linspace(500, 900, 9)
    gradients = [(slope * (-1) ** np.arange(9), np.ones(9))] * 30
    data = Estimates.of(X, X @ slope, np.full(30, 0.1), gradients)
    few, many = (check_gradients(data.rows(slice(n)), 100 * np.eye(9), 0.05) for n in (8, 30))
    assert (few.fault, "components" in many.fault) == (None, True)
