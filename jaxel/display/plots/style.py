"""The one style of every figure, applied inside a context so that no global setting changes."""

import textwrap
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from jaxel.display.tables import printable
from jaxel.errors import InputError
from jaxel.storage import PathLike, atomic_write

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#555555"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "#000000", GREY)
# In print, colour alone does not separate series.
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
LINE_STYLES: tuple[Any, ...] = ("-", "--", "-.", ":")

_SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "figure.figsize": (6.0, 3.8),
    "font.size": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
    "svg.hashsalt": "jaxel",
    "text.parse_math": True,
    "text.usetex": False,
}
# Only one thread draws at a time, because Matplotlib's settings are shared by the whole process and
# its text layout is not thread-safe.
_DRAWING = threading.RLock()


@contextmanager
def style() -> Iterator[None]:
    """Draw inside this context, or decorate a function with `@style()`."""
    # `mpl.rc_context` is not used, because on exit it would also undo the settings that a
    # notebook's backend makes as it loads.
    with _DRAWING:
        before = {key: mpl.rcParams[key] for key in _SETTINGS}
        mpl.rcParams.update(_SETTINGS)
        try:
            yield
        finally:
            mpl.rcParams.update(before)


def plain(text: str, longest: int = 70, width: int = 48) -> str:
    """Make a user's text safe as a plot label.

    The text is cut to `longest` characters and wrapped at `width`. Dollar signs are escaped, so
    that Matplotlib does not read the text between them as a formula.
    """
    text = printable(str(text))
    if len(text) > longest:
        half = longest // 2
        text = f"{text[: half - 1]}…{text[-half:]}"
    return textwrap.fill(text, width, break_on_hyphens=False).replace("$", r"\$")


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """`ax`, or the Axes of a new pyplot figure, which a notebook or `plt.show()` displays."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size)[1]


@style()
def offscreen_axes(size: tuple[float, float] | None = None) -> Axes:
    """The Axes of a figure that is only to be saved: it needs no display and no closing."""
    return Figure(figsize=size).subplots()


def save_figure(figure: Any, path: PathLike) -> None:
    """Write `figure`, whole or not at all, in the format that the path's suffix names."""
    suffix = Path(path).suffix[1:].lower() or "png"
    formats = sorted(figure.canvas.get_supported_filetypes())
    if suffix not in formats:
        raise InputError(f"{path}: no picture format is called {suffix!r}. Use one of {formats}.")
    with atomic_write(path) as file:
        render(figure, file, suffix)


@style()
def render(figure: Any, file: IO[bytes], picture_format: str, **options: Any) -> None:
    # A user's names may have letters that the font lacks. This filter is never removed, so it is
    # limited to warnings from this module's calls.
    warnings.filterwarnings("ignore", "Glyph .* missing from font", module=__name__)
    figure.savefig(file, format=picture_format, **options)
