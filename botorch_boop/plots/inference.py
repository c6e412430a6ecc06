"""Profile likelihoods, and a posterior's marginals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from botorch_boop.inference.posterior import Posterior
from botorch_boop.inference.region import ConfidenceRegion, findings
from botorch_boop.plots.canvas import BLUE, GREY, ORANGE, choose, label_axis, panels, plain

_MOST_PROFILES, _MOST_CORNER, _BINS = 12, 6, 40
# The shares of the mass within the contours, and that left out of view on each side.
_MASSES, _TAIL = (0.9, 0.5), 0.002


def profiles(region: ConfidenceRegion, params: Sequence[str] | None = None) -> Figure:
    """Each parameter's profile log likelihood, in a band of two Monte Carlo errors.

    Its interval is where the curve lies above the horizontal line.

    Example:
        >>> from botorch_boop import confidence_region, maximize
        >>> def log_likelihood(x, seed):
        ...     return -50 * (x - 2).square().sum(), 0.0
        >>> result = maximize(log_likelihood, {"a": (0, 5), "b": (0, 5)}, seed=0)
        >>> profiles(confidence_region(result, log_likelihood)).axes[1].get_xlabel()
        'b'
    """
    space, found = region.result.space, findings(region)
    chosen, top = (
        choose(space.free_names, params, _MOST_PROFILES),
        found.surface.top + found.surface.level,
    )
    figure, all_axes = panels(len(chosen))
    for axes, axis in zip(all_axes, chosen, strict=True):
        parameter = space.parameters[space.free[axis]]
        x, height, stderr = region.profile(parameter.name).to_numpy().T
        axes.fill_between(x, height - 2 * stderr, height + 2 * stderr, color=BLUE, alpha=0.2, lw=0)
        axes.plot(x, height, color=BLUE)
        axes.axhline(top - found.question.drop, color=ORANGE, linewidth=0.8)
        axes.axvline(region.result.params[parameter.name], color=GREY, linewidth=0.8, linestyle=":")
        axes.set_ylim(top - 1.8 * found.question.drop, top + 0.2 * found.question.drop)
        label_axis(axes, "x", parameter.name, x.min(), x.max(), parameter.log)
    figure.supylabel("profile log likelihood", fontsize=10)
    figure.suptitle(f"The {100 * region.level:g}% intervals lie above the line", fontsize=10)
    return figure


def corner(posterior: Posterior, params: Sequence[str] | None = None) -> Figure:
    """Each parameter's histogram, and for each pair the contours that hold 50% and 90%.

    Args:
        posterior: What `sample_posterior` returned.
        params: The parameters to show. The default is the first six that were not held.

    Example:
        >>> from botorch_boop import sample_posterior
        >>> def log_likelihood(x, seed):
        ...     return -50 * (x - 2).square().sum(), 0.0
        >>> len(corner(sample_posterior(log_likelihood, {"a": (0, 5), "b": (0, 5)}, seed=0)).axes)
        3
    """
    draws = posterior.draws.cpu().numpy()
    varies = np.ptp(draws, axis=0) > 0
    names = [name for name, each in zip(posterior.names, varies, strict=True) if each]
    chosen = choose(names, params, _MOST_CORNER)
    columns, count = draws[:, varies][:, chosen].T, len(chosen)
    ranges = np.quantile(columns, [_TAIL, 1 - _TAIL], axis=1).T
    figure, all_axes = panels(count**2, count, (2.1, 1.9))
    for (i, j), axes in zip(np.ndindex(count, count), all_axes, strict=True):
        if j > i:
            axes.remove()
            continue
        if i == j:
            axes.hist(
                columns[i], _BINS, range=ranges[i], color=BLUE, alpha=0.6, histtype="stepfilled"
            )
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            counts, x, y = np.histogram2d(columns[j], columns[i], _BINS, ranges[[j, i]])
            density = gaussian_filter(counts, 1.0)
            heights = np.sort(density, axis=None)[::-1]
            levels = heights[np.searchsorted(heights.cumsum() / heights.sum(), _MASSES)]
            axes.plot(columns[j][:1000], columns[i][:1000], ".", color=GREY, ms=1, alpha=0.3)
            middles = (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2
            axes.contour(*middles, density.T, np.unique(levels), colors=BLUE, linewidths=1)
            axes.set(ylim=ranges[i], ylabel=plain(names[chosen[i]]) if j == 0 else "")
            axes.tick_params(labelleft=j == 0)
        axes.set(xlim=ranges[j], xlabel=plain(names[chosen[j]]) if i == count - 1 else "")
        axes.tick_params(labelbottom=i == count - 1)
        axes.locator_params("x", nbins=4)
    return figure
