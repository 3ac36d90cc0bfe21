"""A density of one variable, with an interval or an event shaded."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxel._checks import Floats
from jaxel.display.plots.style import COLOURS, LINE_STYLES, axes_or_new, plain, style

# This share of the mass is cut from each tail. A tail that thin is invisible, and drawing it would
# squeeze the bulk of the density into a small part of the axis.
_UNSEEN_MASS = 2e-4
_CURVE, _SHADE = "density", "shade"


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

    A second density drawn on the same Axes takes the next colour, and the legend names both.
    """
    ax = axes_or_new(ax)
    x, density = np.asarray(x, dtype=float), np.asarray(density, dtype=float)
    low, high = visible_range(x, density)
    seen = (x >= low) & (x <= high)
    earlier = [line for line in ax.lines if line.get_gid() == _CURVE]
    earlier_top = ax.get_ylim()[1] if ax.has_data() else 0
    colour = COLOURS[len(earlier) % len(COLOURS)]
    dashes = LINE_STYLES[len(earlier) % len(LINE_STYLES)]
    curve = ax.plot(x[seen], density[seen], color=colour, ls=dashes, label=plain(label), gid=_CURVE)
    if shaded is not None:
        ax.fill_between(
            x[seen],
            density[seen],
            where=np.asarray(shaded, dtype=bool)[seen].tolist(),
            color=colour,
            alpha=0.25,
            linewidth=0,
            label=plain(shade_label or ""),
            gid=_SHADE if shade_label else None,
        )
    key = [*earlier, *curve] if earlier else []
    shades = [shade for shade in ax.collections if shade.get_gid() == _SHADE]
    if key or shades:
        ax.legend(handles=[*key, *shades])
    ax.set(xlabel="Value" if earlier else plain(label), ylabel="Posterior density")
    ax.set_ylim(0, max(earlier_top, 1.15 * visible_height(x, density)))
    ax.locator_params(axis="x", nbins=6)
    return ax


def visible_range(x: Floats, density: Floats) -> tuple[float, float]:
    """The range of `x` worth plotting: it leaves out about `_UNSEEN_MASS` in each tail."""
    if len(x) < 3:
        return float(x[0]), float(x[-1])
    mass = np.cumsum(np.nan_to_num(density, posinf=0) * np.gradient(x))
    first, last = np.searchsorted(mass, mass[-1] * np.array([_UNSEEN_MASS, 1 - _UNSEEN_MASS]))
    return float(x[max(first - 1, 0)]), float(x[min(last + 1, len(x) - 1)])


def visible_height(x: Floats, density: Floats) -> float:
    """The highest density to plot. A spike at an end of `x`, as from a Beta prior, is cut short."""
    peak = int(np.argmax(density))
    if len(x) < 3 or 0 < peak < len(x) - 1:
        return float(density[peak])
    mass = np.nan_to_num(density, posinf=0) * np.gradient(x)
    typical = np.quantile(density, 0.5, weights=mass, method="inverted_cdf")
    return float(min(density[peak], 5 * typical))
