"""Excel workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from jaxel._extras import import_extra
from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError
from jaxel.readers.chunks import CHUNK_ROWS, Account, Chunk, Wanted
from jaxel.readers.column import Column
from jaxel.readers.headers import HEADER_ROWS, absent, best_header, likeness, matches
from jaxel.readers.sheet import Sheet, SheetRows
from jaxel.readers.source import Source

# calamine, the library that reads workbooks, holds a whole sheet in memory, as a rectangle from A1
# to its farthest cell. These limits cap the memory that this takes.
MAX_CELLS = 50_000_000
MAX_UNPACKED_BYTES = 2_000_000_000
_EXCEL_ROWS = 1_048_576
_COLUMN = re.compile(rb"""\br=["']([A-Z]{1,7})\d""")
_ROW = re.compile(rb"""\br=["'][A-Z]*(\d{1,12})""")


def read_workbook(
    source: Source, wanted: Wanted, account: Account, sheet: str | None
) -> Iterator[Chunk]:
    calamine = import_extra("python_calamine", "xlsx", "Reading a workbook")
    with source.seekable() as file, _damage(account):
        _check_size(file, account)
        file.seek(0)
        with calamine.CalamineWorkbook.from_filelike(file) as book:
            title, rows = _choose_sheet(book, wanted, account, sheet)
        account.name, account.place = f"{account.name}, sheet {shown(title)}", "row {}"
    index = best_header(_top(rows), wanted)
    table = Sheet([_name(cell) for cell in rows[index]], index + 1, wanted, account)
    table.count_above(rows[:index])
    if len(rows) == _EXCEL_ROWS:
        account.doubt(len(rows), "the sheet is full. Check that Excel did not cut the log off.")
    for start in range(index + 1, len(rows), CHUNK_ROWS):
        some = rows[start : start + CHUNK_ROWS]
        columns = {at: Column.of([row[at] for row in some]) for at in table.read}
        places = start + 1 + np.arange(len(some))
        yield table.chunk(
            SheetRows(places, columns, np.full(len(some), table.width)), some[-1] is rows[-1]
        )


def _name(cell: Any) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _top(rows: list[list[Any]]) -> list[list[str]]:
    return [[_name(cell) for cell in row] for row in rows[:HEADER_ROWS]]


def _choose_sheet(
    book: Any, wanted: Wanted, account: Account, sheet: str | None
) -> tuple[str, list[list[Any]]]:
    titles = book.sheet_names
    if sheet is not None:
        titles = [titles[index] for index in matches(sheet, titles)]
        if not titles:
            raise InputError(f"{account.name}: {absent(sheet, book.sheet_names, 'sheet')}")
    scores = {}
    for title in titles:
        with warnings.catch_warnings():
            # calamine 0.12 asks for an argument that older versions refuse. Its value does not
            # matter here, since only the cells are read.
            warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
            worksheet = book.get_sheet_by_name(title)
        top = _top(worksheet.to_python(skip_empty_area=False, nrows=HEADER_ROWS))
        if any(likeness(row, None) for row in top):
            scores[title] = max(likeness(row, wanted) for row in top), worksheet
    if not scores:
        raise InputError(f"{account.name} is empty: no sheet has a header near its top.")
    best = max(scores, key=lambda title: scores[title][0])
    complete = [title for title in scores if scores[title][0] == len(wanted or [None])]
    if len(complete) > 1:
        raise InputError(
            f"{account.name}: the sheets {listed(complete)} could each be the table. "
            "Choose the log's with --sheet, or save the table as a file of its own."
        )
    return best, scores[best][1].to_python(skip_empty_area=False)


def _check_size(file: IO[bytes], account: Account) -> None:
    """Refuse a workbook so large that calamine would run out of memory and abort the process."""
    with zipfile.ZipFile(file) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise InputError(
                f"{account.name} is a zip archive, but not an xlsx workbook. "
                "Unpack it, or save the table as xlsx or CSV."
            )
        too_large = sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if too_large or any(_cells(archive, name) > MAX_CELLS for name in sheets):
            raise InputError(
                f"{account.name} is past the limits for a workbook: {MAX_CELLS:,} cells from A1 "
                f"to a sheet's farthest, and {MAX_UNPACKED_BYTES / 1e9:g} GB unpacked. "
                "Delete stray cells, or save the table as CSV."
            )


def _cells(archive: zipfile.ZipFile, name: str) -> int:
    width = height = 0
    with archive.open(name) as part:
        text = b""
        while (block := part.read(1 << 20)) and width * height <= MAX_CELLS:
            text = text[-32:] + block  # overlap the blocks, so that no cell reference is cut
            # Turn a column's letters into its number: A is 1, and AA is 27.
            for letters in set(_COLUMN.findall(text)):
                width = max(width, sum((c - 64) * 26**k for k, c in enumerate(letters[::-1])))
            height = max([height, *map(int, set(_ROW.findall(text)))])
    return width * height


@contextmanager
def _damage(account: Account) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError, Warning):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is not an Exception
        raise InputError(
            f"{account.name} is not a readable xlsx workbook ({shown(str(error), 200)}). "
            "It may be cut off or damaged: save it again."
        ) from None
