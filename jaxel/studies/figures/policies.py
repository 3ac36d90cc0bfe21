"""A figure of how each policy's true value varies with the seed that it was learned from."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxel._checks import Floats
from jaxel.display.plots.style import BLUE, VERMILION, plain, style


@style()
def draw_policies(names: Sequence[str], chosen: Floats, others: Floats, seed: int) -> Figure:
    """One row for each policy: its true value when learned from `seed`, and from other seeds."""
    figure = Figure(figsize=(6.5, 1.4 + 0.6 * len(names)))
    ax = figure.subplots()
    rows = np.arange(len(names))
    heights = rows + np.linspace(-0.22, 0.22, len(others))[:, None]
    ax.scatter(others, heights, s=12, color=BLUE, alpha=0.6, label=f"{len(others)} other seeds")
    ax.scatter(chosen, rows, s=55, marker="D", color=VERMILION, label=f"Learning seed {seed}")
    ax.set_yticks(rows, [plain(name, 30) for name in names])
    ax.set(xlabel="True value", ylabel="Policy", ylim=(len(names) - 0.5, -0.5))
    figure.legend(loc="outside lower center", ncols=2)
    return figure
