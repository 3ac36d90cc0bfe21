"""What the studies' figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from jaxel.plots.style import COLOURS, LINE_STYLES, MARKERS, plain

_METHOD_NAMES = {"hpd": "HPD", "wilks": "Wilks"}


def series(index: int) -> dict[str, Any]:
    """The look of the index-th line in a panel, distinct in print too."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
        "markersize": 4,
    }


def method_label(name: str) -> str:
    return _METHOD_NAMES.get(name, plain(name, 30))


def size_axis(ax: Axes, sizes: Sequence[int]) -> None:
    """A logarithmic axis of sample sizes, with ticks at the sizes studied."""
    ticks = sizes[:: -(-len(sizes) // 10)]
    ax.set_xscale("log")
    ax.set_xticks(ticks, [str(size) for size in ticks], fontsize=8)
    ax.set_xticks([], minor=True)
    ax.set_xlabel("Sample size n")
