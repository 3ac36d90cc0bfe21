"""The widths of intervals. Arrays have shape (replicates, policies, sizes, methods, levels)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxel._checks import Floats
from jaxel.display.plots.style import plain, style
from jaxel.studies.figures.common import method_label, series


@style()
def draw_widths(
    covered: NDArray[np.bool_],
    widths: Floats,
    policies: Sequence[str],
    sizes: Sequence[int],
    methods: Sequence[str],
    levels: Sequence[float],
) -> Figure:
    """Histograms of widths, at the three pairs of policy and size with the worst coverage.

    The pairs are ranked by how far the method "wilks" falls short of its level or, if the study has
    no such method, by how far any method does.
    """
    judged = [methods.index("wilks")] if "wilks" in methods else list(range(len(methods)))
    coverage = covered.mean(axis=0)
    shortfall = (np.asarray(levels) - coverage)[:, :, judged]
    by_cell = shortfall.max(axis=(2, 3))
    worst = np.sort(np.argsort(-by_cell, axis=None, kind="stable")[:3])
    figure = Figure(figsize=(max(6, 3.5 * len(worst)), 2.9 * len(levels) + 0.3))
    axes = figure.subplots(len(levels), len(worst), squeeze=False)
    for (level, column), ax in np.ndenumerate(axes):
        policy, size = divmod(int(worst[column]), len(sizes))
        cell = widths[:, policy, size, :, level]
        # Pad the range, so that the bins have a width even if the intervals are all equally wide.
        pad = 0.01 * cell.max() or 0.01
        bins = np.linspace(cell.min() - pad, cell.max() + pad, 26)
        for method, name in enumerate(methods):
            shares = np.histogram(cell[:, method], bins)[0] / len(cell)
            look = {key: series(method)[key] for key in ("color", "linestyle")}
            label = f"{method_label(name)}: covers {coverage[policy, size, method, level]:.1%}"
            ax.stairs(shares, bins, fill=True, alpha=0.15, color=look["color"])
            ax.stairs(shares, bins, linewidth=1.5, label=label, **look)
        ax.set_title(
            f"{plain(policies[policy], 18)} policy, n = {sizes[size]}, {100 * levels[level]:g}%"
        )
        ax.set(xlabel="Interval width", ylabel="Share of replicates" if column == 0 else "")
        ax.set_ylim(0, ax.get_ylim()[1] * (1.05 + 0.12 * len(methods)))
        ax.legend(loc="upper right")
    return figure
