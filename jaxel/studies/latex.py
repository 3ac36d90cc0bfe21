"""Summary rows as LaTeX that needs only the package booktabs."""

import itertools
import math
import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from jaxel.display.tables import printable
from jaxel.studies.protocols import Row

# One line of the table: its index in `_Column.cells`, and the title of the block that it is in.
_Line = tuple[int, str]

# How many table rows, and how many characters across, fit on a page of LaTeX's article class.
ROWS_A_PAGE = 36
CHARACTERS_A_LINE = 78
_GAP = 2  # the space between two columns, in characters
_HEADING_WIDTH = 8
_ABSENT = "–"
_COLUMN_NAMES = {
    "n": "Sample size",
    "method_seconds": "Seconds a replicate",
    "width_q05": "Width, 5% quantile",
    "width_q95": "Width, 95% quantile",
    "q025": "2.5% quantile",
    "q975": "97.5% quantile",
}
_INITIALS = ("cdf", "cpu", "dr", "hpd", "ips", "snips")
_SPECIAL = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    # After \\, LaTeX would read [ or * as an option. Braces also keep -- from becoming a dash.
    **{char: f"{{{char}}}" for char in "[*-`"},
    "–": "{--}",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
_LATIN = re.compile(r"[ -~À-ÏÑ-Ýß-ïñ-ýÿ–]")  # the characters that LaTeX's default fonts can print
_GREEK = re.compile(r"[α-ξπρσ-ω]")


@dataclass(frozen=True)
class _Column:
    """A heading, and a cell for each line of the table. Both are plain text."""

    heading: str
    cells: Sequence[str]
    holds_numbers: bool

    @property
    def width(self) -> int:
        return max(map(len, [*self._heading_lines(), *self.cells])) + _GAP

    def latex_heading(self) -> str:
        """The heading as LaTeX, split over several lines if long, to keep the column narrow."""
        lines = [escape(line) for line in self._heading_lines()]
        if len(lines) < 2:
            return "".join(lines)
        stack = r"\\".join(lines)
        return rf"\begin{{tabular}}[b]{{@{{}}{self.alignment}@{{}}}}{stack}\end{{tabular}}"

    def latex_cell(self, line: int) -> str:
        cell = self.cells[line]
        return cell.replace("-", "$-$") if self.holds_numbers and cell != _ABSENT else escape(cell)

    @property
    def alignment(self) -> str:
        return "r" if self.holds_numbers else "l"

    def _heading_lines(self) -> list[str]:
        width = max([_HEADING_WIDTH, *map(len, self.cells)])
        return textwrap.wrap(printable(self.heading), width, break_long_words=False)


def booktabs(
    rows: Sequence[Row],
    labels: Sequence[str],
    values: Sequence[str],
    notes: Sequence[str],
) -> str:
    """The summary `rows` as LaTeX tables, with `notes` below them.

    Each combination of the columns `labels` gets a line. If "method" is among them, each method
    gets a column instead, and each of the columns `values` gets a block of lines. Otherwise each of
    `values` gets a column.
    """
    across = "method" if "method" in labels else None
    labels = [label for label in labels if label != across]
    settings = list(dict.fromkeys(tuple(map(row.get, labels)) for row in rows))
    found = {(tuple(map(row.get, labels)), row.get(across or "")): row for row in rows}
    headings = _headings([*labels, *values], _column_name)

    def cells(value: str, method: Any = None) -> list[str]:
        whole = all(isinstance(row.get(value, 0), int) and f"{value}_se" not in row for row in rows)
        return [_number(found.get((setting, method), {}), value, whole) for setting in settings]

    if across:
        methods = _headings([row.get(across) for row in rows], _method_name)
        titles = [headings[value] for value in values]
        results = [
            _Column(name, [cell for value in values for cell in cells(value, method)], True)
            for method, name in methods.items()
        ]
    else:
        titles = [""]
        results = [_Column(headings[value], cells(value), True) for value in values]
    stub = [
        _Column(headings[label], [_text(each[index]) for each in settings] * len(titles), False)
        for index, label in enumerate(labels)
    ]
    if any(f"{value}_se" in row for row in rows for value in values):
        notes = [*notes, "Standard errors are in brackets"]

    # Split a long or wide table into several, since LaTeX lets a tabular run off the page.
    lines = list(enumerate(title for title in titles for _ in settings))
    tabulars = [
        _tabular([*stub, *part], page, notes)
        for part in _side_by_side(results, CHARACTERS_A_LINE - sum(each.width for each in stub))
        for page in _pages(lines)
    ]
    text = "\n\\medskip\n".join(tabulars)
    return (
        f"% Needs \\usepackage{{booktabs}}.\n{{\\small\\setlength{{\\tabcolsep}}{{4pt}}\n{text}}}\n"
    )


