"""The power of a planned experiment, against its number of events."""

from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from jaxel._checks import Floats
from jaxel.display.plots.style import BLUE, GREY, axes_or_new, style


@style()
def plot_power(
    events: Floats, power: Floats, planned: tuple[int, float], label: str, ax: Axes | None
) -> Axes:
    """Draw the power curve. `planned` is the (events, power) point to mark on it."""
    ax, (size, wanted) = axes_or_new(ax), planned
    ax.plot(events, power, color=BLUE)
    ax.plot([0, size, size], [wanted, wanted, 0], color=GREY, linestyle="--", linewidth=1)
    ax.annotate(f"{size:,} events", (size, 0), (5, 5), textcoords="offset points", color=GREY)
    ax.set(xlabel="Events", ylabel=label, xlim=(0, None), ylim=(0, 1))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.locator_params(axis="x", nbins=5)
    return ax
