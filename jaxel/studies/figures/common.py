"""What the studies' figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxel.display.plots.style import COLOURS, LINE_STYLES, MARKERS, plain

_METHOD_NAMES = {
    "hpd": "HPD",
    "wilks": "Wilks",
    "hpd_jeffreys": "HPD, Jeffreys prior",
    "hpd_loose": "HPD, loose bound",
    "gaussian_ips": "Gaussian IPS",
    "delta_snips": "Delta-method SNIPS",
    "bootstrap": "Bootstrap IPS",
    "guaranteed": "Clopper–Pearson",
    "hpd_anchored": "HPD, anchored prior",
    "gaussian_dr": "Gaussian DR",
    "clusters_ignored": "DR, clusters ignored",
    "betting": "Guaranteed",
    "anytime": "Anytime",
    "verdict": "Verdict",
}


def series(index: int) -> dict[str, Any]:
    """The colour, marker and line style of a panel's curve `index`, distinct in greyscale too."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
        "markersize": 4,
    }


def method_label(name: str) -> str:
    return _METHOD_NAMES.get(name, plain(name, 30))


def caption(figure: Figure, *notes: str) -> Figure:
    """Add `notes` as sentences to the figure's title, below any text that is already there."""
    if text := " ".join(f"{note}." for note in notes if note):
        lines = plain(text, longest=600, width=int(13 * figure.get_figwidth()))
        figure.suptitle(f"{figure.get_suptitle()}\n{lines}".strip(), fontsize=9)
    return figure


def size_axis(ax: Axes, sizes: Sequence[int]) -> None:
    """A logarithmic axis of sample sizes, with ticks at the sizes studied."""
    ticks = sizes[:: -(-len(sizes) // 10)]
    ax.set_xscale("log")
    ax.set_xticks(ticks, [str(size) for size in ticks], fontsize=8)
    ax.set_xticks([], minor=True)
    ax.set_xlabel("Sample size n")
