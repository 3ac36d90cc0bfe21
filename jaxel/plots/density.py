"""A density of one variable, with an interval or an event shaded."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxel._checks import Floats
from jaxel.plots.style import BLUE, axes_or_new, plain, style

# Tails this light cannot be seen, and drawing them would squeeze the rest.
_UNSEEN_MASS = 2e-4


@style()
def plot_density(
    x: ArrayLike,
    density: ArrayLike,
    *,
    label: str,
    shaded: ArrayLike | None = None,
    shade_label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `density` over increasing `x`, filled where the mask `shaded` is true.

    A second density drawn on the same Axes takes the next colour.
    """
    ax = axes_or_new(ax)
    x, density = np.asarray(x, dtype=float), np.asarray(density, dtype=float)
    low, high = visible_range(x, density)
    seen = (x >= low) & (x <= high)
    (line,) = ax.plot(x[seen], density[seen], color=None if ax.lines else BLUE)
    if shaded is not None:
        ax.fill_between(
            x[seen],
            density[seen],
            where=np.asarray(shaded, dtype=bool)[seen].tolist(),
            color=line.get_color(),
            alpha=0.25,
            linewidth=0,
            label=plain(shade_label) if shade_label else None,
        )
        if shade_label:
            # Left to itself, `legend` skips a label that starts with an underscore.
            labelled = [*ax.lines, *ax.patches, *ax.collections]
            ax.legend(handles=[a for a in labelled if not str(a.get_label()).startswith("_child")])
    ax.set(xlabel=plain(label), ylabel="Posterior density")
    ax.set_ylim(0, 1.15 * max(ax.dataLim.y1, np.finfo(float).tiny))
    ax.locator_params(axis="x", nbins=6)
    return ax


def visible_range(x: Floats, density: Floats) -> tuple[float, float]:
    """The span of `x` that holds all of the mass that a plot can show."""
    if len(x) < 3:
        return float(x[0]), float(x[-1])
    mass = np.cumsum(np.nan_to_num(density, posinf=0) * np.gradient(x))
    first, last = np.searchsorted(mass, mass[-1] * np.array([_UNSEEN_MASS, 1 - _UNSEEN_MASS]))
    return float(x[max(first - 1, 0)]), float(x[min(last + 1, len(x) - 1)])
