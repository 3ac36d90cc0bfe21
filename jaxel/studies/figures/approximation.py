"""Error against time. Arrays have shape (replicates, families, policies, sizes, methods)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxel._checks import Floats
from jaxel.display.plots.style import GREY, style
from jaxel.studies.figures.common import caption, series

_LABELS = {"grid": "Grid", "variational": "Plain variational", "draws": "Corrected draws"}


@style()
def draw_error_against_time(
    errors: Floats,
    seconds: Floats,
    families: Sequence[str],
    counts: Sequence[int],
    sizes: Sequence[int],
    methods: Sequence[str],
) -> Figure:
    """One panel for each number of policies and sample size, and one point a log and method."""
    figure = Figure(figsize=(max(8, 3 * len(sizes)), 2.3 * len(counts) + 1.2))
    axes = figure.subplots(len(counts), len(sizes), squeeze=False, sharex=True, sharey="row")
    key = []
    for method, family in np.ndindex(len(methods), len(families)):
        look: dict[str, Any] = series(method) | {"linestyle": "", "markersize": 5}
        look["markerfacecolor"] = "none" if family else look["color"]
        name = f"{_LABELS[methods[method]]}, {families[family]} policies"
        key.append(Line2D([], [], label=name, **look))
        for (count, size), ax in np.ndenumerate(axes):
            cell = np.s_[:, family, count, size, method]
            ax.loglog(seconds[cell], errors[cell], **look)
    for (count, size), ax in np.ndenumerate(axes):
        ax.axhline(0.01, color=GREY, linewidth=0.9, linestyle="--")
        ax.set_title(f"{counts[count]} policies, n = {sizes[size]}")
        ax.set(xlabel="CPU time (s)", ylabel="Largest error in a probability")
        ax.label_outer()
    figure.legend(handles=key, loc="outside lower center", ncols=len(methods))
    return caption(figure, "Prior: flat")
