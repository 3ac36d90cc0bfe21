"""The report's plots, as pictures that sit inside the page."""

import base64
import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from jaxel._checks import Floats
from jaxel.analysis.robustness import Sensitivity
from jaxel.display.plots.density import plot_density
from jaxel.display.plots.forest import forest_size, plot_forest
from jaxel.display.plots.pairs import pairs_size, plot_pairs
from jaxel.display.plots.style import GREY, offscreen_axes, render, style
from jaxel.display.tables import format_level
from jaxel.evaluation.segments import forest_rows, plot_answers
from jaxel.evaluation.wording import Record, figure, interval_prior, quantity_of

_DENSITY_SIZE = (4.8, 3.0)
_MOST_DENSITIES = 16  # with more policies than this, no density is drawn


class Picture(NamedTuple):
    source: str  # a data URL
    caption: str
    wide: bool = False


@style()
def answer_pictures(record: Record, arrays: Mapping[str, Floats]) -> list[Picture]:
    """The report's plots: forest and pair plots, then a density per comparison and per policy."""
    policies = record["policies"]
    pictures = [_values(record)] if len(policies) > 1 else []
    if "segments" in record or record["comparisons"]:
        ax = plot_answers(record, offscreen_axes(forest_size(forest_rows(record))))
        caption = "Each estimate with its interval." + " A square marks the whole log." * (
            "by" in record
        )
        pictures.insert(0, _picture(ax, caption, wide=True))
    if record.get("choice"):
        pictures += [_differences(record), _pairs(list(policies), arrays["draws"])]
    if len(policies) <= _MOST_DENSITIES:
        for index, entry in enumerate(record["comparisons"]):
            # A comparison has no curve if both sides are the logging policy, since their difference
            # is exactly 0.
            if (curve := arrays.get(f"comparison {index}")) is not None:
                pictures.append(_comparison(record, entry, curve))
        for index, name in enumerate(policies):
            pictures.append(_policy(record, name, arrays[f"policy {index}"]))
    return pictures


def sensitivity_picture(sensitivity: Sensitivity) -> Picture:
    ax = sensitivity.plot(offscreen_axes((8.0, forest_size(len(sensitivity.rows))[1])))
    caption = "Each row changes one assumption. A square marks the analysis as it was given."
    return _picture(ax, caption, wide=True)


def _values(record: Record) -> Picture:
    entries = list(record["policies"].values())
    lows, highs = np.transpose([entry["hpd"] for entry in entries])
    ax = plot_forest(
        list(record["policies"]),
        *(list(map(figure, entries)), lows, highs),
        label=quantity_of(record).capitalize(),
        ax=offscreen_axes(_forest_size(len(entries))),
    )
    level = format_level(record["level"])
    return _picture(ax, f"Each policy's estimate and {level} HPD interval.")


def _differences(record: Record) -> Picture:
    choice = record["choice"]
    baseline, level = choice["baseline"], format_level(choice["level"])
    others = {name: entry for name, entry in choice["policies"].items() if name != baseline}
    lows, highs = np.transpose([entry["simultaneous_interval"] for entry in others.values()])
    ax = plot_forest(
        list(others),
        *(list(map(figure, record["comparisons"])), lows, highs),
        label=f"Difference from {baseline}",
        reference=0,
        ax=offscreen_axes(_forest_size(len(others))),
    )
    return _picture(
        ax, f"Intervals that hold all the differences at once, with probability {level}."
    )


def _pairs(names: list[str], draws: Floats) -> Picture:
    ax = plot_pairs(draws, names, ax=offscreen_axes(pairs_size(len(names))))
    caption = "The joint posterior, pair by pair. On a dashed line the two values are equal."
    return _picture(ax, caption, wide=True)


def _comparison(record: Record, entry: Mapping[str, Any], curve: Floats) -> Picture:
    points, density = curve
    ax = plot_density(
        *(points, density),
        label=f"{entry['policy']} − {entry['baseline']}",
        shaded=points < 0 if record["lower_is_better"] else points > 0,
        shade_label="Better",
        ax=offscreen_axes(_DENSITY_SIZE),
    )
    ax.axvline(0, color=GREY, linestyle="--", linewidth=1)
    return _picture(
        ax,
        f"The {quantity_of(record)} of {entry['policy']!r} minus that of {entry['baseline']!r}, "
        f"under the {interval_prior(record)} prior.",
    )


def _policy(record: Record, name: str, curve: Floats) -> Picture:
    points, density = curve
    pieces = record["policies"][name]["hpd_pieces"]
    ax = plot_density(
        *(points, density),
        label=f"{quantity_of(record).capitalize()} of {name}",
        shaded=np.any([(points >= low) & (points <= high) for low, high in pieces], axis=0),
        shade_label=f"{format_level(record['level'])} HPD",
        ax=offscreen_axes(_DENSITY_SIZE),
    )
    return _picture(ax, f"The posterior of {name!r}, under the {interval_prior(record)} prior.")


def _forest_size(rows: int) -> tuple[float, float]:
    """A forest plot's size: as wide as a density plot, and at least as tall."""
    return _DENSITY_SIZE[0], max(_DENSITY_SIZE[1], forest_size(rows)[1])


def _picture(ax: Axes, caption: str, wide: bool = False) -> Picture:
    buffer = io.BytesIO()
    # Text stays text, so the reader's browser supplies letters that Matplotlib's font lacks.
    with style(), mpl.rc_context({"svg.fonttype": "none"}):
        render(ax.figure, buffer, "svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", caption, wide)
