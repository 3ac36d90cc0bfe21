"""The calibration study's figures, drawn from the rows of its summary."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxel.plots.style import GREY, plain, style
from jaxel.studies.figures.common import method_label, series, size_axis
from jaxel.studies.protocols import Row
from jaxel.tables import format_level

_COLUMNS = 4
_LABELS = {
    "hpd_jeffreys": "HPD, Jeffreys prior",
    "hpd_loose": "HPD, loose bound",
    "gaussian_ips": "Gaussian IPS",
    "delta_snips": "Delta-method SNIPS",
    "bootstrap": "Bootstrap IPS",
    "guaranteed": "Clopper–Pearson",
}
_ESTIMATORS = {"posterior_mean": "Posterior mean", "mle": "MLE", "ips": "IPS", "snips": "SNIPS"}


def draw_calibration(summary: Sequence[Row]) -> dict[str, Figure]:
    """One figure a measure, at the highest level, with one panel an environment and policy."""
    level = max(row["level"] for row in summary)
    rows = [row for row in summary if row["level"] == level]
    intervals = f"{format_level(level)} intervals"
    figures = {
        "coverage": _panels(rows, "coverage", f"Coverage of {intervals}"),
        "widths": _panels(rows, "mean_width", f"Mean width of {intervals}"),
        "scores": _panels(
            rows, "interval_score", f"Interval score of {intervals} (less is better)"
        ),
    }
    if any("squared_error" in row for row in rows):
        figures["errors"] = _panels(rows, "squared_error", "Mean squared error of the estimate")
    return figures


@style()
def _panels(rows: Sequence[Row], measure: str, label: str) -> Figure:
    methods = list(dict.fromkeys(row["method"] for row in rows))
    cases: dict[tuple[str, str], dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if measure in row:
            cases[row["environment"], row["policy"]][row["method"]].append(row)
    lines = -(-len(cases) // _COLUMNS)
    columns = -(-len(cases) // lines)
    figure = Figure(figsize=(max(7, 2.8 * columns), 2.3 * lines + 1.2))
    for place, ((environment, policy), by_method) in enumerate(cases.items()):
        ax = figure.add_subplot(lines, columns, place + 1)
        drawn = set()
        for name, cells in by_method.items():
            sizes, values = ([cell[key] for cell in cells] for key in ("n", measure))
            legend = _legend(cells[0], measure)
            if (legend, *values) not in drawn:  # several intervals may share one estimate
                ax.plot(sizes, values, label=legend, linewidth=1.2, **series(methods.index(name)))
                drawn.add((legend, *values))
        size_axis(ax, sizes)
        if measure == "coverage":
            ax.axhline(rows[0]["level"], color=GREY, linewidth=0.8, zorder=0, label="Nominal level")
            # Stretches the top, where the differences that matter are.
            ax.set_yscale("function", functions=(lambda y: -np.log(1.05 - y), _unstretched))
            ax.set_ylim(0, 1.003)
            ax.set_yticks([0, 0.5, 0.8, 0.9, 0.95, 1], ["0", "0.5", "0.8", "0.9", "0.95", "1"])
        elif ax.dataLim.y0 > 0:
            ax.set_yscale("log")
            narrow = ax.dataLim.y1 < 100 * ax.dataLim.y0
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(NullFormatter())
        ax.tick_params(labelsize=8)
        ax.set_xlabel("")
        title = f"{plain(environment, 16)}: {plain(policy, 12)} ({cells[0]['true_value']:.2g})"
        ax.set_title(title, fontsize=9.5)
    figure.supylabel(label, fontsize=11)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=columns + 1,
        title="Horizontal axes: sample size n. Titles: environment, policy and true value. "
        f"{rows[0]['replicates']:,} replicates.",
        title_fontsize=9,
    )
    return figure


def _unstretched(height: np.ndarray) -> np.ndarray:
    return 1.05 - np.exp(-height)


def _legend(row: Row, measure: str) -> str:
    method = _LABELS.get(row["method"]) or method_label(row["method"])
    if measure != "squared_error" or row["estimator"] not in _ESTIMATORS:
        return method
    estimator = _ESTIMATORS[row["estimator"]]
    return method.replace("HPD", estimator) if row["estimator"] == "posterior_mean" else estimator
