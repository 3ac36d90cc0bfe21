"""The paper's Figure 1. Arrays have shape (replicates, policies, sizes, methods, levels)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxel._checks import Floats
from jaxel.plots.style import GREY, plain, style
from jaxel.studies.figures.common import method_label, series, size_axis


@style()
def draw_coverage(
    covered: NDArray[np.bool_],
    policies: Sequence[str],
    sizes: Sequence[int],
    methods: Sequence[str],
    levels: Sequence[float],
) -> Figure:
    """Coverage against sample size, one panel for each policy and level."""
    coverage = covered.mean(axis=0)
    margin = 1.96 * np.sqrt(coverage * (1 - coverage) / len(covered))
    figure = Figure(figsize=(max(6, 4.4 * len(policies)), 2.8 * len(levels) + 0.6))
    axes = figure.subplots(len(levels), len(policies), squeeze=False, sharey="row")
    for (level, policy), ax in np.ndenumerate(axes):
        ax.axhline(levels[level], color=GREY, linewidth=0.9, label="Nominal level")
        for method, name in enumerate(methods):
            cell = np.s_[policy, :, method, level]
            ax.errorbar(
                sizes, coverage[cell], margin[cell], label=method_label(name), **series(method)
            )
        size_axis(ax, sizes)
        ax.set_title(f"{plain(policies[policy], 30)} policy, {100 * levels[level]:g}% intervals")
        ax.set_ylabel("Coverage" if policy == 0 else "")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(4, len(methods) + 1),
        title=f"Bars: 95% Monte Carlo error over {len(covered):,} replicates",
    )
    return figure


@style()
def draw_widths(
    covered: NDArray[np.bool_],
    widths: Floats,
    policies: Sequence[str],
    sizes: Sequence[int],
    methods: Sequence[str],
    levels: Sequence[float],
) -> Figure:
    """The distribution of widths, at the three cells where Wilks (or any method) covers least."""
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
        # A coarse range keeps the bins apart even where all widths are equal but for rounding.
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
