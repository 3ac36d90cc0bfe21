"""Summary rows as LaTeX that needs only the package booktabs."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

from jaxel.display.tables import printable
from jaxel.studies.protocols import Row

ROWS_A_PAGE = 36
_SPECIAL = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    # After a row's end, LaTeX would take these for its options. Two hyphens would be a dash.
    **{char: f"{{{char}}}" for char in "[*-`"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
_LATIN = re.compile(r"[ -~À-ÏÑ-Ýß-ïñ-ýÿ]")  # what LaTeX's default fonts have
_GREEK = re.compile(r"[α-ξπρσ-ω]")


def booktabs(
    rows: Sequence[Row],
    labels: Sequence[str],
    values: Sequence[str],
    across: str | None,
    notes: Sequence[str],
) -> str:
    """A line for each setting of `labels`, and a group of `values` for each value of `across`."""
    groups = list(dict.fromkeys(row.get(across or "") for row in rows))
    lines: dict[tuple[Any, ...], dict[Any, Row]] = {}
    for row in rows:
        lines.setdefault(tuple(map(row.get, labels)), {})[row.get(across or "")] = row
    whole = {
        v: all(isinstance(row.get(v, 0), int) and f"{v}_se" not in row for row in rows)
        for v in values
    }
    body = [
        _line(
            [
                *map(escape, setting),
                *(_number(at.get(g, {}), v, whole[v]) for g in groups for v in values),
            ]
        )
        for setting, at in lines.items()
    ]
    width = len(values)
    head = [_line(map(_heading, [*labels, *list(values) * len(groups)]))]
    if across:
        starts = range(len(labels) + 1, len(labels) + width * len(groups) + 1, width)
        names = (rf"\multicolumn{{{width}}}{{c}}{{{escape(group)}}}" for group in groups)
        rules = " ".join(rf"\cmidrule(lr){{{start}-{start + width - 1}}}" for start in starts)
        head = [_line([*[""] * len(labels), *names]), rules, *head]
    if any(f"{value}_se" in row for row in rows for value in values):
        notes = [*notes, "Standard errors are in brackets"]
    count = len(labels) + width * len(groups)
    wrapped = textwrap.wrap(" ".join(f"{note}." for note in notes), width=9 * max(count, 5))
    foot = [_line([rf"\multicolumn{{{count}}}{{l}}{{{escape(text)}}}"]) for text in wrapped]
    begin = rf"\begin{{tabular}}{{{'l' * len(labels)}{'r' * width * len(groups)}}}"
    # One long tabular would run off the page without an error.
    pages = (body[start : start + ROWS_A_PAGE] for start in range(0, len(body), ROWS_A_PAGE))
    tabulars = (
        [begin, r"\toprule", *head, r"\midrule", *page, r"\bottomrule", *foot, "\\end{tabular}\n"]
        for page in pages
    )
    text = "\n".join(map("\n".join, tabulars))
    return (
        f"% Needs \\usepackage{{booktabs}}.\n{{\\small\\setlength{{\\tabcolsep}}{{4pt}}\n{text}}}\n"
    )


def escape(text: Any) -> str:
    """A user's text, never read as a command. A letter that LaTeX lacks shows its code point."""
    return "--" if text is None else "".join(map(_letter, printable(str(text))))


def _letter(char: str) -> str:
    if _LATIN.match(char):
        return _SPECIAL.get(char, char)
    if _GREEK.match(char):
        name = unicodedata.name(char).split()[-1].lower()
        return f"$\\{name.replace('lamda', 'lambda')}$"
    return f"(U+{ord(char):04X})"


def _heading(column: str) -> str:
    """A long name is stacked, to keep its column narrow."""
    parts = [escape(part) for part in re.split(r"(?<=[._])", column) if part]
    return escape(column) if len(parts) < 2 else r"\shortstack[l]{" + r"\\".join(parts) + "}"


def _line(cells: Any) -> str:
    return " & ".join(cells) + r" \\"


def _number(row: Row, column: str, whole: bool) -> str:
    value, error = row.get(column), row.get(f"{column}_se")
    if value is None:
        return "--"
    if not math.isfinite(value):
        return str(value)
    size = min(filter(None, (abs(value), 10 * (error or 0))), default=1)
    digits = 0 if whole else max(3, 1 - math.floor(math.log10(size)))
    text = f"{value:.{digits}f}" + ("" if error is None else f" ({error:.{digits}f})")
    return text.replace("-", "$-$")
