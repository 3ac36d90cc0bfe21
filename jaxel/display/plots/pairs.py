"""Draws of several variables: each pair's density, with each variable's own on the diagonal."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import ArrayLike

from jaxel.display.plots.style import BLUE, GREY, axes_or_new, plain, style

_BINS = 32
_SHADES = LinearSegmentedColormap.from_list("jaxel", ["white", BLUE, "#002B45"])


def pairs_size(variables: int) -> tuple[float, float]:
    """The size in inches of a pair plot of this many variables."""
    side = min(2.2 + 1.15 * variables, 16)
    return side, side


@style()
def plot_pairs(
    draws: ArrayLike,
    names: Sequence[str],
    *,
    weights: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `draws` of shape (n, variables), weighted or not, as a triangle of panels.

    The panels fill `ax`, which is returned; they are its `child_axes`. A dashed line marks where
    the two variables of a panel are equal.
    """
    draws = np.asarray(draws, dtype=float)
    weights = np.ones(len(draws)) if weights is None else np.asarray(weights, dtype=float)
    count = len(names)
    ax = axes_or_new(ax, size=pairs_size(count))
    ax.set_axis_off()
    ends = np.quantile(draws, [0.001, 0.999], axis=0, weights=weights, method="inverted_cdf")
    edges = [np.histogram_bin_edges([], _BINS, (low, high)) for low, high in ends.T]
    step = 1 / count
    for row in range(count):
        for column in range(row + 1):
            panel = ax.inset_axes((column * step, 1 - (row + 1) * step, 0.9 * step, 0.9 * step))
            if row == column:
                heights = np.histogram(draws[:, row], edges[row], weights=weights)[0]
                panel.stairs(heights, edges[row], fill=True, color=BLUE, alpha=0.5)
                panel.set_yticks([])
                panel.spines["left"].set_visible(False)
            else:
                bins = [edges[column], edges[row]]
                mass = np.histogram2d(draws[:, column], draws[:, row], bins, weights=weights)[0]
                panel.pcolormesh(*bins, mass.T, cmap=_SHADES, vmin=0, rasterized=True)
                panel.plot(edges[column], edges[column], "--", color=GREY, linewidth=0.8)
                panel.set_ylim(edges[row][0], edges[row][-1])
                panel.locator_params(axis="y", nbins=3)
                if column == 0:
                    panel.set_ylabel(plain(names[row], longest=18), fontsize=9)
            panel.set_xlim(edges[column][0], edges[column][-1])
            panel.locator_params(axis="x", nbins=3)
            panel.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
            panel.tick_params(axis="x", labelrotation=45)
            if row == count - 1:
                panel.set_xlabel(plain(names[column], longest=18), fontsize=9)
    return ax
