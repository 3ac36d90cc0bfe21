"""CSV and its relatives: any of four separators, with title lines above the header."""

import csv
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain

from jaxel.readers.chunks import Account, Chunk, Wanted
from jaxel.readers.grid import Grid, Rows
from jaxel.readers.headers import HEADER_ROWS, best_header, likeness
from jaxel.readers.text import MAX_LINE, Block, too_long

# Where a line has no separator at all, the first is taken, which leaves decimal commas whole.
SEPARATORS = "\t;,|"
MAX_COLUMNS = 100_000
# Whichever reader ends last takes back the first limit, so threads may end in any order.
_earlier_limits: list[int] = []
_LIMIT_LOCK = threading.Lock()


def read_delimited(
    blocks: Iterator[Block], wanted: Wanted, account: Account, separators: str = SEPARATORS
) -> Iterator[Chunk]:
    first = next(blocks)
    with _long_fields():
        index, separator = _find_header(first, wanted, separators, account)
    if separator == ";":
        account.usual_decimal = None
    table = first._replace(start=first.start + index, lines=first.lines[index:])
    batches = split_rows(chain([table], blocks), separator, account)
    top = next(batch for batch in batches if batch.rows)
    grid = Grid(top.rows[0], top.places[0], wanted, account)
    grid.count_above(line.split(separator) for line in first.lines[:index])
    below = top._replace(places=top.places[1:], rows=top.rows[1:])
    yield from grid.chunks(chain([below], batches))


@contextmanager
def _long_fields() -> Iterator[None]:
    """The csv module's limit is global, so it is raised only while lines are being split."""
    with _LIMIT_LOCK:
        _earlier_limits.append(csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE)))
    try:
        yield
    finally:
        with _LIMIT_LOCK:
            csv.field_size_limit(_earlier_limits.pop())


def _find_header(
    block: Block, wanted: Wanted, separators: str, account: Account
) -> tuple[int, str]:
    """The header's index among the block's lines, and the separator."""
    lines = block.lines
    chosen: list[str] = []

    def candidates() -> Iterator[list[str]]:
        for index in range(min(len(lines), HEADER_ROWS)):
            splits = {mark: _first_row(lines[index : index + 10], mark) for mark in separators}
            if max(map(len, splits.values())) > MAX_COLUMNS:
                raise account.error(
                    block.start + index,
                    f"this line has more than the limit of {MAX_COLUMNS:,} columns. "
                    "Write one event a line, or export fewer columns.",
                )
            if wanted is None:
                mark = next((mark for mark in splits if len(splits[mark]) > 1), separators[0])
            else:
                mark = max(splits, key=lambda m: (likeness(splits[m], wanted), len(splits[m])))
            chosen.append(mark)
            yield splits[mark]

    index = best_header(candidates(), wanted)
    return index, chosen[index]


def _first_row(lines: list[str], separator: str) -> list[str]:
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=True))


def split_rows(blocks: Iterator[Block], separator: str, account: Account) -> Iterator[Rows]:
    unfinished: list[str] = []
    for block in blocks:
        block = block._replace(start=block.start - len(unfinished), lines=unfinished + block.lines)
        with _long_fields():
            batch, unfinished = _rows(block, separator, account)
        yield batch


def _rows(block: Block, separator: str, account: Account) -> tuple[Rows, list[str]]:
    start, lines = block.start, block.lines
    with suppress(csv.Error):
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
        if len(rows) == len(lines):
            return Rows(range(start, start + len(rows)), rows, block.last, block.open_end), []
    return _quoted_rows(block, separator, account)


def _quoted_rows(block: Block, separator: str, account: Account) -> tuple[Rows, list[str]]:
    """Rows one at a time, for quotes that span lines or are amiss; and the lines left open."""
    lines = block.lines
    # The extra line tells a quote that is still open from one that is wrong on the last line.
    ended = chain((line + "\n" for line in lines), ["\n"])
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    places: list[int] = []
    rows: list[list[str]] = []
    while (index := reader.line_num) < len(lines):
        place = block.start + index
        try:
            row = next(reader)
        except csv.Error:
            if reader.line_num > len(lines) and not block.last:
                if sum(map(len, lines[index:])) + len(lines) - index > MAX_LINE:
                    raise too_long(account, place) from None
                return Rows(places, rows), lines[index:]
            if min(reader.line_num, len(lines)) > index + 1:
                raise account.error(
                    place,
                    "a quote opens here and is not properly closed, so the lines after it cannot "
                    "be told apart. Close or remove it, or copy the file again if it is cut off.",
                ) from None
            row = _first_row([lines[index]], separator)
            if reader.line_num > len(lines) and len(row) > 1:
                row.pop()  # the file ends inside this field, so the row is a short one
        if reader.line_num > index + 1 and _holds_rows(row, separator):
            account.doubt(
                place,
                "a quoted field runs over several lines and holds what look like other rows. "
                "If its quotes are stray, remove them: those rows were not read.",
            )
        places.append(place)
        rows.append(row)
    return Rows(places, rows, block.last, block.open_end), []


def _holds_rows(row: list[str], separator: str) -> bool:
    return any("\n" in cell and cell.count(separator) >= max(len(row) - 1, 1) for cell in row)
