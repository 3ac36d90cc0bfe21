"""Read CSV and its relatives, with any of five separators and any title lines above the header."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxel.readers import source
from jaxel.readers.chunks import Account, Chunk, Wanted
from jaxel.readers.column import Column
from jaxel.readers.headers import HEADER_ROWS, best_header, likeness
from jaxel.readers.sheet import Sheet, SheetRows
from jaxel.readers.source import Block

# A tie goes to the first separator. Tab is first so that a one-column file keeps decimal commas.
SEPARATORS = "\t;,| "
MAX_COLUMNS = 100_000
_TEXT = pa.dictionary(pa.int32(), pa.string())


def read_delimited(
    blocks: Iterator[Block], wanted: Wanted, account: Account, separators: str = SEPARATORS
) -> Iterator[Chunk]:
    first = next(blocks)
    lines = first.lines(2 * HEADER_ROWS)
    index, separator = _find_header(lines, wanted, separators, account)
    if separator == ";":
        account.usual_decimal = None
    header = next(fields(lines[index:], separator))
    above = index + 1 + "".join(header).count("\n")
    rows = [row for row in islice(fields(lines[above:], separator), 20) if any(row)]
    example = next(filter(str.strip, lines[above:]), "")
    # R writes no header above its row names, so each row has one field more than the header. In a
    # comma-separated file a decimal comma could also add a field, so there the first field must be
    # quoted too, as R's row names are.
    if _has_row_names(header, rows) and (separator != "," or example.startswith('"')):
        header = ["", *header]
    sheet = Sheet(header, index + 1, wanted, account, rows)
    sheet.count_above(line.split(separator) for line in lines[:index])
    words = example.split(separator)
    if len(words) == sheet.width:
        sheet.quoted = {at for at, word in enumerate(words) if word.startswith('"')}
    yield from split(chain([first.below(above)], blocks), separator, sheet, account)


def fields(lines: list[str], separator: str) -> Iterator[list[str]]:
    """Split a few lines into rows of fields, and yield an empty row after the last.

    The rows stop early at a field that is too long for the `csv` module.
    """
    ended = (line.strip(" ") + "\n" for line in lines)
    with suppress(csv.Error):
        yield from csv.reader(ended, delimiter=separator, skipinitialspace=True)
    yield []


def _find_header(
    lines: list[str], wanted: Wanted, separators: str, account: Account
) -> tuple[int, str]:
    """The header's index among the lines, and the separator."""
    ranks = {}
    for mark in separators:
        starts = range(min(len(lines), HEADER_ROWS))
        index = best_header((next(fields(lines[at : at + 10], mark)) for at in starts), wanted)
        names = next(fields(lines[index:], mark))
        # Split at spaces, a title line may seem to name the columns too. So among separators that
        # find equally many wanted columns, prefer one that splits the line and is not a space.
        is_split = mark != " " and len(names) > 1
        ranks[index, mark] = likeness(names, wanted), is_split, -index, len(names)
    index, mark = max(ranks, key=ranks.__getitem__)
    if ranks[index, mark][-1] > MAX_COLUMNS:
        raise account.error(
            index + 1,
            f"this line has more than the limit of {MAX_COLUMNS:,} columns. "
            "Write one event a line, or export fewer columns.",
        )
    return index, mark


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    return (
        {len(row) for row in rows} == {len(header) + 1}
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def split(
    blocks: Iterator[Block], separator: str, sheet: Sheet, account: Account
) -> Iterator[Chunk]:
    """Parse the lines below the header, and yield them as chunks of events."""
    unfinished = ""  # a row whose quote is still open at the end of a block
    for block in blocks:
        block = block._replace(
            start=block.start - unfinished.count("\n"), text=unfinished + block.text
        )
        rows, open_at = _rows(block, separator, sheet, account)
        unfinished = "" if open_at is None else block.below(open_at - block.start).text
        if open_at and len(unfinished) > source.MAX_LINE:
            raise source.too_long(account.name, open_at)
        if open_at and block.last and unfinished.count("\n") > 1:
            raise account.error(
                open_at,
                "a quote opens here and is not closed, so the lines after it cannot be told apart. "
                "Close or remove it, or copy the file again if it is cut off.",
            )
        yield sheet.chunk(rows, block.last and not open_at, block.open_end)
        if open_at and block.last:  # the file ends inside a quote: report that row as too short
            cells = {at: Column.of([unfinished[:30] * (at == 0)]) for at in sheet.read}
            yield sheet.chunk(
                SheetRows(np.array([open_at]), cells, np.zeros(1, int)), True, open_at
            )


def _rows(
    block: Block, separator: str, sheet: Sheet, account: Account
) -> tuple[SheetRows, int | None]:
    """Parse a block into its complete rows.

    If a quote is still open at the block's end, also return the line on which that row starts.
    """
    # Detect an unclosed quote by appending a sentinel line with one field too many. The parser
    # reports that line among the `misfits`, the rows with the wrong number of fields, unless an
    # open quote swallows it.
    end = separator * sheet.width
    text, lines = f"{_tidy(block.text, separator)}{end}\n", block.text.count("\n") + 1
    columns, misfits = _parsed(text, separator, sheet.width, sheet.read)
    size = len(columns[0]) + len(misfits)
    spans = np.ones(size, int)
    if size < lines:  # some field holds a line break, so parse every column to find it
        columns, misfits = _parsed(text, separator, sheet.width, list(range(sheet.width)))
    is_closed = misfits.get(size - 1) == end
    misfits.pop(size - 1, None)

    widths = np.full(size, sheet.width)
    if misfits:
        odd = [next(fields(text.split("\n"), separator)) or [text] for text in misfits.values()]
        widths[list(misfits)] = list(map(len, odd))
        before = np.array(list(misfits)) - np.arange(len(odd))
        for at, column in columns.items():
            columns[at] = column.inserted(before, ["".join(row[at : at + 1]) for row in odd])
    if size < lines:
        whole = np.arange(size - 1)
        columns = {at: column.take(whole) for at, column in columns.items()}
        spans[:-1] += sum(
            each.mapped(lambda cell: cell.count("\n"), int) for each in columns.values()
        )
        spans[list(misfits)] = [1 + text.count("\n") for text in misfits.values()]
    places = block.start + np.cumsum(spans) - spans
    for row in np.flatnonzero(spans > 1):
        cells = (column[row] for column in columns.values())
        if any("\n" in cell and cell.count(separator) >= sheet.width - 1 > 0 for cell in cells):
            account.doubt(
                places[row],
                "a quoted field runs over several lines and holds what look like other rows. "
                "If its quotes are stray, remove them: those rows were not read.",
            )
    return SheetRows(places[:-1], columns, widths[:-1]), None if is_closed else int(places[-1])


def _parsed(
    text: str, separator: str, width: int, read: list[int]
) -> tuple[dict[int, Column], dict[int, str]]:
    """Parse CSV text with Arrow, keeping only the columns at the positions in `read`.

    Rows that do not have `width` fields are left out of the columns. Their text is returned
    separately, by row index.
    """
    misfits = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        misfits[row.number - 1] = row.text
        return "skip"

    content, names = text.encode(), [str(at) for at in read]
    table = arrow_csv.read_csv(
        pa.py_buffer(content),
        arrow_csv.ReadOptions(
            column_names=list(map(str, range(width))), use_threads=False, block_size=len(content)
        ),
        arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, _TEXT), include_columns=names),
    )
    arrays = {at: table[str(at)].combine_chunks() for at in read}
    return {
        at: Column(a.dictionary, np.from_dlpack(a.indices)) for at, a in arrays.items()
    }, misfits


def _tidy(text: str, separator: str) -> str:
    """Remove spaces that align columns, or that stand before an opening quote and would hide it."""
    if separator == " ":
        return re.sub(r"(?m)^ +| +$|( ) +", r"\1", text)
    return re.sub(f'{re.escape(separator)} +"', f'{separator}"', text) if '"' in text else text
