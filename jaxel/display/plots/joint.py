"""Contours of a density of two variables, with its marginals along the edges."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from jaxel.display.plots.density import visible_height, visible_range
from jaxel.display.plots.style import BLUE, LINE_STYLES, ORANGE, axes_or_new, plain, style

_MARGIN = 0.16  # a marginal's height, as a share of the main panel's
# An event that is given as a function is tested at this many points along each axis, to shade it.
_EVENT_POINTS = 600


@style()
def plot_joint(
    x: ArrayLike,
    y: ArrayLike,
    density: ArrayLike,
    *,
    levels: Mapping[float, float],
    marginals: Sequence[tuple[ArrayLike, ArrayLike]],
    labels: Sequence[str],
    shaded: ArrayLike | Callable[..., ArrayLike] | None = None,
    shade_label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the HPD regions of a joint density, and return the main Axes.

    Args:
        x, y, density: Two-dimensional arrays of one shape. The grid may be sheared.
        levels: For each region, its mass and the density at its edge.
        marginals: `(points, density)` of x, and of y.
        labels: The names of x and y.
        shaded: Where an event holds: a mask of the grid's shape, or a function of x and y, which
            also shades beyond the grid.
    """
    ax = axes_or_new(ax, size=(5.6, 5.2))
    x, y, density = (np.asarray(array, dtype=float) for array in (x, y, density))
    key: list[Artist] = []
    for rank, (mass, threshold) in enumerate(sorted(levels.items(), reverse=True)):
        dashes = LINE_STYLES[rank % len(LINE_STYLES)]
        # Draw just below the threshold: a flat top lies exactly on it, and would show as noise.
        edge = threshold * (1 - 1e-6)
        ax.contourf(x, y, density, [edge, np.inf], colors=[BLUE], alpha=0.14)
        if density.min() < edge:
            ax.contour(x, y, density, [edge], colors=[BLUE], linestyles=[dashes], linewidths=1.3)
        name = f"{100 * mass:g}% HPD region"
        key.append(Line2D([], [], color=BLUE, linestyle=dashes, label=name))

    (x_points, x_density), (y_points, y_density) = (
        [np.asarray(array, dtype=float) for array in marginal] for marginal in marginals
    )
    top = ax.inset_axes((0, 1.01, 1, _MARGIN), sharex=ax)
    side = ax.inset_axes((1.01, 0, _MARGIN, 1), sharey=ax)
    top.fill_between(x_points, x_density, facecolor=(BLUE, 0.25), edgecolor=BLUE)
    side.fill_betweenx(y_points, y_density, facecolor=(BLUE, 0.25), edgecolor=BLUE)
    top.set_ylim(0, 1.05 * visible_height(x_points, x_density))
    side.set_xlim(0, 1.05 * visible_height(y_points, y_density))
    top.set_axis_off()
    side.set_axis_off()
    ax.set(
        xlim=visible_range(x_points, x_density),
        ylim=visible_range(y_points, y_density),
        xlabel=plain(labels[0]),
        ylabel=plain(labels[1]),
    )
    if shaded is not None:
        if callable(shaded):
            x, y = np.meshgrid(
                *(np.linspace(*ends, _EVENT_POINTS) for ends in (ax.get_xlim(), ax.get_ylim()))
            )
            shaded = shaded(x, y)
        event = np.asarray(shaded, dtype=float)
        ax.contourf(x, y, event, [0.5, 1.5], colors=[ORANGE], alpha=0.25, zorder=0.5)
        key.append(Patch(color=ORANGE, alpha=0.25, label=plain(shade_label or "Event")))
    ax.locator_params(nbins=5)
    ax.legend(handles=key, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2)
    return ax
