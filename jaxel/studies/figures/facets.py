"""One column of a summary, as curves with error bars in a grid of panels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxel.display.plots.style import GREY, plain, style
from jaxel.errors import InputError
from jaxel.studies.figures.common import caption, method_label, series
from jaxel.studies.protocols import Row
from jaxel.studies.swept import swept_caption

MOST_PANELS = 100
_MOST_COLUMNS = 4
_Z = 1.96
_AXES = {"n": "Sample size n", "coverage": "Coverage", "mean_width": "Mean width"}


@style()
def draw_facets(
    rows: Sequence[Row],
    value: str,
    x: str,
    lines: str | None,
    facets: Sequence[str],
    notes: Sequence[str],
    new_figure: Callable[..., Figure] = Figure,
) -> Figure:
    """Plot the column `value` of `rows` against the column `x`.

    Each value of the column `lines` gets a curve, and each combination of values of the columns
    `facets` gets a panel.
    """
    rows = [row for row in rows if value in row]
    # Each key in `facets`, in turn, varies across the columns of panels if _MOST_COLUMNS allows.
    # The other keys vary down the rows of panels. Of several keys, at least one is left for rows.
    first: list[str] = []
    for key in facets:
        fits = len(_settings(rows, [*first, key])) <= _MOST_COLUMNS
        first += [key] if fits and len(first) < max(1, len(facets) - 1) else []
    across, down = _settings(rows, first), _settings(rows, [k for k in facets if k not in first])
    if (panels := len(across) * len(down)) > MOST_PANELS:
        raise InputError(
            f"The figure would have {panels} panels, and the limit is {MOST_PANELS}. "
            f"Fix some of {list(facets)} with load_sweep(DIR).plot(where=...)."
        )
    size = max(6, min(4.4 * len(across), 1 + 3 * len(across))), 2.2 * len(down) + 1.6
    figure = new_figure(figsize=size)
    axes = figure.subplots(len(down), len(across), squeeze=False, sharex=True, sharey="row")
    names = [setting.get(lines or "") for setting in _settings(rows, [lines or ""])]
    for (line, column), ax in np.ndenumerate(axes):
        setting = down[line] | across[column]
        shown = [row for row in rows if all(row.get(key) == setting[key] for key in setting)]
        curves = {
            index: (_name(lines, name), [row for row in shown if row.get(lines or "") == name])
            for index, name in enumerate(names)
        }
        draw_curves(ax, curves, value, x, [each[x] for each in _settings(rows, [x])])
        ax.set(xlabel=_AXES.get(x, plain(x)), ylabel=_AXES.get(value, plain(value, width=24)))
        ax.label_outer()
        if line == 0:
            ax.set_title(_title(across[column]), fontsize=9)
        if column == len(across) - 1:
            look: dict[str, Any] = {"ha": "left", "va": "center", "rotation": -90, "fontsize": 9}
            ax.text(1.02, 0.5, _title(down[line]), transform=ax.transAxes, ma="center", **look)
    add_legend(figure, rows, value)
    caption(figure, *notes)
    return figure


def draw_curves(
    ax: Axes, curves: dict[int, tuple[str, list[Row]]], value: str, x: str, ticks: list[Any]
) -> None:
    """Draw curves with error bars, each shifted sideways so that no bar hides another.

    `curves` maps the index of a line style (see `series`) to a curve's label and summary rows.
    """
    numeric = all(isinstance(tick, int | float) for tick in ticks)
    ticks = sorted(ticks) if numeric else ticks
    places = np.log(ticks) if x == "n" and numeric and ticks[0] > 0 else np.arange(len(ticks))
    gap = np.diff(places).min() if len(ticks) > 1 else 1
    step = min(0.12, 0.5 / len(curves)) * gap
    if joined := numeric and len(ticks) > 1:
        # A sideways shift makes equal sloped curves look unequal. Coverage curves are nearly flat,
        # so only they get a large shift.
        step = min(
            0.5 * gap / len(curves), np.ptp(places) * (0.025 if value == "coverage" else 0.008)
        )
    for order, (index, (label, rows)) in enumerate(curves.items()):
        if not (rows := sorted(rows, key=lambda row: ticks.index(row.get(x)))):
            continue
        at = places[[ticks.index(row.get(x)) for row in rows]]
        bars = np.array([_bar(row, value) for row in rows]).T
        look: dict[str, Any] = series(index) | ({} if joined else {"linestyle": "none"})
        ax.errorbar(
            at + step * (order - (len(curves) - 1) / 2),
            [row[value] for row in rows],
            None if np.isnan(bars).all() else bars.clip(min=0),
            label=label,
            linewidth=1.1,
            **look,
        )
    levels = {row["level"] for _, rows in curves.values() for row in rows if "level" in row}
    for level in levels if value == "coverage" else ():
        ax.axhline(level, color=GREY, linewidth=0.8, zorder=0, label="Nominal level")
    every = -(-len(ticks) // 10) if numeric else 1
    ax.set_xticks(places[::every], [plain(tick, 30, 18) for tick in ticks[::every]])
    ax.tick_params(labelsize=8)
    if not joined:
        ax.set_xlim(places[0] - 0.5, places[-1] + 0.5)
        ax.tick_params(axis="x", labelrotation=90 * (len(ticks) > _MOST_COLUMNS))


def add_legend(figure: Figure, rows: Sequence[Row], value: str) -> None:
    """Add one legend below the panels, which covers the curves of every panel."""
    # Collect labels by hand, since Matplotlib's legend drops any that start with an underscore.
    drawn: list[Any] = [each for ax in figure.axes for each in (*ax.containers, *ax.lines)]
    named = {
        str(each.get_label()): each
        for each in drawn
        if not str(each.get_label()).startswith(("_child", "_nolegend", "_container"))
    }
    named = {name: named[name] for name in sorted(named, key=lambda name: name == "Nominal level")}
    has_bars = not np.isnan([_bar(row, value) for row in rows if value in row]).all()
    figure.legend(
        named.values(),
        [f" {name}" for name in named],
        loc="outside lower center",
        ncols=int(figure.get_figwidth() // 1.8),
        title="Bars: 95% Monte Carlo intervals" if has_bars else None,
        title_fontsize=9,
    )


def _bar(row: Row, value: str) -> tuple[float, float]:
    """How far a 95% interval reaches below the value and above it, or NaN."""
    centre = row[value]
    if value == "coverage" and "replicates" in row:
        # Use Wilson's interval: the usual standard error would be 0 if every replicate covered.
        pull = _Z**2 / row["replicates"]
        shift = pull * (0.5 - centre) / (1 + pull)
        reach = np.sqrt(pull * centre * (1 - centre) + pull**2 / 4) / (1 + pull)
        return reach - shift, reach + shift
    if value == "mean" and "low" in row and "high" in row:
        return centre - row["low"], row["high"] - centre
    reach = _Z * row.get(f"{value}_se", np.nan)
    return reach, reach


def _settings(rows: Sequence[Row], keys: Sequence[str]) -> list[Row]:
    found = dict.fromkeys(tuple(map(row.get, keys)) for row in rows)
    return [dict(zip(keys, setting, strict=True)) for setting in found]


def _name(key: str | None, name: Any) -> str:
    if key is None:
        return "_nolegend_"
    return method_label(str(name)) if key == "method" else plain(swept_caption({key: name}), 40)


def _title(setting: Row) -> str:
    return "\n".join(plain(swept_caption({key: value}), width=32) for key, value in setting.items())
