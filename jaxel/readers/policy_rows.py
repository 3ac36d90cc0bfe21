"""Parse a text policy file, as Vowpal Wabbit, NumPy, pandas or a spreadsheet writes it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from jaxel.display.quoting import shown
from jaxel.errors import InputError
from jaxel.readers.cells import NumberReader, action_label, is_missing
from jaxel.readers.chunks import Account, Chunk
from jaxel.readers.column import Column
from jaxel.readers.delimited import fields, split
from jaxel.readers.headers import HEADER_ROWS, best_header, matches
from jaxel.readers.rounding import SUM_TOLERANCE
from jaxel.readers.sheet import Sheet
from jaxel.readers.source import Block

_COMMENT = re.compile(r"^(#( .*)?| +)$", re.MULTILINE)  # a comment line, or a line of spaces
# pandas writes this for a missing value in a table of one column.
_GAP = re.compile(r'^""$', re.MULTILINE)
_SPACED = re.compile(r"\s*\S*[\d.] +[-+]?[\d.][\d.e+-]*(\s|$)")
_DECIMAL_COMMA = re.compile(r"\s*([01](,\d+([eE]-\d+)?)?|[\d,]+\s?%|\d,\d+[eE]-\d+)\s*")
_HEADER_OR_ROW = ("0", "0,1", "1,0", "False,True", "True,False")
# The lines that `vw -p` writes as predictions: action:probability pairs, one chosen action, or
# probabilities separated by spaces. Each line may end in the event's tag, which is a free-text id.
_PAIRS = re.compile(r"\d+:[^\s,:]+(,\d+:[^\s,:]+)*( .*)?")
_CHOICE = re.compile(r"(\d+)(?: \S+)?")
_LEGACY = re.compile(r"((?:\d\.\d{6} )+)(?: \S+)?|\d+ [^\d\s.%]\S*")


@dataclass
class PolicyRows:
    """The rows under a policy file's header, and how they were found."""

    chunks: Iterator[Chunk]
    named: bool = True  # whether the file has a header; without one, columns are named 0, 1, ...
    # Whether the file holds Vowpal Wabbit's predictions (`vw -p`). Its actions then count from 0,
    # and the events that Vowpal Wabbit skips have no row.
    by_vw: bool = False
    # Whether the lines are action:probability pairs. Chunks may then differ in number of columns.
    pairs: bool = False
    # The line number and the cells of the header or, if there is none, of the first row.
    top: tuple[int, list[str]] | None = None
    in_doubt: bool = False  # whether `top` could be either a header or a row, as the line 0,1 could


def read_text(
    blocks: Iterator[Block],
    column: str | None,
    logged: set[str],
    account: Account,
    *,
    vw_log: bool,
    flip: bool,
) -> PolicyRows:
    """Find a policy file's separator and header. `logged` has the actions that the log holds.

    `flip` reverses the guess for a first line that could be a header or a row.
    """
    first = next(blocks)
    blocks, top = chain([first], blocks), first.lines(HEADER_ROWS)
    lines = [line for line in top if line.strip() and not _COMMENT.match(line)] or [""]
    if _PAIRS.fullmatch(lines[0].strip()) and (vw_log or "," in lines[0]) and not column:
        return PolicyRows(
            (_pairs(block, account) for block in blocks), named=False, by_vw=True, pairs=True
        )
    is_spaced = len(top) > 1 and not any(a.strip() and b.strip() for a, b in pairwise(top))
    by_vw = is_spaced and all(_CHOICE.fullmatch(line.strip()) for line in lines)
    separator, tidy = _dialect(lines, by_vw, vw_log)

    def cleaned(block: Block) -> Block:
        block = block._replace(text=_GAP.sub("NA", _COMMENT.sub("", block.text)))
        return block._replace(text="\n".join([*map(tidy, block.lines()), ""])) if tidy else block

    found = [next(fields([line], separator)) for line in cleaned(first).lines(HEADER_ROWS)]
    filled = [at for at, row in enumerate(found) if _width(row)]
    if not (rows := [found[at] for at in filled]):
        raise InputError(f"{account.name} names no column and holds no rows. Check its export.")
    table = PolicyRows(iter(()), by_vw=by_vw and vw_log)
    comment = ["", *top][filled[0]]  # np.savetxt writes its header as a comment
    names = next(fields([comment[2:]], separator)) if comment[:2] == "# " else []
    if column and matches(column, names):
        start, header = 0, names
    elif column:
        start = best_header(rows, [column]) + 1
        header = rows[start - 1]
    elif len(names) == _width(rows[0]) and _numbers(rows[0]).size:
        start, header = 0, names
    else:
        start, header = _header(rows, logged)
    line = "" if header or by_vw else ",".join(map(str.strip, rows[start]))
    if line in _HEADER_OR_ROW:
        table.in_doubt = not _has_index(rows[start:])
        if table.in_doubt and (line == "0,1") != flip:
            start, header = start + 1, rows[start]

    above = filled[start - 1] + 1 if start else filled[0]
    table.named = bool(header)
    table.top = (above, header) if header else (filled[start] + 1, rows[start])
    if not header:
        index = int(_has_index(rows[start:]))
        header = [""] * index + [*map(str, range(_usual_width(rows) - index))]
    sheet = Sheet(header, table.top[0], [column] if column else None, account, rows[start:])
    below = chain([next(blocks).below(above)], blocks)
    table.chunks = split(map(cleaned, below), separator, sheet, account)
    return table


