"""Likelihoods that drop to zero, and confidence sets in pieces."""

import numpy as np
import pytest
from scipy.special import logsumexp

from botorch_boop import SearchWarning, confidence_region, maximize, sample_posterior
from botorch_boop.inference.edge import Edge


def once(height, sd):
    return lambda x, seed: (height(np.asarray(x)) + sd * np.random.default_rng(seed).normal(), sd)


# Each has the hill's centre, and says which points work.
WALLS = {
    "beside the mode": ([0.5, 0.48], lambda x: x.sum(-1) <= 1),
    "through the mode": ([0.6, 0.58], lambda x: x.sum(-1) <= 1),
    "curved": ([0.5, 0.5], lambda x: np.square(x - 0.35).sum(-1) <= 0.06),
    "a corner": ([0.5, 0.5], lambda x: x.min(-1) < 0.52),
    "one parameter": ([0.5], lambda x: x[..., 0] < 0.45),
    "four parameters": ([0.5] * 4, lambda x: x @ [1, 1, -1, 0.5] < 0.8),
}


def at_a_wall(name, seed):
    """The posterior, the share of its draws that are impossible, and the true log evidence."""
    centre, works = WALLS[name]

    def height(x):
        return np.where(works(x), -np.square(x - centre).sum(-1) / (2 * 0.12**2), -np.inf)[()]

    X = np.random.default_rng(0).random((10**6, len(centre)))
    bounds = {f"x{k}": (0, 1) for k in range(len(centre))}
    posterior = sample_posterior(once(height, 0.3), bounds, seed=seed)
    return posterior, 1 - works(posterior.draws.numpy()).mean(), logsumexp(height(X), b=1e-6)


@pytest.mark.slow
@pytest.mark.rate(0.85)
@pytest.mark.filterwarnings("ignore:.*evaluations failed")
@pytest.mark.parametrize("name", ["beside the mode", "through the mode", "curved"])
def test_hardly_a_draw_is_impossible(name):
    posterior, impossible, evidence = at_a_wall(name, 0)
    assert impossible < 0.01
    assert posterior.log_evidence == pytest.approx(evidence, abs=3 * posterior.log_evidence_stderr)


def test_an_edge_parts_its_points_and_is_straight_between_them():
    rng = np.random.default_rng(0)
    Z, others = rng.normal(size=(2, 400, 3)) / 2
    edge = Edge(Z[Z.sum(1) < 0.2], Z[Z.sum(1) >= 0.2])
    assert (edge.side(Z) * np.sign(0.2 - Z.sum(1))).min() > 0
    assert ((edge.side(others) > 0) == (others.sum(1) < 0.2)).mean() > 0.96


def phase(x):
    return 150 * (np.cos(2 * np.pi * (x[0] - 0.003)) - 1) - (x[1] - 2) ** 2 / 0.18


@pytest.mark.slow
@pytest.mark.rate(0.85)
@pytest.mark.filterwarnings("ignore:the optimum lies on")
def test_a_set_in_two_pieces_is_named_once():
    objective = once(phase, 0.05)
    fit = maximize(objective, {"phase": (0, 1), "b": (0, 5)}, seed=0)
    with pytest.warns(SearchWarning, match="phase has two pieces") as caught:
        region = confidence_region(fit, objective)
    assert not any("flat" in str(each.message) for each in caught)
    with pytest.warns(SearchWarning, match="cut short"):
        pieces = region.pieces()
    assert np.ravel(pieces["phase"]) == pytest.approx([0, 0.0285, 0.9775, 1], abs=0.002)
    assert len(pieces["b"]) == 1
    assert "two pieces" in str(region)


@pytest.mark.filterwarnings("ignore::botorch_boop.SearchWarning")
def test_first_points_that_are_all_impossible_do_not_end_the_search():
    calls = []

    def objective(x, seed):
        calls.append(x)
        return -np.inf if len(calls) < 7 else -(float(x[0] - 0.3) ** 2), 0.0

    assert maximize(objective, {"a": (0, 1)}, seed=0, max_evaluations=14).value > -0.5