def escape(text: str) -> str:
    """Escape `text`, so that LaTeX reads no command in it.

    A character that LaTeX's fonts lack is shown as its code point, such as (U+4E2D).
    """
    return "".join(map(_letter, printable(text)))


def _letter(char: str) -> str:
    if _LATIN.match(char):
        return _SPECIAL.get(char, char)
    if _GREEK.match(char):
        name = unicodedata.name(char).split()[-1].lower()
        return f"$\\{name.replace('lamda', 'lambda')}$"
    return f"(U+{ord(char):04X})"


def _side_by_side(columns: Sequence[_Column], room: int) -> list[list[_Column]]:
    """The columns, in groups that are at most `room` characters wide."""
    groups = [[columns[0]]]
    for column in columns[1:]:
        if sum(each.width for each in groups[-1]) + column.width > room:
            groups.append([])
        groups[-1].append(column)
    return groups


def _pages(lines: Sequence[_Line]) -> list[list[_Line]]:
    """Split the lines into pages. Lines with one title stay together if a page can hold them."""
    pages: list[list[_Line]] = []
    for _, block in itertools.groupby(lines, key=itemgetter(1)):
        while piece := list(itertools.islice(block, ROWS_A_PAGE)):
            if not pages or len(pages[-1]) + len(piece) > ROWS_A_PAGE:
                pages.append([])
            pages[-1] += piece
    return pages


def _tabular(columns: Sequence[_Column], lines: Sequence[_Line], notes: Sequence[str]) -> str:
    def spanning(text: str) -> str:
        return _line([rf"\multicolumn{{{len(columns)}}}{{l}}{{{text}}}"])

    parts = [
        rf"\noindent\begin{{tabular}}{{{''.join(column.alignment for column in columns)}}}",
        r"\toprule",
        _line(column.latex_heading() for column in columns),
    ]
    for title, block in itertools.groupby(lines, key=itemgetter(1)):
        parts.append(r"\midrule")
        if title:
            parts.append(spanning(rf"\textit{{{escape(title)}}}"))
        parts += [_line(column.latex_cell(line) for column in columns) for line, _ in block]
    parts.append(r"\bottomrule\addlinespace[2pt]")
    width = min(sum(column.width for column in columns), CHARACTERS_A_LINE)
    sentences = " ".join(f"{note}." for note in notes)
    parts += [spanning(escape(text)) for text in textwrap.wrap(sentences, max(width, 20))]
    return "\n".join([*parts, "\\end{tabular}\n"])


def _headings(names: Sequence[Any], spell: Callable[[str], str]) -> dict[Any, str]:
    """Map each name to its heading by `spell`. Names whose headings would clash stay as typed."""
    spelt = {name: spell(_text(name)) for name in names}
    counts = Counter(spelt.values())
    return {name: words if counts[words] == 1 else _text(name) for name, words in spelt.items()}


def _column_name(name: str) -> str:
    if name.endswith("_se"):
        return f"{_column_name(name.removesuffix('_se'))}, standard error"
    return _COLUMN_NAMES.get(name) or _in_words(name)


def _method_name(name: str) -> str:
    from jaxel.studies.figures.common import method_label  # This loads Matplotlib.

    # `method_label` escapes and shortens text for Matplotlib, so give it only short plain names.
    return _in_words(method_label(name) if re.fullmatch(r"[a-z_]{1,20}", name) else name)


def _in_words(name: str) -> str:
    """Spell a key such as `environment.hpd_width` as "Environment HPD width". Keep other text."""
    if not re.fullmatch(r"[a-z][\w.]*", name, re.ASCII):
        return name
    words = re.split(r"_|\.(?!\d)", name)
    text = " ".join(word.upper() if word in _INITIALS else word for word in words)
    return text[0].upper() + text[1:]


def _text(value: Any) -> str:
    return _ABSENT if value is None else str(value)


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _number(row: Row, column: str, whole: bool) -> str:
    value, error = row.get(column), row.get(f"{column}_se")
    if value is None:
        return _ABSENT
    if not math.isfinite(value):
        return str(value)
    # A `whole` column has no decimals. Any other has at least three, and enough for two digits of
    # the value and one of its error.
    size = min(filter(None, (abs(value), 10 * (error or 0))), default=1)
    digits = 0 if whole else max(3, 1 - math.floor(math.log10(size)))
    return f"{value:.{digits}f}" + ("" if error is None else f" ({error:.{digits}f})")
