"""A forest plot: labelled intervals, one above another."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxel.display.plots.style import BLUE, GREY, VERMILION, axes_or_new, plain, style
from jaxel.display.tables import Probability


def forest_size(rows: int) -> tuple[float, float]:
    """The size in inches of a figure that holds `rows` intervals."""
    return 6.4, 1.0 + 0.36 * rows


@style()
def plot_forest(
    names: Sequence[str],
    centres: ArrayLike,
    lows: ArrayLike,
    highs: ArrayLike,
    *,
    label: str = "Value",
    reference: float | None = None,
    highlighted: Sequence[bool] | None = None,
    probabilities: Sequence[float | None] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw one interval per name, the first on top, with a dashed line at `reference`.

    A `highlighted` row has its own colour and marker. `probabilities` holds each row's P(better),
    or None for a row without one, and is shown in a column on the right.
    """
    ax = axes_or_new(ax, size=forest_size(len(names)))
    rows = np.arange(len(names))
    if reference is not None:
        ax.axvline(reference, color=GREY, linestyle="--", linewidth=1)
    centres, lows, highs = (np.asarray(array, dtype=float) for array in (centres, lows, highs))
    marked = np.zeros(len(names), dtype=bool) if highlighted is None else np.asarray(highlighted)
    for chosen, colour, marker in ((~marked, BLUE, "o"), (marked, VERMILION, "s")):
        # Not `errorbar`: a skewed posterior's mean can lie outside its interval.
        ax.hlines(rows[chosen], lows[chosen], highs[chosen], color=colour, linewidth=2)
        ax.plot(centres[chosen], rows[chosen], marker, color=colour, markeredgecolor="white", ms=7)
    if any(value is not None for value in probabilities):
        column = ax.secondary_yaxis("right")
        column.set_yticks(rows, ["" if p is None else str(Probability(p)) for p in probabilities])
        column.set_ylabel("P(better)")
        column.tick_params(length=0)
    ax.set_yticks(rows, [plain(name, longest=50, width=28) for name in names])
    ax.set(xlabel=plain(label, width=36), ylim=(len(names) - 0.5, -0.5))
    ax.locator_params(axis="x", nbins=5)
    ax.tick_params(axis="y", length=0)
    return ax
