"""What a worksheet's XML holds and the workbook library passes over."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

from jaxel.readers.chunks import Account

_SIGNS = re.compile(  # an error, a hidden row, or the end of a formula with no value after it
    rb"""t=["']e["']|hidden=["'](1|true)|</?(\w+:)?f(\s[^>]*/|/)?>\s*(</|<(\w+:)?v(\s*/>|></))"""
)
_UNCACHED = "=formula with no saved result (open and save the workbook)"


def column_number(letters: bytes) -> int:
    """A is 1 and AA is 27."""
    return sum((code - 64) * 26**power for power, code in enumerate(letters[::-1]))


def restore_unread(file: IO[bytes], title: str, rows: list[list[Any]], account: Account) -> None:
    """Put error cells and formulas with no result into `rows`, where they pass for empty ones."""
    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.xml" not in archive.namelist():  # xlsb holds no XML
            return
        name, unread = _part_name(archive, title), []
        for number, row in _rows(archive, name) if _has_signs(archive, name) else ():
            is_filled = number <= len(rows) and any(map(str, rows[number - 1]))
            if row.get("hidden") in ("1", "true") and is_filled:
                account.doubt(
                    number,
                    "this row is hidden or filtered out, but was read. To leave it out, delete it.",
                )
            column = 0
            for cell in row.iterfind("{*}c"):
                letters = cell.get("r", "").rstrip("0123456789").encode()
                column, value = column_number(letters) or column + 1, cell.findtext("{*}v")
                if cell.get("t") == "e":
                    unread.append((number, column, value or "#N/A"))
                elif not value and cell.get("t") != "str" and cell.find("{*}f") is not None:
                    unread.append((number, column, _UNCACHED))
    # Cells to the right of the table hold no column's value.
    for number, column, text in unread:
        if column <= len(rows[0]):
            rows += [[""] * len(rows[0]) for _ in range(number - len(rows))]
            rows[number - 1][column - 1] = text


def _part_name(archive: zipfile.ZipFile, title: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
    key = next(value for name, value in sheet.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.get("Target", "") for link in links if link.get("Id") == key)
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _has_signs(archive: zipfile.ZipFile, name: str) -> bool:
    """A quick look, which spares most sheets the slow parser."""
    with archive.open(name) as part:
        text = b""
        while block := part.read(1 << 20):
            if _SIGNS.search(text := text[-256:] + block):
                return True
    return False


def _rows(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[int, ElementTree.Element]]:
    number = 0
    with archive.open(name) as part:
        for _, element in ElementTree.iterparse(part):
            if element.tag.endswith("}row"):
                number = int(element.get("r", number + 1))
                yield number, element
                element.clear()
