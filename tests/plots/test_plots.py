import io
import math

import numpy as np
import pytest

from botorch_boop import confidence_region, maximize, plots


def log_likelihood(x, seed):
    return math.nan if x[0] > 4 else (-50 * (x - 2).square().sum(), 0.0)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_every_figure_draws_with_failures_and_dollar_signs(d):
    result = maximize(log_likelihood, {rf"$\nope{i}$": (0, 5) for i in range(d)}, seed=0)
    region = confidence_region(result, log_likelihood)
    for figure in (plots.progress(result), plots.surrogate(result), plots.confidence(region)):
        figure.savefig(io.BytesIO(), dpi=20)
    assert len(figure.axes) == max(1, math.comb(d, 2))


def test_the_drawn_region_is_the_true_one():
    result = maximize(log_likelihood, {"a": (0, 5), "b": (0, 5)}, seed=0)
    axes = plots.confidence(confidence_region(result, log_likelihood)).axes[0]
    edge = axes.collections[0].get_paths()[0].vertices
    assert np.linalg.norm(edge - 2, axis=1) == pytest.approx((5.991 / 100) ** 0.5, rel=0.05)
