"""How an interval changes as more events are logged."""

from matplotlib.axes import Axes

from jaxel._checks import Floats
from jaxel.display.plots.style import BLUE, GREY, axes_or_new, plain, style
from jaxel.display.tables import format_level


@style()
def plot_sequence(
    looks: Floats, name: str, level: float, kind: str, reference: float | None, ax: Axes | None
) -> Axes:
    """Draw the interval against the number of events, as steps.

    `looks` has one row of (events, low, high) for each time that the interval was computed.
    """
    ax = axes_or_new(ax)
    events, lows, highs = looks.T
    if reference is not None:
        ax.axhline(reference, color=GREY, linestyle="--", linewidth=1)
    ax.fill_between(events, lows, highs, step="post", color=BLUE, alpha=0.2, linewidth=0)
    ax.step(events, looks[:, 1:], where="post", color=BLUE, linewidth=1.1)
    ax.vlines(events[-1], lows[-1], highs[-1], color=BLUE, linewidth=2.5)
    ax.set(xlabel="Events", ylabel=plain(name, width=36), xlim=(0, 1.03 * events[-1]))
    ax.set_title(f"{format_level(level)} {kind} interval")
    return ax
