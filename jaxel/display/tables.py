"""Tables and notes that show as text in a terminal and as HTML in a notebook."""

import numbers
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from jaxel._extras import import_extra
from jaxel._numbers import digits_for, format_number

# These CSS classes keep a notebook from reading a name between dollar signs as a formula.
NO_MATHJAX = "tex2jax_ignore mathjax_ignore"
# Matches control characters, Unicode's line separators and text-direction overrides, and the code
# points that UTF-8 or XML cannot hold.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class Table:
    """Rows of cells under named columns.

    A cell is text, a number, a `(low, high)` tuple, or None for "does not apply". Numbers are
    rounded for display only, to the digits that the narrowest interval of their row needs.

    >>> Table(["policy", "mean", "95% HPD"], [["new", 0.63717, (0.54851, 0.72449)]])
    policy    mean           95% HPD
    ------  ------  ----------------
    new     0.6372  (0.5485, 0.7245)
    """

    def __init__(
        self, columns: Iterable[str], rows: Iterable[Iterable[Any]], title: str | None = None
    ) -> None:
        self.columns = tuple(columns)
        self.rows = tuple(tuple(row) for row in rows)
        self.title = title
        if any(len(row) != len(self.columns) for row in self.rows):
            raise ValueError(f"Every row needs one cell for each of {self.columns}.")

    def to_frame(self) -> Any:
        """A pandas data frame, unrounded. A column of intervals becomes "… low" and "… high"."""
        pandas = import_extra("pandas", "frames", "A data frame")
        names: list[str] = []
        columns: list[tuple[Any, ...]] = []
        for name, cells in zip(self.columns, self._cells_by_column(), strict=True):
            if any(isinstance(cell, tuple) for cell in cells):
                pairs = [cell if isinstance(cell, tuple) else (cell, cell) for cell in cells]
                names += [f"{name} low", f"{name} high"]
                columns += zip(*pairs, strict=True)
            else:
                names.append(name)
                columns.append(cells)
        return pandas.DataFrame(list(zip(*columns, strict=True)), columns=names)

    def __repr__(self) -> str:
        lines = [_format_row(row) for row in (self.columns, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        layout = list(zip(widths, self._numeric_columns(), strict=True))
        text = [
            "  ".join(_pad(cell, *how) for cell, how in zip(line, layout, strict=True)).rstrip()
            for line in lines
        ]
        return "\n".join([printable(self.title), *text] if self.title else text)

    def _repr_html_(self) -> str:
        sides = ["right" if numeric else "left" for numeric in self._numeric_columns()]

        def row_html(row: Sequence[Any], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for cell, side in zip(_format_row(row), sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        caption = f"<caption>{escape(printable(self.title))}</caption>" if self.title else ""
        body = "".join(row_html(row, "td") for row in self.rows)
        return (
            f'<table class="{NO_MATHJAX}">{caption}'
            f"<thead>{row_html(self.columns, 'th')}</thead><tbody>{body}</tbody></table>"
        )

    def _cells_by_column(self) -> list[tuple[Any, ...]]:
        return [tuple(row[index] for row in self.rows) for index in range(len(self.columns))]

    def _numeric_columns(self) -> list[bool]:
        return [
            any(isinstance(cell, numbers.Real | tuple) for cell in cells)
            for cells in self._cells_by_column()
        ]


class Notes:
    """A titled list of sentences, shown as bullet points."""

    def __init__(self, title: str, sentences: Iterable[str]) -> None:
        self.title = title
        self.sentences = tuple(printable(sentence) for sentence in sentences)

    def __repr__(self) -> str:
        wrapper = textwrap.TextWrapper(
            96, "- ", "  ", break_long_words=False, break_on_hyphens=False
        )
        return "\n".join([self.title, *map(wrapper.fill, self.sentences)])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.sentences)
        return f'<p><b>{escape(self.title)}</b></p><ul class="{NO_MATHJAX}">{items}</ul>'


class Displayed(ABC):
    """A result that shows as a run of tables and notes. Empty notes are left out."""

    @abstractmethod
    def _blocks(self) -> Sequence[Table | Notes]: ...

    def _shown(self) -> list[Table | Notes]:
        return [block for block in self._blocks() if isinstance(block, Table) or block.sentences]

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._shown()))

    def _repr_html_(self) -> str:
        return "\n".join(block._repr_html_() for block in self._shown())


class Probability(float):
    """A probability that prints to three decimals, or near 0 and 1 as "< 0.001" and "> 0.999"."""

    def __str__(self) -> str:
        return "< 0.001" if self < 0.001 else "> 0.999" if self > 0.999 else f"{self:.3f}"


def format_level(level: float) -> str:
    """0.95 as "95%"."""
    return f"{100 * level:.10g}%"


def format_interval(low: float, high: float, least: int = 4, brackets: str = "()") -> str:
    """Format an interval, with enough digits to tell its two ends apart."""
    ends = (format_number(end, digits_for(low, high, least)) for end in (low, high))
    return brackets[0] + ", ".join(ends) + brackets[1]


def format_range(low: float, high: float) -> str:
    """Format a range, such as that of the rewards, as "[low, high]"."""
    return format_interval(low, high, 6, "[]")


def _format_row(row: Sequence[Any]) -> list[str]:
    digits = max((digits_for(*cell) for cell in row if isinstance(cell, tuple)), default=4)
    return [format_cell(cell, digits) for cell in row]


def format_cell(cell: Any, digits: int = 4) -> str:
    """Format a cell. A number gets `digits` significant digits; an interval chooses its own."""
    if cell is None:
        return "-"
    if isinstance(cell, tuple):
        return format_interval(*cell)
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool | Probability):
        return format_number(float(cell), digits)
    return printable(str(cell))


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal does not act on them."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def _width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(char) in "WF" else not unicodedata.combining(char)
        for char in text
    )


def _pad(text: str, width: int, to_right: bool) -> str:
    gap = " " * (width - _width(text))
    return gap + text if to_right else text + gap
