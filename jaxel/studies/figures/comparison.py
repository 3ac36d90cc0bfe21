"""The paper's Figure 2."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxel.display.plots.density import plot_density
from jaxel.display.plots.joint import plot_joint
from jaxel.display.plots.style import plain, style
from jaxel.studies.figures.common import caption, series, size_axis
from jaxel.studies.protocols import Arrays, Row


@style()
def draw_comparison(
    summary: Sequence[Row], example: Arrays, names: Sequence[str], example_size: int
) -> Figure:
    """Draw the joint posterior in the top row, and the difference's posterior in the bottom row.

    The left column shows one example log. The panels to its right show the probability of an
    improvement against the sample size, averaged over all replicates.
    """
    figure = Figure(figsize=(12, 8))
    axes = figure.subplots(2, 3, height_ratios=(1.1, 1))
    base, new = (f"v({name})" for name in names)
    first, second, (gaps, density) = example["example_curves"]
    p_joint, p_difference = example["example_p_better"]

    x, y = np.meshgrid(*example["example_axes"], indexing="ij")
    mass = example["example_mass"]
    ranked = np.sort(mass, axis=None)[::-1]
    plot_joint(
        x,
        y,
        mass,
        levels={level: ranked[np.searchsorted(ranked.cumsum(), level)] for level in (0.5, 0.95)},
        marginals=[first, second],
        labels=[base, new],
        # Shade where y > x. A ramp that crosses 0.5 at y = x gives the shading a smooth edge,
        # whereas a boolean mask would give a jagged one.
        shaded=0.5 + (y - x) / (4 * np.abs(y - x).max()),
        shade_label=f"{names[1]} better: {p_joint:.2f}",
        ax=axes[0, 0],
    )
    axes[0, 0].set_title(f"Joint posterior of one log, n = {example_size}", y=1.18)
    plot_density(
        gaps,
        density,
        label=f"{new} − {base}",
        shaded=gaps > 0,
        shade_label=f"{names[1]} better: {p_difference:.2f}",
        ax=axes[1, 0],
    )
    axes[1, 0].set_title("Difference posterior of the same log")

    absolute, relative = f"P({new} > {base} + δ)", f"P({new} > (1 + δ) {base})"
    _draw_curves(axes[0, 1], summary, "joint", "absolute", absolute)
    _draw_curves(axes[0, 2], summary, "joint", "relative", relative)
    _draw_curves(axes[1, 1], summary, "difference", "absolute", absolute)
    axes[1, 2].set_axis_off()
    axes[1, 2].legend(
        *axes[1, 1].get_legend_handles_labels(),
        loc="center",
        title=f"Mean over {summary[0]['replicates']:,} replicates,\nwith its 95% confidence band",
    )
    return caption(figure, "Prior: flat")


def _draw_curves(ax: Axes, summary: Sequence[Row], posterior: str, kind: str, label: str) -> None:
    rows = [row for row in summary if (row["posterior"], row["kind"]) == (posterior, kind)]
    for index, margin in enumerate(dict.fromkeys(row["margin"] for row in rows)):
        sizes, mean, low, high = (
            [row[column] for row in rows if row["margin"] == margin]
            for column in ("n", "mean", "low", "high")
        )
        (line,) = ax.plot(sizes, mean, label=f"δ = {margin:g}", **series(index))
        ax.fill_between(sizes, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    size_axis(ax, sizes)
    ax.set(ylim=(0, 1), ylabel=plain(label), title=f"{kind.capitalize()} improvement, {posterior}")