def _dialect(
    lines: list[str], by_vw: bool, vw_log: bool
) -> tuple[str, Callable[[str], str] | None]:
    """Guess the separator. Also return a function that tidies each line, if one is needed.

    The separator is counted in the lower half of `lines`, since the upper half may hold titles.
    """
    body = lines[len(lines) // 2 :]

    def most(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(line)) for line in body) > len(body)

    if by_vw:
        return "\t", lambda line: line.strip().partition(" ")[0]
    if vw_log and any(map(_LEGACY.fullmatch, lines)):
        return " ", _without_tag
    for mark in "\t;|":
        if most(re.compile(re.escape(mark)).search):
            return mark, None
    # Tell decimal commas from separators. Lines such as "0,5" and "1,00" are single probabilities.
    # A line such as "2,5", or a file of only "0,1" and "1,0", has two columns.
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)]
    is_decimal = all(map(_DECIMAL_COMMA.fullmatch, numeric)) and any(
        not re.fullmatch(r"\s*[01],[01]\s*", line) for line in numeric
    )
    if most(re.compile(",").search) and not is_decimal:
        return ",", None
    return " " if most(_SPACED.match) else "\t", None


def _without_tag(line: str) -> str:
    parts = _CHOICE.fullmatch(line) or _LEGACY.fullmatch(line)
    return parts[1] if parts else line


def _header(rows: list[list[str]], logged: set[str]) -> tuple[int, list[str]]:
    """The index of the first row of data, and the column names, or [] if there is no header."""
    ends = [row[_width(row) - 1] for row in rows]
    is_value = [
        is_missing(end) or bool(_numbers([end]).size) or _has_fraction(row, logged)
        for end, row in zip(ends, rows, strict=True)
    ]
    # If most of the lower rows end in a word, the file gives chosen actions by name.
    if 2 * sum(is_value[len(rows) // 2 :]) < len(rows) - len(rows) // 2:
        is_row = action_label(ends[0]) in logged or ends[0] in ends[1:]
        return (0, []) if is_row else (1, rows[0])
    start, width = is_value.index(True), _usual_width(rows)
    row = rows[start][:width]
    if width > 1 and len(rows) > start + 1 and _names_columns(row, rows[start + 1 :], logged):
        return start + 1, rows[start]
    return start, rows[start - 1] if start and _width(rows[start - 1]) >= min(width, 2) else []


def _names_columns(row: list[str], below: list[list[str]], logged: set[str]) -> bool:
    """Whether a row that ends in a number is a header all the same."""
    if _has_fraction(row, logged) or _is_distribution(row):
        return False
    if not _numbers(row[:1]).size and (not row[0].strip() or _numbers(below[0][:1]).size):
        # The first cell heads an index column: it is blank, or is a word above a number.
        return True
    return not _has_index([row, *below]) and len(set(row)) == len(row)


def _has_fraction(row: list[str], logged: set[str]) -> bool:
    """Whether a row has a number strictly between 0 and 1 that is not a logged action.

    Such a number is a probability, so the row cannot be a header.
    """
    values = _numbers([cell for cell in row if action_label(cell) not in logged])
    return bool(((values > 0) & (values < 1)).any())


def _has_index(rows: list[list[str]]) -> bool:
    """Whether the first column names the rows: no name twice, and no probabilities."""
    names = [row[0] for row in rows]
    return (
        _usual_width(rows) > 1
        and len(set(names)) == len(names) > 1
        and not (_numbers(names) % 1).any()
        and not _is_distribution(rows[-1][: _width(rows[-1])])
    )


def _is_distribution(row: list[str]) -> bool:
    values = _numbers(row)
    in_range = len(values) == len(row) and ((values >= 0) & (values <= 1)).all()
    return bool(in_range and abs(values.sum() - 1) <= SUM_TOLERANCE)


def _numbers(cells: list[str]) -> np.ndarray:
    values = NumberReader(None, ".").read(Column.of(cells), probability=True)
    return values[np.isfinite(values)]


def _width(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)


def _usual_width(rows: list[list[str]]) -> int:
    return int(np.bincount([_width(row) for row in rows[len(rows) // 2 :]] or [1]).argmax())


def _pairs(block: Block, account: Account) -> Chunk:
    """Parse lines of action:probability pairs into a chunk with one column for each action."""
    places, rows = [], []
    for place, line in enumerate(block.lines(), block.start):
        if words := line.split():
            pairs = [pair.partition(":") for pair in words[0].split(",")]
            given = {action: probability for action, _, probability in pairs}
            row = [given.get(str(action)) for action in range(len(pairs))]
            if not all(row):
                raise account.error(
                    place,
                    f"{shown(line, 30)} is not action:probability for each action from 0, as "
                    "vw -p writes it. Write the predictions again.",
                )
            places.append(place)
            rows.append(row)
    width = max(map(len, rows), default=0)
    columns = zip(*(row + ["0"] * (width - len(row)) for row in rows), strict=True)
    return Chunk(places, {str(action): Column.of(cells) for action, cells in enumerate(columns)})
