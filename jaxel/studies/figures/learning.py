"""The learning study's figure. Arrays have shape (replicates, sizes, objectives)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxel.display.plots.style import GREY, style
from jaxel.display.tables import format_level
from jaxel.studies.figures.common import caption, series, size_axis
from jaxel.studies.protocols import Arrays

_LABELS = ("Trained on the lower bound", "Trained on IPS")


@style()
def draw_learning(arrays: Arrays, sizes: Sequence[int], logging: float, level: float) -> Figure:
    """Plot learned policies' true values by log size, and held-out intervals by true value."""
    figure = Figure(figsize=(9.5, 4.2))
    by_size, held_out = figure.subplots(1, 2)
    by_size.axhline(logging, color=GREY, linewidth=1, linestyle=":", label="Logging policy")
    for objective, label in enumerate(_LABELS):
        values, mean, low, high = (
            arrays[name][..., objective] for name in ("true_value", "mean", "low", "high")
        )
        places = np.array(sizes) * 1.05 ** (2 * objective - 1)
        dots = {**series(objective), "linestyle": "none", "markersize": 3, "alpha": 0.5}
        by_size.plot(np.tile(places, len(values)), values.ravel(), **dots)
        by_size.plot(places, values.mean(axis=0), label=label, **series(objective))
        held_out.vlines(values.ravel(), low.ravel(), high.ravel(), color=dots["color"], lw=0.4)
        held_out.plot(values.ravel(), mean.ravel(), **dots)
    size_axis(by_size, sizes)
    by_size.set(xlabel="Logged rounds to train on", ylabel="True value")
    by_size.set_title(f"Each of {len(values)} seeds, and their mean")
    held_out.axline((values.mean(), values.mean()), slope=1, color=GREY, linewidth=1)
    held_out.set(xlabel="True value", ylabel="Value on held-out rounds")
    held_out.set_title(f"Posterior mean and {format_level(level)} HPD interval")
    figure.legend(*by_size.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return caption(figure, "Prior: flat")
