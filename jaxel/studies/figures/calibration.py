"""The calibration study's figures, drawn from the rows of its summary."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxel.display.plots.style import plain, style
from jaxel.display.tables import format_level
from jaxel.studies.figures.common import caption, method_label
from jaxel.studies.figures.facets import add_legend, draw_curves
from jaxel.studies.protocols import Row

_COVERAGE_TICKS = (0.1, 0.5, 0.7, 0.8, 0.9, 0.95, 1)
_ESTIMATORS = {"posterior_mean": "Posterior mean"} | {
    name: name.upper() for name in ("mle", "ips", "snips", "dr")
}


def draw_calibration(summary: Sequence[Row], priors: str) -> dict[str, Figure]:
    """One figure for each measure at the highest level, with a panel for each case.

    A case is one policy or contrast in one environment.
    """
    level = max(row["level"] for row in summary)
    rows = [row for row in summary if row["level"] == level]
    methods = list(dict.fromkeys(row["method"] for row in rows))
    intervals = f"{format_level(level)} intervals"
    measures = {
        "coverage": ("coverage", f"Coverage of {intervals}"),
        "widths": ("mean_width", f"Mean width of {intervals}"),
        "scores": ("interval_score", f"Interval score of {intervals} (less is better)"),
        "errors": ("squared_error", "Mean squared error of the estimate"),
        "wrong": ("wrong_verdicts", "Share of logs with a wrong verdict"),
        "right": ("right_verdicts", "Share of logs with the right verdict"),
    }
    figures = {}
    for name, (measure, label) in measures.items():
        # If the true difference is 0 no verdict can be right, so the figure "right" omits the case.
        if shown := [r for r in rows if measure in r and (name != "right" or r["true_value"])]:
            figures[name] = _panels(shown, methods, measure, label)
    notes = "Titles: environment, target and true value", f"Replicates: {rows[0]['replicates']:,}"
    return {name: caption(figure, priors, *notes) for name, figure in figures.items()}


@style()
def _panels(rows: Sequence[Row], methods: list[str], measure: str, label: str) -> Figure:
    cases: dict[tuple[str, str], dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        cases[row["environment"], row["policy"]][row["method"]].append(row)
    # Use three columns or two, whichever leaves fewer empty places in the last row.
    columns = min(len(cases), min((3, 2), key=lambda count: -len(cases) % count))
    lines = -(-len(cases) // columns)
    figure = Figure(figsize=(max(7.5, 3.8 * columns), 1.9 * lines + 1.8))
    for place, ((environment, policy), by_method) in enumerate(cases.items()):
        ax = figure.add_subplot(lines, columns, place + 1)
        sizes = list(dict.fromkeys(row["n"] for row in rows if row["environment"] == environment))
        curves, drawn = {}, set()
        for name, cells in by_method.items():
            curve = (legend := _legend(cells[0], measure), *(cell[measure] for cell in cells))
            if curve not in drawn:  # skip a repeat, as when methods share one point estimate
                curves[methods.index(name)] = legend, cells
                drawn.add(curve)
        draw_curves(ax, curves, measure, "n", sizes)
        values = [cell[measure] for cells in by_method.values() for cell in cells]
        low, high = ax.dataLim.intervaly
        if measure == "coverage" and low < 0.8:
            # Stretch the axis near 1, where the differences that matter are.
            ax.set_yscale("function", functions=(lambda y: -np.log(1.05 - y), _unstretched))
            ax.set_yticks(_COVERAGE_TICKS, [f"{tick:g}" for tick in _COVERAGE_TICKS])
            ax.set_ylim(low - 0.1 * (1 - low), 1.005)
        elif measure.endswith("verdicts"):
            ax.set_ylim(-0.04 * (top := max(high, 0.05)), 1.05 * top)
        elif measure != "coverage" and (least := min(values)) > 0:
            ax.set_yscale("log")
            ax.set_ylim(max(low, least / 2) / 1.15, high * 1.15)
            ticks = (1, 1.5, 2, 3, 5, 7) if high < 4 * least else (1, 2, 5)
            ax.yaxis.set_major_locator(LogLocator(subs=ticks if high < 100 * least else (1,)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(NullFormatter())
        if place >= len(cases) - columns:
            ax.set_xlabel("Sample size n")
        title = f"{plain(environment, 20)}: {plain(policy, 12)} ({cells[0]['true_value']:.2g})"
        ax.set_title(title, fontsize=9.5)
    figure.supylabel(label, fontsize=11)
    add_legend(figure, rows, measure)
    return figure


def _unstretched(height: np.ndarray) -> np.ndarray:
    return 1.05 - np.exp(-height)


def _legend(row: Row, measure: str) -> str:
    method = method_label(row["method"])
    if measure != "squared_error" or row["estimator"] not in _ESTIMATORS:
        return method
    estimator = _ESTIMATORS[row["estimator"]]
    return method.replace("HPD", estimator) if row["estimator"] == "posterior_mean" else estimator
