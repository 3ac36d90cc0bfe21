"""Named intervals, one above another."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxel.plots.style import BLUE, GREY, axes_or_new, plain, style


def forest_size(rows: int) -> tuple[float, float]:
    """The size in inches of a figure that holds `rows` intervals."""
    return 6.4, 1.0 + 0.34 * rows


@style()
def plot_forest(
    names: Sequence[str],
    centres: ArrayLike,
    lows: ArrayLike,
    highs: ArrayLike,
    *,
    label: str = "Value",
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one interval a name, the first on top, with a dashed line at `reference`."""
    ax = axes_or_new(ax, size=forest_size(len(names)))
    rows = np.arange(len(names))
    if reference is not None:
        ax.axvline(reference, color=GREY, linestyle="--", linewidth=1)
    # Not `errorbar`: a skewed posterior's mean can lie outside its interval.
    ax.hlines(rows, lows, highs, color=BLUE, linewidth=2)
    ax.plot(np.asarray(centres, dtype=float), rows, "o", color=BLUE, markeredgecolor="white", ms=7)
    ax.set_yticks(rows, [plain(name) for name in names])
    ax.set(xlabel=plain(label), ylim=(len(names) - 0.5, -0.5))
    ax.locator_params(axis="x", nbins=5)
    ax.tick_params(axis="y", length=0)
    return ax
